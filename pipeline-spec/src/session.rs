//! A session: one UE's addresses, and the ordered rules for its packets.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::{
    BitRate, CounterId, Filter, InstanceId, LocalTunnel, NextHop, RemoteTunnel, RuleId, SliceId,
    SubscriberId, TableId,
};

/// The unit of change: a packet sees a session wholly before or wholly after an update.
///
/// Meters, counters and sequence numbers keep their state for as long as some rule names them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Session {
    pub subscriber: SubscriberId,
    /// The instance that the prefixes are in, and that [`Action::Route`] routes in.
    pub instance: InstanceId,
    /// The UE's addresses. Prefixes of different sessions may nest, and the longest wins.
    pub prefixes: Vec<IpNet>,
    /// Among the rules of a packet's ingress, the first that matches takes it. A packet that
    /// matches none is dropped.
    pub rules: Vec<Rule>,
    /// Leave a UE's router solicitations to the rules. Otherwise the node answers those that
    /// arrive in a tunnel under [`Check::Source`], with the session's /64 prefixes.
    pub forward_solicitations: bool,
    /// Drop what the rules that these replace have buffered, instead of passing it on.
    pub drops_held: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub id: RuleId,
    pub ingress: Ingress,
    /// Matches only G-PDUs whose PDU session container has this QFI.
    pub qfi: Option<u8>,
    /// The user's packet must match one of them, if there are any.
    pub filters: Vec<Filter>,
    /// Runs before the meters, and may overrule what follows.
    pub policy: Option<Policy>,
    /// A packet within this rate is assured: no queue drops it, and no aggregate meter either.
    pub guarantee: Option<Meter>,
    /// A packet must pass them all. One that is dropped takes tokens from none.
    pub meters: Vec<Meter>,
    pub counters: Vec<CounterId>,
    pub marking: Marking,
    /// The tunnel path's MTU: the largest outer packet. It also bounds the TCP MSS.
    pub mtu: Option<u16>,
    /// Pass the user's packet on untouched: no TTL decrement, no MSS clamp, no inner
    /// fragmentation. Between GTP-U tunnels the payload need not be IP, and sequence numbers,
    /// extension headers and End Markers are passed on too.
    pub relay: bool,
    /// A relay leaves the received PDU session container out, also where it adds none.
    pub removes_container: bool,
    pub action: Action,
}

impl Rule {
    /// A rule that takes every packet of `ingress`.
    pub fn new(id: RuleId, ingress: Ingress, action: Action) -> Self {
        Self {
            id,
            ingress,
            qfi: None,
            filters: Vec::new(),
            policy: None,
            guarantee: None,
            meters: Vec::new(),
            counters: Vec::new(),
            marking: Marking::default(),
            mtu: None,
            relay: false,
            removes_container: false,
            action,
        }
    }
}

/// How packets reach a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ingress {
    /// Plain IP whose destination is in the session's prefixes.
    ToUe,
    /// Plain IP whose source is in the session's prefixes.
    FromUe,
    /// In a tunnel. One without an identifier needs a check other than [`Check::Nothing`].
    Tunnel(LocalTunnel, Check),
}

/// Which address of a tunnelled packet must lie in the session's prefixes for the rule to match.
/// Router solicitations pass a source check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Check {
    Source,
    Destination,
    Nothing,
}

/// A token bucket over the user's IP packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Meter {
    pub id: MeterId,
    /// Above zero, and the same in every rule that names the meter.
    pub rate: BitRate,
    /// It spans bearers: an assured packet takes tokens from it, but is never dropped by it.
    pub aggregate: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum MeterId {
    /// Shared by the rules of one session.
    Session(u32),
    /// Shared by the sessions of one subscriber.
    Subscriber(u32),
}

/// A rule table that sessions share.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Policy {
    pub table: TableId,
    /// The session's own buckets for the table's [`Step::SessionLimit`](crate::Step) steps.
    pub meters: Vec<Meter>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Marking {
    /// Written on the outer header. A packet that leaves without a tunnel keeps its own.
    pub dscp: Option<u8>,
    /// For a slice's classes to match on.
    pub qci: Option<u8>,
    /// Wins over the slice selectors.
    pub slice: Option<SliceId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Send as plain IP. With a default next hop, a tunnelled packet under [`Check::Source`]
    /// that is for another UE of this node follows [`Settings::ue_to_ue`](crate::Settings).
    Route(NextHop),
    Tunnel(RemoteTunnel),
    /// Hold packets until an update gives them another action. With `notify`, the first raises
    /// [`Event::DownlinkData`](crate::Event).
    Buffer {
        notify: bool,
    },
    /// Hand the user's packet to the control side as [`Event::Packet`](crate::Event).
    Punt,
    Drop,
}

impl Session {
    /// Whether `address` is one of the UE's.
    pub fn owns(&self, address: IpAddr) -> bool {
        self.prefixes.iter().any(|prefix| prefix.contains(&address))
    }
}
