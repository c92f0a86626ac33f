//! Changes, and the interface through which the control side makes them.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::{
    ClassStatistics, CounterId, Event, InstanceId, Load, LocalTunnel, NeighborStatus, RemoteTunnel,
    Route, Routing, Rss, Session, SessionId, Slicing, StaticNeighbor, Statistics, SubscriberId,
    Table, TableId, TableRule, Trace, TraceFilter, Usage, Volume,
};

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Creates the session or replaces it.
    PutSession(SessionId, Session),
    RemoveSession(SessionId),
    /// Sends a GTP-U End Marker on a tunnel that the session has left, after its last packet.
    EndMarker(SessionId, RemoteTunnel),
    /// Takes a GTP-U message as if a port had received it for that tunnel. It is dropped if too
    /// many wait.
    Inject(LocalTunnel, Vec<u8>),
    /// Creates the table or replaces it, for everything that uses it.
    PutTable(TableId, Table),
    /// Adds rules with new keys to a table that the commit does not otherwise change. On average
    /// its cost does not depend on the size of the table.
    AddRules(TableId, Vec<TableRule>),
    /// Packets that still reach a removed table are dropped.
    RemoveTable(TableId),
    SetRouting(Routing),
    /// Adds routes for new prefixes to an instance, at a cost that does not depend on how many it
    /// has. A later [`SetRouting`](Self::SetRouting) must list them too.
    AddRoutes(InstanceId, Vec<Route>),
    /// [`SetRouting`](Self::SetRouting), with new static routes and neighbours for the node.
    SetStatics {
        routes: Vec<Route>,
        neighbors: Vec<StaticNeighbor>,
        routing: Routing,
    },
    SetSlicing(Slicing),
}

/// Why a commit changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{tunnel} is in use")]
    TunnelTaken {
        session: SessionId,
        tunnel: LocalTunnel,
        holder: SessionId,
    },
    #[error("the prefix {prefix} is in use")]
    PrefixTaken {
        session: SessionId,
        prefix: IpNet,
        holder: SessionId,
    },
    #[error("{address} is not an address of this node")]
    NotLocal { session: SessionId, address: IpAddr },
    #[error("the limit of {limit} {what} is reached")]
    Full { what: &'static str, limit: usize },
    /// The change at this position in the commit breaks a rule that these types document.
    #[error("{cause}")]
    Invalid { change: usize, cause: String },
}

/// Tells the control side that an [`Event`] waits. It must not block.
pub type EventWaker = Box<dyn Fn() + Send>;

/// The data plane, as the control side sees it. One thread drives it.
pub trait Pipeline: Send {
    /// Publishes all of the changes or none. They are checked as one, so a session may take what
    /// another gives up in the same commit. Of two changes to one entity the later counts.
    fn commit(&mut self, changes: Vec<Change>) -> Result<(), Refusal>;

    /// Refuses what [`commit`](Self::commit) would, and changes nothing. Otherwise it returns the
    /// share of the free room for tunnels and counters that the changes would take at worst.
    fn check(&mut self, changes: &[Change]) -> Result<f64, Refusal>;

    /// Returns once every worker uses all that was committed, and frees what that replaced. Call
    /// it before an OK reply. One call covers any number of commits.
    fn settle(&mut self);

    /// The session that receives this TEID or GRE key.
    fn tunnel_holder(&self, tunnel: &LocalTunnel) -> Option<SessionId>;

    /// The session that has exactly this prefix.
    fn prefix_holder(&self, instance: InstanceId, prefix: IpNet) -> Option<SessionId>;

    /// How the ports spread packets over the workers.
    fn rss(&self) -> Rss;

    /// The worker that owns a subscriber, while the subscriber has a session.
    fn owner(&self, subscriber: SubscriberId) -> Option<usize>;

    /// A counter that a commit removed stays readable, with its final count after [`settle`],
    /// until the first commit after that.
    ///
    /// [`settle`]: Self::settle
    fn usage(&self, session: SessionId, counter: CounterId) -> Option<Usage>;

    /// What each rule of a table has matched, by its key.
    fn table_counts(&self, table: TableId) -> Vec<(u64, Volume)>;

    fn statistics(&self) -> Statistics;

    fn class_statistics(&self) -> Vec<ClassStatistics>;

    fn load(&self) -> Load;

    fn neighbors(&self) -> Vec<NeighborStatus>;

    /// The oldest event not yet taken. It does not wait.
    fn next_event(&mut self) -> Option<Event>;

    /// Has `waker` called for each event, once [`next_event`](Self::next_event) can return it, and
    /// at once if events already wait. A worker never calls it.
    fn wake_on_event(&mut self, waker: EventWaker);

    /// A passive node keeps its tables, and neither takes nor sends a frame. One that becomes
    /// active announces its addresses.
    fn set_passive(&mut self, is_passive: bool);

    /// Follows the frames that match from now on, or none.
    fn set_trace(&mut self, filter: Option<TraceFilter>);

    /// What has been noted since the last call.
    fn take_trace(&mut self) -> Trace;
}
