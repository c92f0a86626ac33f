//! The operations of one request: their order, their delays, and what a failure undoes (§5.1). A
//! single operation is a batch of one.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use foldhash::HashSet;
use kedge_model::proto::{
    ConfigureReply, ConfigureRequest, ErrorType, OpType, Outcome, RefScope, Strategy,
};
use kedge_model::{Encoded, Error, Id, Key, Result, Serial};
use pipeline_spec::Time;

use super::Body;
use super::reply_cache::Digest;
use crate::record;

pub struct Batch {
    pub tenant: Id,
    pub client: String,
    pub is_bundle: bool,
    pub is_atomic: bool,
    received: Time,
    /// The size of the encoded request.
    pub bytes: usize,
    /// `None` if a repeat is to be carried out again.
    pub digest: Option<Digest>,
    pub waiting: VecDeque<ConfigureRequest>,
    pub results: Vec<ConfigureReply>,
    /// The entities in the operations so far, if one has the reference scope `bundle`.
    pub in_scope: Option<HashSet<Key>>,
    pub written: Vec<Key>,
    /// The encoded reply that the client got at once, which a repeat of the request gets too.
    pub first_reply: Vec<u8>,
    /// In a cluster: the DPN of the node that was asked, and the steps since the first that
    /// another DPN must confirm.
    pub dpn: Option<Id>,
    pub unconfirmed: Vec<Step>,
}

/// What it takes to undo one write after its transaction has committed.
pub struct Undo {
    pub key: Key,
    /// The entity before the write, with its home DPN.
    pub before: Option<(Vec<u8>, Option<Id>)>,
    /// A digest of the entity after the transaction.
    pub after: Option<u64>,
}

/// One transaction of a batch.
pub struct Step {
    pub results: Range<usize>,
    pub writes: Vec<Undo>,
    /// Each context that the step wrote, paired with each other DPN that must confirm it.
    pub awaits: Vec<(Id, Serial)>,
}

pub fn answer(op_id: Option<u64>, reply: impl Into<ConfigureReply>) -> ConfigureReply {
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
    /// `strategy` is that of a bundle. `dpn` is that of the node, in a cluster.
    pub fn new(
        now: Time,
        (tenant, client): (Id, String),
        dpn: Option<Id>,
        body: Body,
        operations: Vec<ConfigureRequest>,
        strategy: Option<Strategy>,
    ) -> Self {
        let repeatable =
            |op: &ConfigureRequest| op.op_id.is_some() && op.op_type() != OpType::Query;
        let has_scope = |op: &ConfigureRequest| op.op_ref_scope() == RefScope::Bundle;
        let digest = || Digest::of((&tenant, &client, strategy.is_some(), body.digest));
        Self {
            digest: operations.iter().any(repeatable).then(digest),
            tenant,
            client,
            is_bundle: strategy.is_some(),
            is_atomic: strategy == Some(Strategy::AllOrNothing),
            received: now,
            bytes: body.bytes,
            in_scope: operations.iter().any(has_scope).then(HashSet::default),
            waiting: operations.into(),
            results: Vec::new(),
            written: Vec::new(),
            first_reply: Vec::new(),
            dpn,
            unconfirmed: Vec::new(),
        }
    }

    /// Records that the step with the operations `op_ids` has failed, and skips all later ones.
    pub fn abort(&mut self, op_ids: Vec<Option<u64>>, culprit: Option<u64>, error: &Error) {
        self.results
            .extend(op_ids.into_iter().map(|op_id| match op_id == culprit {
                true => answer(op_id, error.clone()),
                false => answer(op_id, aborted("undone", culprit)),
            }));
        let skipped = |op: ConfigureRequest| answer(op.op_id, aborted("skipped", culprit));
        self.results.extend(self.waiting.drain(..).map(skipped));
    }

    /// When its next step may run. An atomic batch is one step.
    pub fn due(&self) -> Option<Time> {
        let count = if self.is_atomic { usize::MAX } else { 1 };
        let delay = self.waiting.iter().take(count).map(|op| op.delay()).max()?;
        Some(self.received + Duration::from_millis(delay.into()))
    }

    pub fn results_so_far(&self) -> Vec<ConfigureReply> {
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
