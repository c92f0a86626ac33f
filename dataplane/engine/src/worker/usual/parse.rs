//! Parsing the usual frame as far as the key of its session.
//!
//! A burst goes through one small loop for each kind of header, since the compiler keeps a small
//! loop's values in registers. A word with a bit for each packet says which ones a loop is for.

use pipeline_spec::{Check, InstanceId, InterfaceId, Role, SliceId};

use super::{Family, Glance, rarely, require};
use crate::Packet;
use crate::selectors::Selectors;
use crate::tables::View;
use crate::tables::directory::{Directory, IngressKey};
use crate::tables::endpoints::{Endpoint, Endpoints};
use crate::tables::index::Slots;
use crate::tables::links::Port;
use crate::tables::network::Network;
use crate::tables::slices::Selection;
use crate::wire::ip::{self, Header, Upper, by_family};
use crate::wire::{array, ethernet, ipv4::Ipv4, ipv6::Ipv6, transport};

/// What is known of a frame before its IP header is read.
#[derive(Clone, Copy)]
pub(in crate::worker) struct Arrival {
    pub interface: InterfaceId,
    pub instance: InstanceId,
    pub slice: SliceId,
}

/// What parsing needs of the tables, gathered once for a burst.
pub(in crate::worker) struct Parser<'a> {
    endpoints: &'a Endpoints,
    directory: &'a Directory,
    pub(super) network: &'a Network,
    pub(super) by_id: &'a Slots,
    by_prefix: &'a Slots,
    selectors: Option<&'a Selectors>,
    pub(super) role: Role,
    promiscuous: bool,
    pub(super) verify_udp_checksum: bool,
}

impl<'a> Parser<'a> {
    #[inline]
    pub fn new(view: &View<'a>) -> Self {
        let (tables, slices) = (view.tables, view.slices);
        Self {
            endpoints: &tables.links.endpoints,
            directory: &tables.directory,
            network: view.network,
            by_id: view.by_id,
            by_prefix: view.by_prefix,
            selectors: (slices.selection == Selection::Destination).then_some(&slices.selectors),
            role: tables.role,
            promiscuous: tables.promiscuous,
            verify_udp_checksum: tables.settings.verify_udp_checksum,
        }
    }

    /// Parses frames that nothing has seen yet. Says whether all are usual.
    #[inline]
    pub fn parse_fresh<P: Packet>(
        &self,
        port: &Port,
        packets: &[P],
        glances: &mut [Glance],
    ) -> bool {
        let mut left = u64::MAX.unbounded_shr(64 - packets.len() as u32);
        if let Some(interface) = port.untagged {
            let blank = self.blank(self.arrival(interface));
            left = self.untagged::<P, Ipv4>(port, &blank, packets, glances, left);
            if left != 0 {
                left = self.untagged::<P, Ipv6>(port, &blank, packets, glances, left);
            }
        }
        if self.selectors.is_some() {
            let usual = (packets.iter().zip(glances.iter_mut())).enumerate();
            for (_, (packet, glance)) in usual.filter(|(at, _)| left >> at & 1 == 0) {
                self.select(packet, ethernet::LEN, glance);
            }
        }
        sift(left, packets, glances, |packet, glance| {
            let parsed = self.tagged(port, packet, glance);
            glance.family = parsed.and(glance.family);
            parsed
        }) == 0
    }

    /// Takes those of the `wanted` packets whose outermost header is an `H`, and returns the rest.
    #[inline(always)]
    fn untagged<P: Packet, H: Header>(
        &self,
        port: &Port,
        blank: &Glance,
        packets: &[P],
        glances: &mut [Glance],
        wanted: u64,
    ) -> u64 {
        // A port tends to carry one of the two kinds, so the first packet says which to try first.
        let first = packets.get(wanted.trailing_zeros() as usize);
        let header = first.and_then(|first| H::view(first.bytes().get(ethernet::LEN..)?).ok());
        let is_tunnel = header.is_some_and(|header| self.endpoint(header).is_some());
        let mut left = wanted;
        for in_tunnels in [is_tunnel, !is_tunnel] {
            left = match in_tunnels {
                _ if left == 0 => break,
                true => frames::<P, H, true>(self, port, blank, packets, glances, left),
                false => frames::<P, H, false>(self, port, blank, packets, glances, left),
            };
        }
        left
    }

