//! The operations of one request: their order, their delays, and what a failure undoes (§5.1). A
//! single operation is a batch of one.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use kedge_model::proto::{
    ConfigureReply, ConfigureRequest, ErrorType, OpType, Outcome, RefScope, Strategy,
};
use kedge_model::request::CONFIGURE;
use kedge_model::{Encoded, Error, FPC, Id, Key, Result, yang};
use pipeline_spec::Time;

use super::Agent;
use super::remote::Step;
use super::repeats::Digest;
use super::sessions::subject;
use crate::record;

pub struct Batch {
    pub tenant: Id,
    pub client: String,
    pub is_bundle: bool,
    is_atomic: bool,
    received: Time,
    /// Of its encoded request.
    pub bytes: usize,
    /// `None` if a repeat is to be carried out again.
    pub digest: Option<Digest>,
    waiting: VecDeque<ConfigureRequest>,
    pub results: Vec<ConfigureReply>,
    /// The entities in the operations so far, if one has the reference scope `bundle`.
    in_scope: Option<HashSet<Key>>,
    pub written: Vec<Key>,
    /// The encoded reply that it had at once.
    pub first_reply: Vec<u8>,
    /// In a cluster: the DPN of the node that was asked, and the steps since the first that
    /// another DPN must confirm.
    dpn: Option<Id>,
    pub unconfirmed: Vec<Step>,
}

fn answer(op_id: Option<u64>, reply: impl Into<ConfigureReply>) -> ConfigureReply {
    ConfigureReply {
        op_id,
        ..reply.into()
    }
}

fn aborted(what: &str, culprit: Option<u64>) -> Error {
    let culprit = culprit.unwrap_or_default();
    Error::new(
        ErrorType::Aborted,
        format_args!("{what}, since operation {culprit} failed"),
    )
}

impl Batch {
    /// When its next step may run. An atomic batch is one step.
    pub fn due(&self) -> Option<Time> {
        let count = if self.is_atomic { usize::MAX } else { 1 };
        let delay = self.waiting.iter().take(count).map(|op| op.delay()).max()?;
        Some(self.received + Duration::from_millis(delay.into()))
    }

    fn skip_the_rest(&mut self, culprit: Option<u64>) {
        let skipped = self
            .waiting
            .drain(..)
            .map(|op| answer(op.op_id, aborted("skipped", culprit)));
        self.results.extend(skipped);
    }

    fn results_so_far(&self) -> Vec<ConfigureReply> {
        let pending = self.waiting.iter().map(|op| ConfigureReply {
            op_id: op.op_id,
            result: Some(Outcome::OkNotifyFollows.into()),
            ..ConfigureReply::default()
        });
        let mut results: Vec<_> = self.results.iter().cloned().chain(pending).collect();
        for step in &self.unconfirmed {
            (results[step.results.clone()].iter_mut())
                .for_each(|own| own.set_result(Outcome::OkNotifyFollows));
        }
        results
    }

    /// Another DPN has refused the step with these results, which has been undone with all later.
    pub fn fail(&mut self, step: std::ops::Range<usize>, error: &Error) {
        let culprit = self.results[step.end - 1].op_id;
        for (position, result) in self.results.iter_mut().enumerate().skip(step.start) {
            *result = match position + 1 == step.end {
                true => answer(culprit, error.clone()),
                false => answer(result.op_id, aborted("undone", culprit)),
            };
        }
    }

    pub fn record(&self) -> record::Delayed {
        let mut in_scope = self
            .in_scope
            .as_ref()
            .map(|keys| Vec::from_iter(keys.iter().cloned()));
        in_scope.iter_mut().for_each(|keys| keys.sort_unstable());
        record::Delayed {
            tenant: self.tenant.clone(),
            client: self.client.clone(),
            dpn: self.dpn.clone(),
            is_bundle: self.is_bundle,
            is_atomic: self.is_atomic,
            received: self.received,
            waiting: self.waiting.iter().map(Encoded::new).collect(),
            results: self.results.iter().map(Encoded::new).collect(),
            in_scope,
        }
    }

    pub fn adopt(stored: record::Delayed) -> Result<Self> {
        let waiting: VecDeque<_> = stored
            .waiting
            .iter()
            .map(Encoded::get)
            .collect::<Result<_>>()?;
        Ok(Self {
            tenant: stored.tenant,
            client: stored.client,
            is_bundle: stored.is_bundle,
            is_atomic: stored.is_atomic,
            received: stored.received,
            bytes: waiting.iter().map(prost::Message::encoded_len).sum(),
            digest: None,
            waiting,
            results: stored
                .results
                .iter()
                .map(Encoded::get)
                .collect::<Result<_>>()?,
            in_scope: stored.in_scope.map(HashSet::from_iter),
            written: Vec::new(),
            first_reply: Vec::new(),
            dpn: stored.dpn,
            unconfirmed: Vec::new(),
        })
    }

    /// A request that has changed nothing, and will not, may as well run again.
    pub fn is_worth_remembering(&self) -> bool {
        !self.written.is_empty() || !self.waiting.is_empty()
    }
}

