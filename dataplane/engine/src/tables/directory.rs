//! Finding a packet's entry: by tunnel id, or by the longest prefix of a UE address.

use std::net::IpAddr;

use ipnet::IpNet;
use pipeline_spec::{Check, InstanceId, Role};

use super::View;
use super::arena::Arena;
use super::endpoints::Endpoint;
use super::index::{Hash, Index, Slots, fold};
use super::lengths::{LengthRows, Lengths};
use super::record::SessionRecord;
use super::rule::Place;
use super::state::SessionState;
use crate::tally::Tally;
use crate::wire::ip::{self, Header};

pub const LINES: usize = 1 << 26;

pub struct Directory {
    pub by_id: Index,
    pub by_prefix: Index,
    /// Finds entries by a peer and the TEID that is sent to it, as an Error Indication names them.
    pub by_remote: Index,
    pub lines: Arena<SessionState>,
    pub lengths: LengthRows,
}

impl Directory {
    pub fn new() -> Self {
        Self {
            by_id: Index::new(),
            by_prefix: Index::new(),
            by_remote: Index::new(),
            lines: Arena::new(),
            lengths: LengthRows::new(),
        }
    }

    #[inline(always)]
    pub fn lengths(&self, group: usize) -> Lengths<'_> {
        self.lengths.of(group)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain,
    KeylessGre,
    IpInIp,
    Udp,
    Gtpu,
    Gre,
}

/// How a packet came: plain within an instance, or in some kind of tunnel to one of the node's
/// addresses. Where there is no tunnel id, it also says which of the packet's addresses is a UE's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct IngressKey(u32);

impl IngressKey {
    const KIND: u32 = 7;
    const BY_SOURCE: u32 = 8;

    #[inline(always)]
    pub fn plain(instance: InstanceId, side: Check) -> Self {
        Self(u32::from(instance.0) << 16).facing(side)
    }

    #[inline(always)]
    pub fn tunnel(kind: Kind, endpoint: Endpoint) -> Self {
        Self(u32::from(endpoint.0) << 16 | kind as u32)
    }

    #[inline(always)]
    pub fn facing(self, side: Check) -> Self {
        Self(
            self.0 & !Self::BY_SOURCE
                | if side == Check::Source {
                    Self::BY_SOURCE
                } else {
                    0
                },
        )
    }

    /// The side that is tried first: most plain packets at an anchor are for a UE, and most
    /// tunnelled ones are from a UE.
    #[inline(always)]
    pub fn facing_ue(self, role: Role) -> Self {
        let by_source = self.is(Kind::Plain) == (role == Role::Access);
        self.facing(if by_source {
            Check::Source
        } else {
            Check::Destination
        })
    }

    pub fn opposite(self) -> Self {
        Self(self.0 ^ Self::BY_SOURCE)
    }

    #[inline(always)]
    pub fn is(self, kind: Kind) -> bool {
        self.0 & Self::KIND == kind as u32
    }

    #[inline(always)]
    pub fn has_id(self) -> bool {
        self.0 & Kind::Gtpu as u32 != 0
    }

    #[inline(always)]
    pub fn is_by_source(self) -> bool {
        self.0 & Self::BY_SOURCE != 0
    }

    /// The address of `header` that is a UE's.
    #[inline(always)]
    pub fn ue_address<H: Header>(self, header: &H) -> u128 {
        if self.is_by_source() {
            header.source()
        } else {
            header.destination()
        }
    }

    #[inline(always)]
    pub fn hash_id(self, id: u32) -> Hash {
        Hash::of(u64::from(self.0) << 32 | u64::from(id))
    }

    /// Ingress key and owning worker, packed so that one comparison checks both.
    #[inline(always)]
    pub fn with_owner(self, owner: u8) -> u32 {
        self.0 | u32::from(owner) << 8
    }

    /// The index hash of a UE prefix. `from` is the tunnel's sender, or zero for plain packets.
    #[inline(always)]
    pub fn hash_prefix(self, from: u128, v6: bool, address: u128, length: u8) -> Hash {
        let prefix = if v6 && length <= 64 {
            (address >> 64) as u64 & !u64::MAX.unbounded_shr(length.into())
        } else if v6 {
            fold(address & !u128::MAX.unbounded_shr(length.into()))
        } else {
            address as u64 & (0xffff_ffff_0000_0000_u64 >> (length & 63))
        };
        let scope = u64::from(self.0 | u32::from(length) << 8 | u32::from(v6) << 4) << 32;
        Hash::of(
            scope
                ^ prefix
                ^ if from == 0 {
                    0
                } else {
                    fold(from).rotate_left(17)
                },
        )
    }

    /// The group of prefix lengths that `address` is looked up with.
    #[inline(always)]
    pub fn group(self, v6: bool, address: u128) -> usize {
        let top = if v6 {
            ((address >> 104) as u32).wrapping_mul(0x9e37_79b9) >> 24
        } else {
            address as u32 >> 24
        };
        let by_source = usize::from(self.is_by_source());
        (usize::from(!self.is(Kind::Plain)) << 2 | by_source << 1 | usize::from(v6)) << 8
            | top as usize
    }

