//! The rules of a session's entry, without the values that differ between subscribers.
//!
//! Tunnel ids, rates, filters' ports and the places of state are [`Operand`]s, which each
//! session's record fills in. So all subscribers whose rules have the same structure share one
//! [`RuleSet`], and it stays in the cache.

use pipeline_spec::{Check, InstanceId, Marking, NextHop, RuleId, TableId, TunnelFormat};

use super::directory::IngressKey;
use super::filter::Filter;
use super::record::Operand;
use crate::wire::tunnel::Template;

/// The loops of the stages that a rule's packets go through, as bits of a byte.
pub mod needs {
    /// The rule is yet to be chosen.
    pub const CHOICE: u8 = 1;
    pub const POLICY: u8 = 1 << 1;
    /// The packet follows the routes.
    pub const ROUTE: u8 = 1 << 2;
    pub const TUNNEL: u8 = 1 << 3;
    /// The rule has one meter, which no other rule has, at the home place of the entry's state.
    pub const HOME_METER: u8 = 1 << 4;
    /// The rule has other meters than that, or a guarantee.
    pub const METERS: u8 = 1 << 5;
    /// The rule has one counter, at the home place of the entry's state.
    pub const HOME_COUNTER: u8 = 1 << 6;
    /// The packet's headers are written field by field, not from a template.
    pub const FIELDS: u8 = 1 << 7;
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct RuleSet {
    /// The ingress key and the owning worker, packed so that one comparison checks both.
    pub ingress_and_owner: u32,
    pub instance: InstanceId,
    /// What the only rule needs if it takes every packet, else [`needs::CHOICE`].
    pub needs: u8,
    pub owner: u8,
    /// For IPv4 and IPv6: a packet's UE address is the session's if it differs from the record's
    /// first prefix by less than this. It is the largest number where no address is checked.
    pub spans: [u64; 2],
    pub rules: Box<[Rule]>,
    pub ingress: IngressKey,
    /// The lengths of the record's first IPv4 and IPv6 prefixes.
    pub prefix_lengths: [Option<u8>; 2],
    pub forward_solicitations: bool,
    pub drops_held: bool,
    /// The peer, for a tunnel without an identifier.
    pub from: u128,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub id: RuleId,
    /// Its position in the rule set.
    pub position: u16,
    pub needs: u8,
    pub qfi: Option<u8>,
    pub check: Check,
    pub filters: Box<[Filter]>,
    pub policy: Option<Policy>,
    pub guarantee: Option<Meter>,
    pub meters: Box<[Meter]>,
    pub counters: Box<[Place]>,
    /// The lines beside the entry's own that hold its state, to fetch them ahead.
    pub other_lines: Box<[Operand]>,
    pub marking: Marking,
    pub mtu: u16,
    pub relay: bool,
    pub removes_container: bool,
    pub action: Action,
    /// It means something only with [`Action::Tunnel`].
    pub tunnel: Tunnel,
}

impl Default for Rule {
    /// The rule of a packet that has no session. It routes, and neither meters nor counts.
    fn default() -> Self {
        Self {
            id: RuleId(0),
            position: 0,
            needs: 0,
            qfi: None,
            check: Check::Nothing,
            filters: Box::default(),
            policy: None,
            guarantee: None,
            meters: Box::default(),
            counters: Box::default(),
            other_lines: Box::default(),
            marking: Marking::default(),
            mtu: u16::MAX,
            relay: false,
            removes_container: false,
            action: Action::Route(None),
            tunnel: Tunnel::default(),
        }
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Policy {
    pub table: TableId,
    pub meters: Box<[Meter]>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Meter {
    /// The operand that holds the rate as a [`Cost`](crate::meter::Cost).
    pub rate: Operand,
    pub place: Place,
    pub aggregate: bool,
}

/// Where a piece of state is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    /// `None` is the entry's own line.
    pub line: Option<Operand>,
    pub word: u8,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// `None` follows the routes alone.
    Route(Option<Box<NextHop>>),
    /// The format's TEID or key is zero here. The real one is the operand [`Tunnel::id`].
    Tunnel(TunnelFormat),
    Buffer {
        notify: bool,
    },
    Punt,
    Drop,
}

#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub template: Template,
    /// The length of the outer headers, from IP on.
    pub overhead: u8,
    /// Names the loop that writes them: the template's kind, above a bit for an outer IPv6 header.
    pub format: u8,
    /// The outer traffic class is the inner one's bits in the first, with those in the second.
    pub class_bits: [u8; 2],
    pub path: Operand,
    pub id: Operand,
    pub sequence: Option<Place>,
}

impl Tunnel {
    /// The outer traffic class for an inner one.
    #[inline(always)]
    pub fn class_of(&self, inner: u8) -> u8 {
        inner & self.class_bits[0] | self.class_bits[1]
    }
}
