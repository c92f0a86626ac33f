//! Looking at the sessions of every protocol: packet traces, and the list of the busiest.

mod busiest;
mod step_names;
mod trace;
mod trace_filter;

use ipnet::IpNet;
use kedge_model::proto::TraceRequest;
use kedge_model::{Direction, Key, Result};
use pipeline_spec::{CounterId, RuleId, SessionId, Usage};

pub use self::busiest::Busiest;
pub use self::trace::Tracer;
use crate::{Core, Protocol};

/// What tells a session's packets from others, and the session from others.
pub struct SessionKeys {
    pub prefixes: Vec<IpNet>,
    /// The TEIDs and GRE keys that it receives.
    pub tunnel_ids: Vec<u32>,
    /// Its parent context, if it is FPC's.
    pub context: Option<Key>,
}

/// What a protocol tells of its sessions. It knows them by the numbers of [`Protocol::of`].
pub trait SessionTable {
    /// The numbers from `first` on that may have a session, in order.
    fn numbers_from(&self, first: u64) -> Box<dyn Iterator<Item = u64> + '_>;

    /// A session's counters in the data plane, each with the direction that it counts.
    fn counters(&self, number: u64) -> Option<Vec<(CounterId, Direction)>>;

    fn keys(&self, core: &Core, number: u64) -> Option<SessionKeys>;

    /// A short name and a description for one of a session's rules.
    fn name_rule(&self, number: u64, rule: RuleId) -> Option<(String, String)>;

    /// The keys of the session that a trace names in this protocol's terms.
    fn traced(&self, core: &Core, request: &TraceRequest) -> Result<SessionKeys>;

    /// What each of a session's counters holds.
    fn usage(&self, core: &Core, id: SessionId) -> Option<Vec<(Direction, Usage)>> {
        let counters = self.counters(Protocol::of(id).1)?.into_iter();
        let read = |(counter, dir)| Some((dir, core.pipeline().usage(id, counter)?));
        Some(counters.filter_map(read).collect())
    }
}

/// The table of each [`Protocol`] that the node serves.
#[derive(Clone, Copy)]
pub struct Tables<'a>(pub [Option<&'a dyn SessionTable>; 2]);

impl<'a> Tables<'a> {
    fn of(self, protocol: Protocol) -> Option<&'a dyn SessionTable> {
        self.0[protocol as usize]
    }
}
