//! Parsing a frame's outermost IP header, and keying a packet that is in no tunnel.
//!
//! The parser is written once, and compiled for several scopes. The compiler keeps a small loop's
//! values in registers, so plain packets, GTP-U and other tunnels each have one that knows only
//! regular headers. What none takes is an exception, which the complete parser handles out of line.

use pipeline_spec::{Check, DropReason, Role};

use super::Carried;
use crate::job::{Flags, HostTask, PacketMeta, Verdict};
use crate::tables::View;
use crate::tables::directory::IngressKey;
use crate::tables::endpoints::Endpoints;
use crate::tables::index::SlotsRef;
use crate::tables::lengths::LengthRows;
use crate::tables::network::Network;
use crate::wire::ip::{self, Header, Upper, by_family};
use crate::wire::ipv6::Ipv6;
use crate::wire::{icmp, steering, transport};
use crate::worker::mask::{Mask, rarely};
use crate::worker::slices;
use crate::worker::vector::{Current, Vector, by_families, each, parsed};
use crate::{ChecksumStatus, Checksums, Packet};

// The scopes.
const PLAIN: u8 = 0;
pub const GTPU: u8 = 1;
const OTHER_TUNNELS: u8 = 2;
pub const COMPLETE: u8 = 3;

/// The bits of [`parsed`] for a packet that has its key.
pub type Parsed = Result<u8, Verdict>;

/// What parsing needs of the tables, gathered once for a burst.
pub struct Parser<'a, const SCOPE: u8> {
    endpoints: &'a Endpoints,
    lengths: &'a LengthRows,
    /// `None` while every address of the node is in every routing instance.
    homes: Option<&'a Network>,
    by_prefix: SlotsRef<'a>,
    pub by_id: SlotsRef<'a>,
    pub role: Role,
    pub verifies_udp: bool,
}

/// Parses the IP packets that the frames carry, and marks those that get a key.
#[inline]
pub fn ip_headers<P: Packet>(vector: &mut Vector<'_, P>, carried: Carried) {
    let mask = carried.ip & vector.live;
    let exceptions = by_families!(carried.v6, mask, |H, own| regular::<H, P>(vector, own));
    if exceptions != 0 {
        complete(vector, exceptions, carried.v6);
    }
    vector.keyed |= mask & vector.live;
    // The filter stage may have read the flows of the outer headers.
    vector.flows.known &= !vector.parsed.having(parsed::TUNNELLED, vector.flows.known);
}

/// Returns the packets that no small loop has taken.
#[inline(always)]
fn regular<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mut mask: Mask) -> Mask {
    // A port tends to carry one kind of packet, so the first says which loop to try first.
    let at = mask.trailing_zeros() as usize;
    let bytes = (vector.packets[at].bytes()).get(vector.slots[at].meta.ip.start()..);
    let endpoints = &vector.cx.view.tables.links.endpoints;
    let first = match bytes.and_then(|bytes| H::view(bytes).ok()) {
        Some(header) if endpoints.get(H::V6, header.destination()).is_none() => PLAIN,
        Some(header) if header.protocol() == ip::UDP => GTPU,
        _ => OTHER_TUNNELS,
    };
    for scope in first..first + COMPLETE {
        mask = match scope % COMPLETE {
            _ if mask == 0 => break,
            PLAIN => in_scope::<H, P, PLAIN>(vector, mask),
            GTPU => in_scope::<H, P, GTPU>(vector, mask),
            _ => in_scope::<H, P, OTHER_TUNNELS>(vector, mask),
        };
    }
    mask
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn in_scope<H: Header, P: Packet, const SCOPE: u8>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let parser = Parser::<SCOPE>::new(&vector.cx.view);
    each!(vector, mask, |at, packet, slot| {
        vector.parsed.0[at] = parser.outermost::<H>(packet, &mut slot.meta).ok()?;
        Some(())
    })
}

#[inline(never)]
fn complete<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask, v6: Mask) {
    let parser = Parser::<COMPLETE>::new(&vector.cx.view);
    vector.try_each(mask, |current| {
        let (packet, meta, v6) = (
            &*current.packet,
            &mut current.slot.meta,
            v6 >> current.at & 1 != 0,
        );
        *current.parsed = match by_family!(v6, |H| parser.outermost::<H>(packet, meta)) {
            Err(Verdict::FilterAgain) => return next_segment(current),
            bits => bits? | parsed::IRREGULAR,
        };
        Ok(())
    });
}

/// The End behaviour of RFC 8986 §4.1.
fn next_segment<P: Packet>(current: Current<'_, '_, P>) -> Result<(), Verdict> {
    let meta = &mut current.slot.meta;
    meta.count_pass()?;
    let bytes = meta.ip.of_mut(current.packet.bytes_mut())?;
    slices::select_by_destination::<Ipv6>(current.cx, bytes, meta);
    let routing = Ipv6::view(bytes)?.upper(bytes)?.routing;
    steering::next_segment(bytes, routing.ok_or(DropReason::BadSegmentHeader)?.into())?;
    meta.flags |= Flags::UNWRAPPED;
    Err(Verdict::FilterAgain)
}

