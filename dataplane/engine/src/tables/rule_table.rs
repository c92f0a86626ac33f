//! A compiled rule table, for an interface or for the sessions that share a policy.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use ipnet::IpNet;
use pipeline_spec::{InstanceId, NextHop, Rewrite, SliceId, TunnelFormat};

use super::path::PathId;
use crate::classifier::LayeredClassifier;
use crate::meter::{Bucket, Leases};
use crate::publish::Swap;
use crate::tally::VolumeTally;

/// Rules lie in chunks of this many, so that a table with one more rule copies only the last chunk.
const CHUNK: usize = 128;

pub struct RuleTable {
    /// It gives the numbers that [`Self::rule`] takes.
    pub classifier: LayeredClassifier,
    chunks: Box<[Arc<[Rule]>]>,
}

#[derive(Clone)]
pub struct Rule {
    pub key: u64,
    pub steps: Box<[Step]>,
    /// What the rule has matched, with one count for each worker.
    pub counts: Arc<[CachePadded<VolumeTally>]>,
}

#[derive(Clone)]
pub enum Step {
    Drop,
    Permit,
    Forward(NextHop),
    Instance(InstanceId),
    Encapsulate(PathId, TunnelFormat),
    SetDscp(u8),
    SetSlice(SliceId),
    Limit(Bucket, Arc<Leases>),
    SessionLimit(u8),
    Rewrite(Rewrite),
    Copy(Arc<CopyTarget>),
    Mirror(PathId, TunnelFormat, Option<u8>),
}

/// A prefix that finds a session. It is empty while there is no such session.
pub type CopyTarget = Swap<(InstanceId, IpNet)>;

impl RuleTable {
    /// Makes a table with the rules of `earlier`, if that is given, followed by `added`.
    pub fn new(classifier: LayeredClassifier, earlier: Option<&Self>, added: Vec<Rule>) -> Self {
        let mut chunks = earlier.map_or(Vec::new(), |earlier| earlier.chunks.to_vec());
        let open = chunks.pop_if(|last| last.len() < CHUNK).unwrap_or_default();
        let mut rest = open.iter().cloned().chain(added).peekable();
        while rest.peek().is_some() {
            chunks.push(rest.by_ref().take(CHUNK).collect());
        }
        Self {
            classifier,
            chunks: chunks.into(),
        }
    }

    #[inline]
    pub fn rule(&self, number: Option<u32>) -> Option<&Rule> {
        let number = number? as usize;
        self.chunks.get(number / CHUNK)?.get(number % CHUNK)
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.chunks.iter().flat_map(|chunk| &**chunk)
    }

    pub fn rule_count(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.len()).sum()
    }
}
