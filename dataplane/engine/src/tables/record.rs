//! The immutable record that an update of a session swaps.
//!
//! A [`SessionRecord`] is one cache line of what differs between subscribers: addresses, tunnel
//! ids, rates, filters' ports and the places of their state. It points to the shared rules.

use std::sync::Arc;

use ipnet::IpNet;
use pipeline_spec::{SessionId, TunnelFormat};
use smallvec::SmallVec;

use super::path::PathId;
use super::rule::{Action, Rule, RuleSet};
use crate::wire::ip::{self, Header};

pub const INLINE_OPERANDS: usize = 5;

/// A position among a record's operands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Operand(pub u16);

impl Operand {
    // The last rule, which is the default bearer's, has these at fixed positions.
    pub const HOME_RATE: Self = Self(0);
    pub const HOME_PATH: Self = Self(1);
    pub const HOME_TUNNEL_ID: Self = Self(2);
}

#[derive(Default)]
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
    pub overflow: Option<Box<Overflow>>,
}

/// What does not fit in the record's cache line. One more line holds a dedicated bearer.
#[repr(align(64))]
pub struct Overflow {
    pub operands: SmallVec<[u32; 10]>,
    pub prefixes: Box<[IpNet]>,
}

const _: () = assert!(size_of::<SessionRecord>() == 64 && size_of::<Overflow>() == 64);

impl SessionRecord {
    #[inline(always)]
    pub fn operand(&self, Operand(position): Operand) -> u32 {
        let position = usize::from(position);
        let beyond = || {
            self.overflow
                .as_ref()?
                .operands
                .get(position - INLINE_OPERANDS)
        };
        self.operands
            .get(position)
            .or_else(beyond)
            .map_or(0, |&value| value)
    }

    /// The bits in which an address differs from the first prefix of its family. The address is
    /// given as [`Header::prefix_word`] has it.
    #[inline(always)]
    pub fn distance<H: Header>(&self, address: u64) -> u64 {
        address ^ if H::V6 { self.v6 } else { self.v4.into() }
    }

    /// Whether `address` is in the session's prefixes.
    #[inline(always)]
    pub fn owns<H: Header>(&self, address: u128) -> bool {
        let is_in_first = |length: u8| {
            let host_bits = if H::V6 { 64 } else { 32 } - u32::from(length);
            (self.distance::<H>(H::prefix_word(address))).unbounded_shr(host_bits) == 0
        };
        self.rule_set.prefix_lengths[usize::from(H::V6)].is_some_and(is_in_first)
            || self.owns_in_overflow(H::V6, address)
    }

    #[cold]
    #[inline(never)]
    fn owns_in_overflow(&self, v6: bool, address: u128) -> bool {
        let mut prefixes = self.overflow.iter().flat_map(|overflow| &overflow.prefixes);
        prefixes.any(|prefix| prefix.contains(&ip::address(v6, address)))
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let firsts = [
            ip::address(false, self.v4.into()),
            ip::address(true, u128::from(self.v6) << 64),
        ];
        let firsts = (firsts.into_iter().zip(self.rule_set.prefix_lengths))
            .filter_map(|(address, length)| Some(IpNet::new_assert(address, length?)));
        let others = self.overflow.iter().flat_map(|overflow| &overflow.prefixes);
        firsts.chain(others.copied())
    }

    /// The rules that send into a tunnel, each with the tunnel's format and path.
    pub fn tunnels(&self) -> impl Iterator<Item = (&Rule, TunnelFormat, PathId)> {
        (self.rule_set.rules.iter()).filter_map(|rule| match rule.action {
            Action::Tunnel(format) => Some((rule, format, PathId(self.operand(rule.tunnel.path)))),
            _ => None,
        })
    }

    /// The path and TEID of each GTP-U tunnel that is sent into.
    pub fn remote_teids(&self) -> impl Iterator<Item = (PathId, u32)> {
        let gtpu =
            (self.tunnels()).filter(|(_, format, _)| matches!(format, TunnelFormat::Gtpu { .. }));
        gtpu.map(|(rule, _, path)| (path, self.operand(rule.tunnel.id)))
    }
}
