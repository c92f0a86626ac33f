//! Messages from a DPN's former active node to its present one.
//!
//! A message stays in etcd until a group of writes deletes it, so its effect is stored exactly
//! once, whichever of the two nodes fails meanwhile.

use std::collections::{HashSet, VecDeque};

use etcd_client::{Compare, CompareOp, Txn, TxnOp};

use super::Settings;
use super::connection::{Connection, name_of};
use super::etcd::{Result, patiently};
use crate::Event;

const KIND: &str = "handover";
/// The user gets no more than this many at a time, so that one transaction can delete them all.
const AT_ONCE: usize = 64;

/// The message's key in etcd.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HandoverId(pub(super) String);

#[derive(Default)]
pub struct Handovers {
    /// The messages that are not yet known to be stored, each with an id once it has been sent.
    outgoing: VecDeque<(Option<String>, Vec<u8>)>,
    sent: u32,
    delivered: HashSet<HandoverId>,
}

impl Handovers {
    pub fn queue(&mut self, messages: Vec<Vec<u8>>) {
        (self.outgoing).extend(messages.into_iter().map(|message| (None, message)));
    }

    pub async fn send(&mut self, etcd: &Connection, settings: &Settings) -> Result<()> {
        // An attempt that seemed to fail may have been stored and even consumed. This key tells.
        let latest = format!("{}handed/{}", settings.prefix, settings.node);
        while let Some((id, message)) = self.outgoing.front_mut() {
            self.sent += 1;
            let id = &**id.get_or_insert_with(|| format!("{:016x}{:08x}", etcd.lease, self.sent));
            let key = etcd.key(KIND, &format!("{id}/{}", settings.dpn));
            let puts = [
                TxnOp::put(key, &**message, None),
                TxnOp::put(&*latest, id, None),
            ];
            let is_stored = Compare::value(&*latest, CompareOp::Equal, id);
            let (once, mut writer) = (Txn::new().when([is_stored]), etcd.client.kv_client());
            patiently(&etcd.client, &latest, writer.txn(once.or_else(puts))).await?;
            self.outgoing.pop_front();
        }
        Ok(())
    }

    /// Gives the messages that wait for the active node of `dpn` and are new to it.
    pub fn review(&mut self, etcd: &Connection, dpn: &str, is_active: bool) -> Vec<Event> {
        (self.delivered).retain(|id| is_active && etcd.get(&id.0).is_some());
        let (start, mut events) = (etcd.key(KIND, "").len(), Vec::new());
        for key in etcd.all(KIND).filter(|_| is_active) {
            let id = HandoverId(name_of(key));
            let is_for_us = id.0[start..].split_once('/').map(|(_, to)| to) == Some(dpn);
            if is_for_us && self.delivered.len() < AT_ONCE && self.delivered.insert(id.clone()) {
                events.push(Event::Handover(id, key.value().to_vec()));
            }
        }
        events
    }

    /// Has every waiting message delivered again.
    pub fn reset(&mut self) {
        self.delivered.clear();
    }
}