impl<'a, const SCOPE: u8> Parser<'a, SCOPE> {
    #[inline(always)]
    fn new(view: &View<'a>) -> Self {
        Self {
            endpoints: &view.tables.links.endpoints,
            lengths: &view.tables.directory.lengths,
            homes: Some(view.network).filter(|network| !network.homes.is_empty()),
            by_prefix: view.by_prefix.by_value(),
            by_id: view.by_id.by_value(),
            role: view.tables.role,
            verifies_udp: view.tables.settings.verify_udp_checksum,
        }
    }

    /// Leaves the packet to another scope unless `is_regular`. A small loop discards every verdict,
    /// so the compiler leaves out of it whatever handles the other case.
    #[inline(always)]
    pub fn expect(&self, is_regular: bool) -> Result<(), Verdict> {
        if SCOPE != COMPLETE && !is_regular {
            rarely();
            return Err(Verdict::Ip);
        }
        Ok(())
    }

    /// What the device found, if that is about the headers that are being parsed.
    #[inline(always)]
    pub fn checksums(&self, packet: &impl Packet, meta: &PacketMeta) -> Checksums {
        match meta.flags.contains(Flags::UNWRAPPED) {
            true => Checksums::default(),
            false => packet.checksums(),
        }
    }

    /// Checks the packet that `bytes` start with, and returns its length.
    #[inline(always)]
    pub fn validate<H: Header>(
        &self,
        bytes: &[u8],
        verifies_checksum: bool,
    ) -> Result<usize, Verdict> {
        if SCOPE == COMPLETE {
            return Ok(H::validate(bytes, verifies_checksum)?);
        }
        let length = H::regular_length(bytes);
        self.expect(length.is_some()).and(length.ok_or(Verdict::Ip))
    }

    #[inline(always)]
    fn outermost<H: Header>(&self, packet: &impl Packet, meta: &mut PacketMeta) -> Parsed {
        let bytes = (packet.bytes().get(meta.ip.start()..)).ok_or(DropReason::Truncated)?;
        let header = H::view(bytes)?;
        let endpoint = self.endpoints.get(H::V6, header.destination());
        self.expect(endpoint.is_none() == (SCOPE == PLAIN))?;
        let is_checked =
            SCOPE == COMPLETE && self.checksums(packet, meta).ip == ChecksumStatus::Good;
        let length = self.validate::<H>(bytes, !is_checked)?;
        if SCOPE == COMPLETE {
            (meta.ip.length, meta.ip.v6) = (length as u16, H::V6);
            if is_discovery(header, &bytes[..length]) {
                return Err(Verdict::Host(HostTask::Icmp));
            }
        }
        if let Some(endpoint) = endpoint.filter(|_| SCOPE != PLAIN) {
            if self
                .homes
                .is_none_or(|network| network.is_in(endpoint, meta.instance))
            {
                return self.tunnel(packet, (header, &bytes[..length]), endpoint, meta);
            }
            self.expect(false)?;
        }
        if H::is_martian(header.destination()) || H::is_martian(header.source()) {
            return Err(DropReason::Martian.into());
        }
        let ingress = IngressKey::plain(meta.instance, Check::Nothing).facing_ue(self.role);
        let bits = irregularity(header, bytes) | self.key_by_address(ingress, 0, header, meta);
        (meta.ip.length, meta.ip.v6) = (length as u16, H::V6);
        Ok(bits)
    }

    /// Keys a packet by its UE's address, and starts to fetch the index entry.
    #[inline(always)]
    pub fn key_by_address<H: Header>(
        &self,
        ingress: IngressKey,
        from: u128,
        header: &H,
        meta: &mut PacketMeta,
    ) -> u8 {
        let address = ingress.ue_address(header);
        let longest = self.lengths.of(ingress.group(H::V6, address)).longest();
        (meta.ingress, meta.ue) = (ingress, H::prefix_word(address));
        let Some(length) = longest else {
            rarely();
            return 0;
        };
        meta.hash = ingress.hash_prefix(from, H::V6, address, length);
        self.by_prefix.prefetch(meta.hash);
        parsed::BY_PREFIX
    }
}

/// The bits of [`parsed`] that the user's packet decides. `bytes` start with its `header`.
#[inline(always)]
pub fn irregularity<H: Header>(header: &H, bytes: &[u8]) -> u8 {
    let family = u8::from(H::V6) * parsed::V6;
    if header.ttl() <= 1 || transport::is_syn(&Upper::at(header.protocol(), H::LEN), bytes) {
        rarely();
        return family | parsed::IRREGULAR;
    }
    family
}

/// Whether a valid packet is neighbour discovery, which is for the node wherever it is addressed.
pub fn is_discovery<H: Header>(header: &H, bytes: &[u8]) -> bool {
    let is_of_kind = |upper| icmp::kind::<H>(&upper, bytes).is_some_and(icmp::is_discovery);
    H::V6 && header.ttl() == u8::MAX && header.upper(bytes).is_ok_and(is_of_kind)
}