    /// Parses a frame whose MAC and VLAN have been checked.
    #[inline(never)]
    pub fn parse(&self, packet: &impl Packet, arrival: Arrival, glance: &mut Glance) -> Option<()> {
        let frame = ethernet::parse(packet.bytes()).ok()?;
        require(matches!(frame.ether_type, ethernet::IPV4 | ethernet::IPV6))?;
        let (start, bytes) = (frame.payload, packet.bytes().get(frame.payload..)?);
        *glance = self.blank(arrival);
        by_family!(frame.ether_type == ethernet::IPV6, |H| {
            match self.endpoint(H::view(bytes).ok()?) {
                Some(endpoint) => self.tunnel::<H>(packet, bytes, start, endpoint, glance)?,
                None => self.plain::<H>(bytes, start, glance.ingress, glance)?,
            }
        });
        if self.selectors.is_some() {
            self.select(packet, start, glance);
        }
        Some(())
    }

    #[inline(never)]
    fn tagged(&self, port: &Port, packet: &impl Packet, glance: &mut Glance) -> Option<()> {
        let frame = packet.bytes();
        let tags = ethernet::parse(frame).ok()?.tags;
        let (interface, is_ours) = (
            port.interface(ethernet::vlan_key(tags))?,
            self.mac_test(port),
        );
        require(Some(interface) != port.untagged && is_ours(frame))?;
        self.parse(packet, self.arrival(interface), glance)
    }

    /// Tells whether a frame is for the port's MAC.
    #[inline(always)]
    fn mac_test(&self, port: &Port) -> impl Fn(&[u8]) -> bool + use<> {
        let mac = port.mac.word();
        // The two bytes after the MAC are masked out.
        let mask = if self.promiscuous { 0 } else { u64::MAX >> 16 };
        move |frame| array(frame, 0).is_some_and(|to| (u64::from_le_bytes(to) ^ mac) & mask == 0)
    }

    #[inline]
    fn arrival(&self, interface: InterfaceId) -> Arrival {
        Arrival {
            interface,
            instance: self.network.binding(interface).instance,
            slice: SliceId::NONE,
        }
    }

    /// What holds for a plain packet, before its IP header is read.
    #[inline(always)]
    fn blank(&self, arrival: Arrival) -> Glance {
        Glance {
            ingress: IngressKey::plain(arrival.instance, Check::Nothing).usual(self.role),
            interface: arrival.interface,
            slice: arrival.slice,
            ..Glance::default()
        }
    }

    #[inline(always)]
    fn endpoint<H: Header>(&self, header: &H) -> Option<Endpoint> {
        self.endpoints.get(H::V6, header.destination())
    }

    /// `bytes` lie at `start` in the frame, and `glance` is blank and has this `ingress`.
    #[inline(always)]
    fn plain<H: Header>(
        &self,
        bytes: &[u8],
        start: usize,
        ingress: IngressKey,
        glance: &mut Glance,
    ) -> Option<()> {
        let header = whole::<H>(bytes)?;
        require(!H::is_martian(header.destination()))?;
        require(!H::is_martian(header.source()))?;
        user(header, bytes, start, glance)?;
        if !H::V6 {
            glance.id = ingress.ue_address(header) as u32;
        }
        self.key_by_address(ingress.known_plain(), 0, header, glance);
        Some(())
    }

    #[inline(always)]
    pub(super) fn key_by_address<H: Header>(
        &self,
        ingress: IngressKey,
        from: u128,
        header: &H,
        glance: &mut Glance,
    ) {
        if let Some(hash) = self.directory.hash_longest(ingress, from, header) {
            glance.hash = Some(hash);
            self.by_prefix.prefetch(hash);
        }
    }

