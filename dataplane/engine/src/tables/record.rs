//! What an entry does with its packets: the immutable record that an update swaps.
//!
//! A [`SessionRecord`] is one cache line of what differs between subscribers: addresses, tunnel ids and
//! the places of their state. The rules are in a [`RuleSet`], which all subscribers with the same
//! profile share, and which therefore stays in the cache.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use pipeline_spec::{
    Check, InstanceId, Marking, NextHop, RuleId, SessionId, TableId, TunnelFormat,
};

use super::directory::{Course, IngressKey, Kind, Seal};
use super::filter::Filter;
use super::path::PathId;
use crate::meter::Bucket;
use crate::wire::ip::Header;

pub const INLINE_OPERANDS: usize = 5;

#[repr(C, align(64))]
pub struct SessionRecord {
    pub rule_set: Arc<RuleSet>,
    /// The TEID or GRE key that is received.
    pub id: u32,
    /// The first IPv4 prefix, and the top half of the first IPv6 prefix of at most 64 bits.
    pub v4: u32,
    pub v6: u64,
    /// Zero unless a rule buffers. It stays the same across updates while the same rules do.
    pub idle_period: u32,
    pub operands: [u32; INLINE_OPERANDS],
    pub session: SessionId,
    pub more: Option<Box<More>>,
}

const _: () = assert!(size_of::<SessionRecord>() == 64);

/// What does not fit in the line.
pub struct More {
    pub prefixes: Box<[IpNet]>,
    pub operands: Box<[u32]>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct RuleSet {
    pub ingress: IngressKey,
    /// Of its ingress key, its owner and its course.
    pub seal: Seal,
    /// The peer, for a tunnel without an identifier.
    pub from: u128,
    pub owner: u8,
    pub instance: InstanceId,
    /// The masks of [`SessionRecord::v4`] and [`SessionRecord::v6`].
    pub v4_mask: Option<u32>,
    pub v6_mask: Option<u64>,
    pub forward_solicitations: bool,
    pub drops_held: bool,
    /// Some rule has filters.
    pub filters: bool,
    pub rules: Box<[Rule]>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    pub id: RuleId,
    pub qfi: Option<u8>,
    pub check: Check,
    pub filters: Box<[Filter]>,
    pub policy: Option<Policy>,
    pub guarantee: Option<Meter>,
    pub meters: Box<[Meter]>,
    pub counters: Box<[Place]>,
    pub marking: Marking,
    pub mtu: u16,
    pub relay: bool,
    /// It has neither a QFI nor filters.
    pub is_open: bool,
    /// It has nothing but meters and counters, and routes or tunnels without sequence numbers.
    pub is_usual: bool,
    /// Its meter's, if it has one meter and one counter, each at home in the entry's own line.
    pub home_bucket: Option<Bucket>,
    pub removes_container: bool,
    pub action: Action,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Policy {
    pub table: TableId,
    pub meters: Box<[Meter]>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Meter {
    pub bucket: Bucket,
    pub place: Place,
    pub aggregate: bool,
}

/// A position among a record's operands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Operand(pub u16);

/// Where a piece of state is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    /// `None` is the entry's own line.
    pub line: Option<Operand>,
    pub word: u8,
}

#[derive(Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Action {
    /// `None` follows the routes alone.
    Route(Option<Box<NextHop>>),
    Tunnel(Tunnel),
    Buffer {
        notify: bool,
    },
    Punt,
    Drop,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub path: Operand,
    /// Its TEID or key is zero here; the real one is the operand `id`.
    pub format: TunnelFormat,
    pub id: Operand,
    pub sequence: Option<Place>,
    /// Of what lies between the outer IP header and the user's packet.
    pub header_length: u8,
    /// The outer traffic class is the inner one's bits in the first, with those in the second.
    pub class_bits: [u8; 2],
}

impl Tunnel {
    /// The outer traffic class for an inner one.
    #[inline(always)]
    pub fn class_of(&self, inner: u8) -> u8 {
        inner & self.class_bits[0] | self.class_bits[1]
    }
}

impl Rule {
    /// That of a rule set whose first rule this is.
    pub fn course(&self, ingress: IngressKey) -> Course {
        if !(self.is_open && self.is_usual && self.home_bucket.is_some()) {
            return Course::Other;
        }
        let is_plain = ingress.is(Kind::Plain);
        match (&self.action, self.check) {
            (Action::Tunnel(tunnel), Check::Nothing)
                if is_plain && (tunnel.path, tunnel.id) == (Operand(0), Operand(1)) =>
            {
                Course::IntoTunnel
            }
            (Action::Route(_), Check::Source)
                if !is_plain && (ingress.has_id() || ingress.is_by_source()) =>
            {
                Course::OutOfTunnel
            }
            _ => Course::Other,
        }
    }
}

impl SessionRecord {
    #[inline(always)]
    pub fn operand(&self, Operand(position): Operand) -> u32 {
        match self.operands.get(usize::from(position)) {
            Some(&value) => value,
            None => self.far_operand(position),
        }
    }

    #[cold]
    #[inline(never)]
    fn far_operand(&self, position: u16) -> u32 {
        let far = |more: &More| more.operands[usize::from(position) - INLINE_OPERANDS];
        self.more.as_deref().map_or(0, far)
    }

    /// Whether `address` is in the session's prefixes.
    #[inline(always)]
    pub fn owns<H: Header>(&self, address: u128) -> bool {
        let inline = if H::V6 {
            self.rule_set
                .v6_mask
                .is_some_and(|mask| (address >> 64) as u64 & mask == self.v6)
        } else {
            self.rule_set
                .v4_mask
                .is_some_and(|mask| address as u32 & mask == self.v4)
        };
        inline || self.owns_far(H::V6, address)
    }

    #[cold]
    #[inline(never)]
    fn owns_far(&self, v6: bool, address: u128) -> bool {
        let address = crate::wire::ip::address(v6, address);
        let mut prefixes = self.more.iter().flat_map(|more| &more.prefixes);
        prefixes.any(|prefix| prefix.contains(&address))
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let (v4, v6) = (
            Ipv4Addr::from_bits(self.v4),
            Ipv6Addr::from_bits(u128::from(self.v6) << 64),
        );
        let v4 = self
            .rule_set
            .v4_mask
            .map(|mask| Ipv4Net::new_assert(v4, mask.count_ones() as u8).into());
        let v6 = self
            .rule_set
            .v6_mask
            .map(|mask| Ipv6Net::new_assert(v6, mask.count_ones() as u8).into());
        let more = self
            .more
            .iter()
            .flat_map(|more| more.prefixes.iter().copied());
        v4.into_iter().chain(v6).chain(more)
    }

    /// The rules that send into a tunnel, each with the tunnel and its path.
    pub fn tunnels(&self) -> impl Iterator<Item = (&Rule, &Tunnel, PathId)> {
        self.rule_set
            .rules
            .iter()
            .filter_map(|rule| match &rule.action {
                Action::Tunnel(tunnel) => Some((rule, tunnel, PathId(self.operand(tunnel.path)))),
                _ => None,
            })
    }

    /// The path and TEID of each GTP-U tunnel that is sent into.
    pub fn remote_teids(&self) -> impl Iterator<Item = (PathId, u32)> {
        let gtpu = self
            .tunnels()
            .filter(|(_, tunnel, _)| matches!(tunnel.format, TunnelFormat::Gtpu { .. }));
        gtpu.map(|(_, tunnel, path)| (path, self.operand(tunnel.id)))
    }
}
