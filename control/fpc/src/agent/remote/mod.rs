//! The agent among the other nodes of a cluster. Every node has every entity, so all that it must
//! ask of another is whether a context is in force there, and what it has counted.

mod confirm;
mod gather;
mod roster;

use std::collections::BTreeMap;

use kedge_core::cluster::Mail;
use kedge_model::proto::{Context, ErrorType};
use kedge_model::{Error, Id, Key, Serial, limits};
use pipeline_spec::{Mac, Time};
use prost::Message;
use serde_bytes::ByteBuf;

pub use self::confirm::Step;
use self::confirm::{Confirmation, Undo};
use self::gather::Fetched;
pub use self::gather::Interest;
use super::Agent;
use crate::compile::Site;

/// Contexts or monitors in one question, so that its answer fits one message.
const PER_QUESTION: usize = 1000;

pub struct Remote {
    pub site: Site,
    /// Whether a standby of this DPN has announced itself.
    has_rival: bool,
    outbox: Vec<Mail>,
    /// By number, and so by deadline.
    open: BTreeMap<u64, Inquiry>,
    last_number: u64,
    /// The writes of the last transaction.
    writes: Vec<Undo>,
    /// They are undone once the node has the turn.
    refused: Vec<Confirmation>,
    fetched: Fetched,
}

/// Questions that belong together.
struct Inquiry {
    deadline: Time,
    /// The DPN of each that is unanswered.
    awaited: Vec<Id>,
    purpose: Purpose,
}

enum Purpose {
    Confirm(Confirmation),
    Gather(Box<dyn FnOnce() + Send>),
}

/// The contexts and the monitors to ask each DPN about.
type Topics = BTreeMap<Id, (Vec<Serial>, Vec<u64>)>;

impl Remote {
    pub fn note_rival(&mut self, mac: Mac) {
        let Site { node, dpn, roster } = &self.site;
        let mut standbys = roster
            .iter()
            .filter(|own| own.dpn == *dpn && own.node != *node);
        self.has_rival |= standbys.any(|own| own.macs.contains(&mac));
    }

    pub fn must_undo(&self) -> bool {
        !self.refused.is_empty()
    }

    fn ask(&mut self, now: Time, topics: Topics, purpose: Purpose) {
        self.last_number += 1;
        let mut awaited = Vec::new();
        for (dpn, (contexts, monitors)) in topics {
            let contexts = contexts.chunks(PER_QUESTION).map(|own| (own, &[][..]));
            let monitors = monitors.chunks(PER_QUESTION).map(|own| (&[][..], own));
            for (contexts, monitors) in contexts.chain(monitors) {
                awaited.push(dpn.clone());
                self.outbox.push(Mail::Question {
                    number: self.last_number,
                    from: self.site.node.clone(),
                    dpn: dpn.clone(),
                    contexts: contexts.to_vec(),
                    monitors: monitors.to_vec(),
                });
            }
        }
        let deadline = now + limits::ANSWER_TIME;
        self.open.insert(
            self.last_number,
            Inquiry {
                deadline,
                awaited,
                purpose,
            },
        );
    }
}

impl Agent {
    pub fn join(&mut self, now: Time, node: String, dpn: Id) {
        self.state.set_home(Some(&dpn));
        let roster = Vec::new();
        self.remote = Some(Box::new(Remote {
            site: Site { node, dpn, roster },
            has_rival: false,
            outbox: Vec::new(),
            open: BTreeMap::new(),
            // An answer to the node's last run then fits no question.
            last_number: now.0,
            writes: Vec::new(),
            refused: Vec::new(),
            fetched: Fetched::default(),
        }));
    }

    pub(super) fn dpn(&self) -> Option<&Id> {
        self.remote.as_ref().map(|remote| &remote.site.dpn)
    }

    pub fn site(&self) -> Option<&Site> {
        self.remote.as_ref().map(|remote| &remote.site)
    }