    /// Selects a slice by the outermost header, which lies at `start`, or else by the user's.
    #[inline(always)]
    fn select(&self, packet: &impl Packet, start: usize, glance: &mut Glance) -> Option<()> {
        let (selectors, interface) = (self.selectors?, glance.interface);
        let select = |start: usize| {
            let bytes = packet.bytes().get(start..)?;
            by_family!(bytes.first()? >> 4 == 6, |H| {
                let header = H::view(bytes).ok()?;
                let (destination, label) = (header.destination(), header.flow_label());
                selectors.select_destination(interface, H::V6, destination, label)
            })
        };
        let user = usize::from(glance.start);
        for start in [start, user]
            .into_iter()
            .take(1 + usize::from(user != start))
        {
            if glance.slice == SliceId::NONE {
                glance.slice = select(start).unwrap_or_default();
            }
        }
        Some(())
    }
}

/// Takes the untagged frames that are in tunnels, or those that are not. Returns the rest.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn frames<P: Packet, H: Header, const IN_TUNNELS: bool>(
    parser: &Parser<'_>,
    port: &Port,
    blank: &Glance,
    packets: &[P],
    glances: &mut [Glance],
    wanted: u64,
) -> u64 {
    let is_ours = parser.mac_test(port);
    sift(
        wanted,
        packets,
        glances,
        #[inline(always)]
        |packet, glance| {
            let frame = packet.bytes();
            require(frame.len() >= ethernet::LEN + H::LEN)?;
            require(frame[12..14] == H::ETHER_TYPE.to_be_bytes())?;
            require(is_ours(frame))?;
            *glance = *blank;
            let bytes = &frame[ethernet::LEN..];
            let endpoint = parser.endpoint(H::view(bytes).ok()?);
            if IN_TUNNELS {
                parser.tunnel::<H>(packet, bytes, ethernet::LEN, endpoint?, glance)
            } else {
                require(endpoint.is_none())?;
                parser.plain::<H>(bytes, ethernet::LEN, blank.ingress, glance)
            }
        },
    )
}

/// Runs `step` on the `wanted` packets, and returns those that it declined.
#[inline(always)]
fn sift<P>(
    mut wanted: u64,
    packets: &[P],
    glances: &mut [Glance],
    mut step: impl FnMut(&P, &mut Glance) -> Option<()>,
) -> u64 {
    let (glances, mut declined) = (&mut glances[..packets.len()], 0);
    // With no bit left, the position is past the longest burst.
    while let at = wanted.trailing_zeros() as usize
        && at < packets.len()
    {
        wanted &= wanted - 1;
        if step(&packets[at], &mut glances[at]).is_none() {
            rarely();
            declined |= 1 << at;
        }
    }
    declined
}

const _: () = assert!(crate::BURST <= u64::BITS as usize);

/// The header of a valid, usual packet.
#[inline(always)]
pub(super) fn whole<H: Header>(bytes: &[u8]) -> Option<&H> {
    let header = H::view(bytes).ok()?;
    require(header.is_usual())?;
    require(header.length().wrapping_sub(H::LEN) <= bytes.len() - H::LEN)?;
    require(header.is_intact()).map(|()| header)
}

/// Notes the user's packet, unless it expires here or may have an MSS to clamp.
#[inline(always)]
pub(super) fn user<H: Header>(
    header: &H,
    bytes: &[u8],
    start: usize,
    glance: &mut Glance,
) -> Option<()> {
    require(header.ttl() > 1)?;
    if header.protocol() == ip::TCP {
        let segment = Upper::at(ip::TCP, H::LEN);
        require(!transport::is_syn(&segment, bytes.get(..header.length())?))?;
    }
    (glance.start, glance.length) = (start as u16, header.length() as u16);
    glance.family = Some(Family::of::<H>());
    Some(())
}
