//! Requests that wait for their `delay`.

use std::collections::BTreeSet;

use foldhash::HashMap;
use kedge_core::store::{Class, Slot};
use kedge_core::{Core, check_quota};
use kedge_model::{Encoded, Error, Id, MonitorRequest, Result, limits};
use pipeline_spec::Time;

use super::Batch;
use crate::record::{MonitorCall, Owner, Record};

pub enum Waiting {
    Operations(Box<Batch>),
    Monitors(Owner, Box<MonitorRequest>),
}

impl Waiting {
    fn tenant(&self) -> &Id {
        match self {
            Self::Operations(batch) => &batch.tenant,
            Self::Monitors(owner, _) => &owner.tenant,
        }
    }
}

struct Entry {
    due: Time,
    /// The size of the encoded request.
    bytes: usize,
    request: Waiting,
}

/// A request is known by the slot that it is stored in.
#[derive(Default)]
pub struct Delayed {
    entries: HashMap<Slot, Entry>,
    /// The requests by when they are due, and then by their numbers, which follow their arrival.
    queue: BTreeSet<(Time, u64, Slot)>,
    last_number: u64,
    bytes: usize,
    /// How many requests of each tenant wait.
    counts: HashMap<Id, usize>,
}

impl Delayed {
    pub fn total(&self) -> usize {
        self.entries.len()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.queue.first().map(|&(due, ..)| due)
    }

    pub fn check_room(&self, core: &Core, tenant: &Id, bytes: usize) -> Result<()> {
        let waiting = self.counts.get(tenant).map_or(0, |count| *count);
        let quota = core.grants().quota(tenant).delayed_requests;
        check_quota(waiting + 1, quota, "delayed requests")?;
        if self.total() >= limits::DELAYED_REQUESTS {
            return Err(Error::limit(limits::DELAYED_REQUESTS, "delayed requests"));
        }
        match self.bytes + bytes > limits::DELAYED_BYTES {
            true => Err(Error::limit(
                limits::DELAYED_BYTES,
                "bytes of delayed requests",
            )),
            false => Ok(()),
        }
    }

    /// Returns the slot that is to be stored.
    pub fn add(&mut self, due: Time, bytes: usize, request: Waiting) -> Slot {
        let slot = match request {
            Waiting::Operations(_) => Class::DelayedRequest,
            Waiting::Monitors(..) => Class::DelayedMonitorRequest,
        }
        .slot(self.last_number + 1);
        self.insert(
            slot,
            Entry {
                due,
                bytes,
                request,
            },
        );
        slot
    }

    fn insert(&mut self, slot: Slot, entry: Entry) {
        self.last_number = self.last_number.max(slot.1);
        self.bytes += entry.bytes;
        *self
            .counts
            .entry(entry.request.tenant().clone())
            .or_default() += 1;
        self.queue.insert((entry.due, slot.1, slot));
        self.entries.insert(slot, entry);
    }

    fn remove(&mut self, slot: Slot) -> Option<Waiting> {
        let Entry {
            due,
            bytes,
            request,
        } = self.entries.remove(&slot)?;
        self.queue.remove(&(due, slot.1, slot));
        self.bytes -= bytes;
        match self.counts.get_mut(request.tenant()) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.counts.remove(request.tenant())),
        }
        Some(request)
    }

    /// Removes the first request if it is due, and returns it with its slot and its time.
    pub fn pop_due(&mut self, now: Time) -> Option<(Slot, Time, Waiting)> {
        let &(due, _, slot) = self.queue.first().filter(|(due, ..)| *due <= now)?;
        Some((slot, due, self.remove(slot)?))
    }

    pub fn record(&self, slot: Slot) -> Option<Record> {
        let Entry { due, request, .. } = self.entries.get(&slot)?;
        Some(match request {
            Waiting::Operations(batch) => Record::DelayedRequest(Box::new(batch.record())),
            Waiting::Monitors(owner, request) => Record::DelayedMonitorRequest {
                owner: owner.clone(),
                due: *due,
                request: match &**request {
                    MonitorRequest::Register(own) => MonitorCall::Register(Encoded::new(own)),
                    MonitorRequest::Deregister(own) => MonitorCall::Deregister(Encoded::new(own)),
                    MonitorRequest::Probe(own) => MonitorCall::Probe(Encoded::new(own)),
                },
            },
        })
    }

    /// Replaces the request in a slot with the one that the store has there, if any.
    pub fn restore(&mut self, now: Time, slot: Slot, record: Option<Record>) -> Result<()> {
        self.remove(slot);
        let (due, bytes, request) = match record {
            Some(Record::DelayedRequest(stored)) => {
                let batch = Box::new(Batch::adopt(*stored)?);
                (
                    batch.due().unwrap_or(now),
                    batch.bytes,
                    Waiting::Operations(batch),
                )
            }
            Some(Record::DelayedMonitorRequest {
                owner,
                due,
                request,
            }) => {
                let mut request = Box::new(match request {
                    MonitorCall::Register(own) => MonitorRequest::Register(own.get()?),
                    MonitorCall::Deregister(own) => MonitorRequest::Deregister(own.get()?),
                    MonitorCall::Probe(own) => MonitorRequest::Probe(own.get()?),
                });
                (due, request.check()?, Waiting::Monitors(owner, request))
            }
            _ => return Ok(()),
        };
        self.insert(
            slot,
            Entry {
                due,
                bytes,
                request,
            },
        );
        Ok(())
    }
}
