//! A compiled rule table, for an interface or for the sessions that share a policy.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use ipnet::IpNet;
use pipeline_spec::{InstanceId, NextHop, Rewrite, SliceId, TunnelFormat};

use super::path::PathId;
use crate::classifier::Classifier;
use crate::meter::{Bucket, Leases};
use crate::publish::Swap;
use crate::tally::VolumeTally;

pub struct RuleTable {
    pub classifier: Classifier,
    /// For each of the classifier's matches, the position of its rule.
    pub rule_of_match: Box<[u32]>,
    pub rules: Box<[Rule]>,
}

pub struct Rule {
    pub key: u64,
    pub steps: Box<[Step]>,
    /// By worker.
    pub counts: Arc<[CachePadded<VolumeTally>]>,
}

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
}

/// A prefix that finds a session. It is empty while there is no such session.
pub type CopyTarget = Swap<(InstanceId, IpNet)>;

impl RuleTable {
    #[inline]
    pub fn rule(&self, matched: Option<u32>) -> Option<&Rule> {
        self.rules
            .get(*self.rule_of_match.get(matched? as usize)? as usize)
    }
}
