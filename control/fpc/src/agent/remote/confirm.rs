//! Operations on other DPNs (Figure 19): stored at once, and undone if a DPN refuses them.

use std::ops::Range;

use kedge_model::{Error, Id, Key, Kind, Result, Serial, digest, limits};
use pipeline_spec::Time;

use super::{Purpose, Topics};
use crate::agent::Agent;
use crate::agent::batch::Batch;
use crate::agent::derive::Work;

/// The way back from one write.
pub struct Undo {
    key: Key,
    /// The entity before it, with its home.
    before: Option<(Vec<u8>, Option<Id>)>,
    /// A digest of the entity after the transaction.
    after: Option<u64>,
}

/// One transaction of a batch.
pub struct Step {
    pub results: Range<usize>,
    writes: Vec<Undo>,
    /// Each context that it wrote, with each other DPN that has it.
    awaits: Vec<(Id, Serial)>,
}

pub struct Confirmation {
    batch: Box<Batch>,
    /// The earliest step that has failed.
    failure: Option<(usize, Error)>,
}

impl Confirmation {
    pub(super) fn refuse(&mut self, dpn: &Id, context: Option<Serial>, error: Error) {
        let is_it =
            |(own, serial): &(Id, Serial)| own == dpn && context.is_none_or(|it| it == *serial);
        let mut steps = self.batch.unconfirmed.iter();
        let step = steps
            .position(|step| step.awaits.iter().any(is_it))
            .unwrap_or(0);
        if self
            .failure
            .as_ref()
            .is_none_or(|(earlier, _)| step < *earlier)
        {
            self.failure = Some((step, error));
        }
    }
}

impl Agent {
    pub(in crate::agent) fn check_room_to_confirm(&self) -> Result<()> {
        let waiting = self
            .remote
            .as_ref()
            .map_or(0, |own| own.open.len() + own.refused.len());
        match waiting < limits::UNCONFIRMED_REQUESTS {
            true => Ok(()),
            false => Err(Error::limit(
                limits::UNCONFIRMED_REQUESTS,
                "requests that wait for other nodes",
            )),
        }
    }

    /// Call it before a transaction is kept.
    pub(in crate::agent) fn remember_writes(&mut self) {
        let (Some(remote), state) = (&mut self.remote, &self.state) else {
            return;
        };
        let writes = state.writes().iter().map(|(key, old)| Undo {
            key: key.clone(),
            before: old
                .as_ref()
                .map(|old| (old.bytes.to_vec(), state.home(old).cloned())),
            after: state.record(key).map(|new| digest(&new.bytes)),
        });
        remote.writes = writes.collect();
    }

    /// After a transaction that gave the batch its results from `first` on.
    pub(in crate::agent) fn note_step(&mut self, batch: &mut Batch, first: usize) {
        let Some(remote) = &mut self.remote else {
            return;
        };
        let writes = std::mem::take(&mut remote.writes);
        // A DPN without an active node takes the change up when it has one again.
        let is_awaited = |dpn: &Id| {
            self.site()
                .is_some_and(|own| own.dpn != *dpn && own.active(dpn).is_some())
        };
        let mut awaits = Vec::new();
        for Undo { key, .. } in writes.iter().filter(|own| own.key.kind == Kind::Context) {
            let serial = self.state.record(key).map(|own| own.serial);
            let dpns = self.dpns_holding(key).into_iter().filter(is_awaited);
            awaits.extend(dpns.filter_map(|dpn| Some((dpn, serial?))));
        }
        awaits.sort_unstable();
        awaits.dedup();
        if !awaits.is_empty() || !batch.unconfirmed.is_empty() {
            let results = first..batch.results.len();
            batch.unconfirmed.push(Step {
                results,
                writes,
                awaits,
            });
        }
    }

    pub(in crate::agent) fn confirm(&mut self, now: Time, batch: Batch) {
        let mut topics = Topics::new();
        for (dpn, serial) in batch.unconfirmed.iter().flat_map(|step| &step.awaits) {
            topics.entry(dpn.clone()).or_default().0.push(*serial);
        }
        let (batch, failure) = (Box::new(batch), None);
        if let Some(remote) = &mut self.remote {
            remote.ask(
                now,
                topics,
                Purpose::Confirm(Confirmation { batch, failure }),
            );
        }
    }

    pub(super) fn conclude(&mut self, now: Time, mut own: Confirmation, silent: &[Id]) {
        for dpn in silent {
            let cause = format!("DPN '{dpn}' has not answered in {:?}", limits::ANSWER_TIME);
            own.refuse(dpn, None, Error::missing(cause));
        }
        match (&own.failure, &mut self.remote) {
            (Some(_), Some(remote)) => remote.refused.push(own),
            _ => self.finish(now, *own.batch),
        }
    }

    pub(super) fn undo_refused(&mut self, now: Time) {
        while self.stored.rights.shared
            && let Some(refused) = self.remote.as_mut().and_then(|own| own.refused.pop())
        {
            let Confirmation { mut batch, failure } = refused;
            let (first, mut error) = failure.expect("only failures wait for the turn");
            let steps = batch.unconfirmed.split_off(first);
            if let Err(failure) = self.transact(|agent| agent.undo(&steps)) {
                error.cause += &format!("; it could not be undone: {}", failure.error);
            }
            self.state.set_home(self.dpn().cloned().as_ref());
            batch.fail(steps[0].results.clone(), &error);
            // Its repeat is then carried out anew.
            batch.written.clear();
            self.finish(now, *batch);
            self.settle();
        }
    }

    fn undo(&mut self, steps: &[Step]) -> Result<()> {
        for step in steps.iter().rev() {
            let is_changed = |own: &&Undo| {
                self.state.record(&own.key).map(|now| digest(&now.bytes)) != own.after
            };
            if let Some(Undo { key, .. }) = step.writes.iter().find(is_changed) {
                return Err(Error::in_use(format_args!("{key} has changed since")));
            }
            for Undo { key, before, .. } in step.writes.iter().rev() {
                match before {
                    Some((bytes, home)) => {
                        self.state.set_home(home.as_ref());
                        self.state.put_encoded(key.clone(), bytes.clone());
                    }
                    None => self.state.remove(key.clone()),
                }
            }
        }
        self.derive(Work::default())
    }
}