    /// Every group that an address in `prefix` may be looked up with.
    pub fn groups(self, prefix: IpNet) -> std::ops::RangeInclusive<usize> {
        let v6 = prefix.addr().is_ipv6();
        let [first, last] =
            [prefix.network(), prefix.broadcast()].map(|end| self.group(v6, ip::bits(end)));
        if v6 && prefix.prefix_len() < 24 {
            first & !0xff..=first | 0xff
        } else {
            first..=last
        }
    }
}

pub fn hash_remote(peer: IpAddr, teid: u32) -> Hash {
    Hash::of(fold(ip::bits(peer)) << 32 | u64::from(teid))
}

/// What an index entry leads to. It names the owner, so that other workers can hand a packet over
/// without touching the entry's line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IndexValue(pub u32);

impl IndexValue {
    pub fn new(owner: u8, line: u32) -> Self {
        Self(u32::from(owner) * LINES as u32 + line)
    }

    #[inline(always)]
    pub fn owner(self) -> usize {
        self.0 as usize / LINES
    }

    #[inline(always)]
    pub fn line(self) -> u32 {
        self.0 % LINES as u32
    }
}

/// An entry with the record that one packet sees.
#[derive(Clone, Copy)]
pub struct SessionRef<'a> {
    pub position: u32,
    pub state: &'a SessionState,
    pub record: &'a SessionRecord,
}

impl<'a> View<'a> {
    #[inline(always)]
    pub fn entry(&self, position: u32) -> Option<SessionRef<'a>> {
        let line = self.tables.directory.lines.get(position)?;
        Some(SessionRef {
            position,
            state: line,
            record: line.record.load(self.guard)?,
        })
    }

    /// The line that holds the state at `place`.
    #[inline(always)]
    pub fn line(&self, entry: SessionRef<'a>, place: Place) -> &'a SessionState {
        let other = |line| self.tables.directory.lines.get(entry.record.operand(line));
        place.line.and_then(other).unwrap_or(entry.state)
    }

    #[inline(always)]
    pub fn word(&self, entry: SessionRef<'a>, place: Place) -> &'a Tally {
        &self.line(entry, place).words[usize::from(place.word)]
    }

    #[inline]
    fn entries(&self, slots: &'a Slots, hash: Hash) -> impl Iterator<Item = SessionRef<'a>> {
        slots
            .candidates(hash)
            .filter_map(|value| self.entry(IndexValue(value).line()))
    }

    pub fn find_by_id(&self, ingress: IngressKey, id: u32) -> Option<SessionRef<'a>> {
        let mut entries = self.entries(self.by_id, ingress.hash_id(id));
        entries.find(|entry| entry.record.rule_set.ingress == ingress && entry.record.id == id)
    }

    #[inline]
    fn behind(
        &self,
        ingress: IngressKey,
        from: u128,
        hash: Hash,
    ) -> impl Iterator<Item = SessionRef<'a>> {
        let entries = self.entries(self.by_prefix, hash);
        entries.filter(move |entry| {
            entry.record.rule_set.ingress == ingress && entry.record.rule_set.from == from
        })
    }

    /// The entry with the longest prefix that holds `address`.
    #[inline]
    pub fn find_by_address<H: Header>(
        &self,
        ingress: IngressKey,
        from: u128,
        address: u128,
    ) -> Option<SessionRef<'a>> {
        self.tables
            .directory
            .lengths(ingress.group(H::V6, address))
            .iter()
            .find_map(|length| {
                let mut entries = self.behind(
                    ingress,
                    from,
                    ingress.hash_prefix(from, H::V6, address, length),
                );
                // The entry may be left over from a prefix that the session has since given up.
                let has_prefix = |prefix: IpNet| {
                    prefix.prefix_len() == length && prefix.contains(&H::address(address))
                };
                entries.find(|entry| entry.record.prefixes().any(has_prefix))
            })
    }

    pub fn find_by_prefix(
        &self,
        ingress: IngressKey,
        from: u128,
        prefix: IpNet,
    ) -> Option<SessionRef<'a>> {
        let address = prefix.network();
        let hash = ingress.hash_prefix(
            from,
            address.is_ipv6(),
            ip::bits(address),
            prefix.prefix_len(),
        );
        self.behind(ingress, from, hash)
            .find(|entry| entry.record.prefixes().any(|own| own == prefix.trunc()))
    }

    /// The entries that send to `teid` at `peer`.
    pub fn find_by_remote(&self, peer: IpAddr, teid: u32) -> impl Iterator<Item = SessionRef<'a>> {
        let slots = self.tables.directory.by_remote.slots(self.guard);
        self.entries(slots, hash_remote(peer, teid))
            .filter(move |entry| {
                let mut remotes = entry.record.remote_teids();
                remotes.any(|(path, own)| {
                    own == teid
                        && self
                            .path(path)
                            .is_some_and(|path| path.key.destination == peer)
                })
            })
    }
}