impl Agent {
    /// One operation. Call [`settle`](Self::settle) before its reply is sent.
    pub fn configure(&mut self, now: Time, mut request: ConfigureRequest) -> ConfigureReply {
        let op_id = request.op_id;
        let body = yang::check(&mut request, FPC).map_err(|error| error.at(CONFIGURE));
        let batch = body.and_then(|body| self.batch(now, &body, vec![request], None));
        match batch {
            Ok(batch) => self.start(now, batch, |mut results| results.remove(0)),
            Err(error) => answer(op_id, error),
        }
    }

    /// `strategy` is a bundle's.
    pub(super) fn batch(
        &self,
        now: Time,
        body: &[u8],
        operations: Vec<ConfigureRequest>,
        strategy: Option<Strategy>,
    ) -> Result<Batch> {
        let client = operations.iter().find_map(|op| op.client_id.clone());
        let client = client.unwrap_or_default();
        let tenant = self.tenant(&client);
        if operations.iter().any(|op| op.delay() > 0) {
            self.check_room_to_wait(&tenant, body.len())?;
        }
        self.check_room_to_confirm()?;
        let repeatable =
            |op: &ConfigureRequest| op.op_id.is_some() && op.op_type() != OpType::Query;
        let is_repeatable = operations.iter().any(repeatable);
        let has_scope = |op: &ConfigureRequest| op.op_ref_scope() == RefScope::Bundle;
        Ok(Batch {
            digest: is_repeatable.then(|| self.repeats.digest(&tenant, strategy.is_some(), body)),
            tenant,
            client,
            is_bundle: strategy.is_some(),
            is_atomic: strategy == Some(Strategy::AllOrNothing),
            received: now,
            bytes: body.len(),
            in_scope: operations.iter().any(has_scope).then(HashSet::default),
            waiting: operations.into(),
            results: Vec::new(),
            written: Vec::new(),
            first_reply: Vec::new(),
            dpn: self.dpn().cloned(),
            unconfirmed: Vec::new(),
        })
    }

    pub(super) fn start<R: yang::Model>(
        &mut self,
        now: Time,
        mut batch: Batch,
        reply: fn(Vec<ConfigureReply>) -> R,
    ) -> R {
        // What was due before this request arrived goes first.
        self.run_delayed(now);
        if let Some(first) = batch.digest.and_then(|digest| self.repeats.reply(digest)) {
            return yang::decode(first);
        }
        let due = self.run(now, &mut batch);
        let goes_on = due.is_some() || !batch.unconfirmed.is_empty();
        let reply = reply(match goes_on {
            true => batch.results_so_far(),
            false => std::mem::take(&mut batch.results),
        });
        if let Some(digest) = batch.digest.filter(|_| batch.is_worth_remembering()) {
            let encoded = reply.encode_to_vec();
            batch
                .first_reply
                .extend(if goes_on { &encoded[..] } else { &[] });
            self.repeats.remember(digest, encoded, &batch.written);
        }
        if goes_on {
            self.go_on(now, due, batch);
        }
        reply
    }

    /// Runs the steps that are due, and returns when the next one is.
    pub(super) fn run(&mut self, now: Time, batch: &mut Batch) -> Option<Time> {
        loop {
            let due = batch.due()?;
            if due > now {
                return Some(due);
            }
            let count = if batch.is_atomic {
                batch.waiting.len()
            } else {
                1
            };
            self.state.set_home(batch.dpn.as_ref());
            self.run_step(batch, count);
            self.state.set_home(self.dpn().cloned().as_ref());
            self.announce_preemptions(now);
        }
    }

    /// Runs the next `count` operations as one transaction.
    fn run_step(&mut self, batch: &mut Batch, count: usize) {
        let mut op_ids = Vec::with_capacity(count);
        // The last operation to change each session, to blame for a conflict that it is in.
        let mut writers = HashMap::default();
        let step = self.transact(|agent| {
            let mut results = Vec::with_capacity(count);
            while op_ids.len() < count
                && let Some(op) = batch.waiting.pop_front()
            {
                let (op_id, first_change) = (op.op_id, agent.changes.len());
                op_ids.push(op_id);
                let done = agent.operate(&batch.tenant, op, batch.in_scope.as_mut())?;
                results.push(answer(op_id, done));
                if count > 1 {
                    let sessions = agent.changes[first_change..].iter().filter_map(subject);
                    writers.extend(sessions.map(|session| (session, op_ids.len() - 1)));
                }
            }
            Ok(results)
        });
        match step {
            Ok((results, written)) => {
                let first = batch.results.len();
                batch.results.extend(results);
                batch.written.extend(written);
                self.note_step(batch, first);
            }
            Err(failure) => {
                let blamed = failure
                    .sessions
                    .iter()
                    .filter_map(|session| writers.get(session));
                let culprit = op_ids[blamed.max().copied().unwrap_or(op_ids.len() - 1)];
                let results = op_ids.into_iter().map(|op_id| match op_id == culprit {
                    true => answer(op_id, failure.error.clone()),
                    false => answer(op_id, aborted("undone", culprit)),
                });
                batch.results.extend(results);
                batch.skip_the_rest(culprit);
            }
        }
    }
}
