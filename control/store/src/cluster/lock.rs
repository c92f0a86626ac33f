//! The lock that lets one node at a time write shared records. Nodes get it in the order in which
//! they asked, and the holder keeps it until another node asks.

use etcd_client::{Compare, KeyValue};

use super::connection::Connection;
use super::etcd::{Result, soon};
use crate::Event;

const KIND: &str = "turn";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteLock {
    Free,
    /// The node waits with a key of this revision.
    Requested(i64),
    Held,
    /// The node holds it, and its user has been told that another node waits.
    Contended,
}

impl WriteLock {
    /// Holds until the node has lost its place in the queue.
    pub fn fence(etcd: &Connection) -> Compare {
        etcd.is_ours(&etcd.own_key(KIND))
    }

    pub async fn request(&mut self, etcd: &mut Connection) -> Result<Option<Event>> {
        match self {
            Self::Free => {
                let put = soon(etcd.client.put(etcd.own_key(KIND), "", etcd.leased())).await?;
                *self = Self::Requested(put.header().map_or(0, |header| header.revision()));
                Ok(None)
            }
            Self::Requested(_) => Ok(None),
            Self::Held | Self::Contended => {
                *self = Self::Held;
                Ok(Some(Event::Locked))
            }
        }
    }

    pub async fn release(&mut self, etcd: &mut Connection) -> Result<()> {
        *self = Self::Free;
        etcd.release(&etcd.own_key(KIND)).await
    }

    /// Gives the events that follow from the present queue.
    pub fn review(&mut self, etcd: &Connection) -> Vec<Event> {
        let (first, mut events) = (etcd.all(KIND).map(KeyValue::create_revision).min(), vec![]);
        if Some(*self) == first.map(Self::Requested) {
            *self = Self::Held;
            events.push(Event::Locked);
        }
        if *self == Self::Held && etcd.all(KIND).count() > 1 {
            *self = Self::Contended;
            events.push(Event::LockWanted);
        }
        events
    }
}
