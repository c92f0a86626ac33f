//! Operations that wait for their `delay`, and the notification of their result.

use std::collections::BTreeSet;

use foldhash::HashMap;
use kedge_core::store::Class;
use kedge_model::proto::notification::Kind;
use kedge_model::proto::{ConfigResult, ConfigureReply, OpResult};
use kedge_model::{Error, Id, Result, limits};
use pipeline_spec::Time;

use super::Agent;
use super::batch::Batch;
use super::tenancy::check_quota;

/// Batches that wait, by when they go on and then by arrival.
#[derive(Default)]
pub struct Delayed {
    turns: BTreeSet<(Time, u64)>,
    batches: HashMap<u64, (Time, Batch)>,
    last_number: u64,
    bytes: usize,
    /// How many requests of each tenant wait, those for monitors included.
    counts: HashMap<Id, usize>,
    count: usize,
}

impl Delayed {
    pub fn total(&self) -> usize {
        self.count
    }

    pub fn deadline(&self) -> Option<Time> {
        self.turns.first().map(|&(due, _)| due)
    }

    fn check_room(&self, bytes: usize) -> Result<()> {
        if self.count >= limits::DELAYED_REQUESTS {
            return Err(Error::limit(limits::DELAYED_REQUESTS, "delayed requests"));
        }
        if self.bytes + bytes > limits::DELAYED_BYTES {
            return Err(Error::limit(
                limits::DELAYED_BYTES,
                "bytes of delayed requests",
            ));
        }
        Ok(())
    }

    pub fn hold(&mut self, tenant: &Id, bytes: usize) {
        self.bytes += bytes;
        self.count += 1;
        *self.counts.entry(tenant.clone()).or_default() += 1;
    }

    pub fn release(&mut self, tenant: &Id, bytes: usize) {
        self.bytes -= bytes;
        self.count -= 1;
        if let Some(count) = self.counts.remove(tenant).filter(|&count| count > 1) {
            self.counts.insert(tenant.clone(), count - 1);
        }
    }

    pub fn get(&self, number: u64) -> Option<&Batch> {
        self.batches.get(&number).map(|(_, batch)| batch)
    }

    pub fn add(&mut self, number: u64, due: Time, batch: Batch) {
        self.last_number = self.last_number.max(number);
        self.hold(&batch.tenant, batch.bytes);
        self.turns.insert((due, number));
        self.batches.insert(number, (due, batch));
    }

    pub fn remove(&mut self, number: u64) -> Option<Batch> {
        let (due, batch) = self.batches.remove(&number)?;
        self.turns.remove(&(due, number));
        self.release(&batch.tenant, batch.bytes);
        Some(batch)
    }
}

impl Agent {
    pub(super) fn check_room_to_wait(&self, tenant: &Id, bytes: usize) -> Result<()> {
        let waiting = self.delayed.counts.get(tenant).map_or(0, |count| *count);
        let quota = self.tenancy.quota(tenant).delayed_requests;
        check_quota(waiting + 1, quota, "delayed requests")?;
        self.delayed.check_room(bytes)
    }

    pub(super) fn run_delayed(&mut self, now: Time) {
        while let Some(&(due, number)) = self.delayed.turns.first()
            && due <= now
            && self.stored.rights.shared
            && let Some(mut batch) = self.delayed.remove(number)
        {
            self.core.journal.mark(Class::DelayedRequest.slot(number));
            match self.run(due, &mut batch) {
                None if batch.unconfirmed.is_empty() => self.finish(due, batch),
                later => self.go_on(now, later, batch),
            }
            self.settle();
        }
    }

    /// For a batch that waits: until it is `due`, or else for other DPNs.
    pub(super) fn go_on(&mut self, now: Time, due: Option<Time>, batch: Batch) {
        let Some(due) = due else {
            return self.confirm(now, batch);
        };
        let number = self.delayed.last_number + 1;
        self.core.journal.mark(Class::DelayedRequest.slot(number));
        self.delayed.add(number, due, batch);
    }

    pub(super) fn finish(&mut self, now: Time, batch: Batch) {
        match batch.digest {
            Some(digest) if batch.is_worth_remembering() => {
                self.repeats
                    .remember(digest, batch.first_reply, &batch.written);
            }
            Some(digest) => self.repeats.forget(digest),
            None => {}
        }
        let mut results = batch.results.into_iter().map(op_result);
        let (notification_id, timestamp) = self.next_notification(now);
        let result = ConfigResult {
            notification_id,
            timestamp,
            operation: (!batch.is_bundle).then(|| results.next().unwrap_or_default().into()),
            bundles: results.collect(),
        };
        let kind = Kind::ConfigResultNotification(result);
        self.notify(Some(&batch.tenant), Some(batch.client), kind);
    }
}

/// The 3GPP module has no place for a TEID in a notification's `contexts`. So a context with
/// tunnel parameters is also under `kedge:contexts`, and has them only there.
fn op_result(mut body: ConfigureReply) -> OpResult {
    for context in &mut body.contexts {
        let whole = context.clone();
        for profile in context.ul.iter_mut().chain(&mut context.dl) {
            profile.mobility_tunnel_parameters = None;
        }
        if *context != whole {
            body.found.get_or_insert_default().contexts.push(whole);
        }
    }
    OpResult {
        op_status: body.result.take(),
        body: Some(body),
    }
}