    pub fn take_rival(&mut self) -> bool {
        (self.remote.as_mut()).is_some_and(|own| std::mem::take(&mut own.has_rival))
    }

    pub fn take_mail(&mut self) -> Vec<Mail> {
        (self.remote.as_mut()).map_or(Vec::new(), |own| std::mem::take(&mut own.outbox))
    }

    /// None outside a cluster.
    pub(super) fn dpns_holding(&self, context: &Key) -> Vec<Id> {
        let root = self
            .dpn()
            .and_then(|_| self.state.key(self.session_of(context)?));
        let parent = root.and_then(|key| Some((key, self.state.get::<Context>(key)?)));
        parent.map_or(Vec::new(), |(key, parent)| {
            self.compiler().dpns_of(key, &parent)
        })
    }

    /// Call it once the workers use all that was stored before the mail came.
    pub fn receive_mail(&mut self, now: Time, mail: Mail) {
        let is_active = self.stored.is_active;
        let Some(remote) = self.remote.as_deref_mut() else {
            return;
        };
        match mail {
            Mail::Question {
                number,
                from,
                dpn,
                contexts,
                monitors,
            } if is_active && dpn == remote.site.dpn => {
                let keys = || {
                    contexts
                        .iter()
                        .filter_map(|&own| Some((own, self.state.key(own)?)))
                };
                let refusal = keys().find_map(|(serial, key)| {
                    let Error { kind, path, cause } = self.misfit(key)?.clone();
                    Some((serial, kind.into(), path, cause))
                });
                let reading = |own| {
                    Some(ByteBuf::from(
                        self.probe_for_other(now, own)?.encode_to_vec(),
                    ))
                };
                let answer = Mail::Answer {
                    number,
                    to: from,
                    dpn,
                    refusal,
                    usage: keys()
                        .filter_map(|(own, key)| Some((own, self.usage(key)?)))
                        .collect(),
                    readings: monitors
                        .iter()
                        .filter_map(|&own| Some((own, reading(own)?)))
                        .collect(),
                };
                self.remote
                    .iter_mut()
                    .zip([answer])
                    .for_each(|(own, answer)| own.outbox.push(answer));
            }
            Mail::Answer {
                number,
                to,
                dpn,
                refusal,
                usage,
                readings,
            } if to == remote.site.node => {
                let Some(inquiry) = remote.open.get_mut(&number) else {
                    return;
                };
                let Some(position) = inquiry.awaited.iter().position(|own| *own == dpn) else {
                    return;
                };
                inquiry.awaited.swap_remove(position);
                match (&mut inquiry.purpose, refusal) {
                    (Purpose::Gather(_), _) => remote.fetched.keep(now, usage, readings),
                    (Purpose::Confirm(own), Some((serial, kind, path, cause))) => {
                        let kind = ErrorType::try_from(kind).unwrap_or(ErrorType::Unsupported);
                        let cause = format!("at DPN '{dpn}', {cause}");
                        own.refuse(&dpn, Some(serial), Error { kind, path, cause });
                    }
                    (Purpose::Confirm(_), None) => {}
                }
                if inquiry.awaited.is_empty() {
                    self.close(now, number);
                }
            }
            _ => {}
        }
    }

    pub(super) fn run_remote(&mut self, now: Time) {
        while let Some((&number, first)) = self
            .remote
            .as_ref()
            .and_then(|own| own.open.first_key_value())
            && first.deadline <= now
        {
            self.close(now, number);
        }
        self.undo_refused(now);
        self.remote
            .iter_mut()
            .for_each(|own| own.fetched.expire(now));
    }

    fn close(&mut self, now: Time, number: u64) {
        let Some(inquiry) = self
            .remote
            .as_mut()
            .and_then(|own| own.open.remove(&number))
        else {
            return;
        };
        match inquiry.purpose {
            Purpose::Gather(done) => done(),
            Purpose::Confirm(confirmation) => self.conclude(now, confirmation, &inquiry.awaited),
        }
    }
}
