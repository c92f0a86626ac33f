//! Parsing the usual frame as far as the key of its session.

use pipeline_spec::{Check, GTPU_PORT, InstanceId, InterfaceId, Role, SliceId};

use super::Glance;
use crate::job::Extent;
use crate::selectors::Selectors;
use crate::tables::View;
use crate::tables::directory::{Directory, Door, Kind};
use crate::tables::index::Slots;
use crate::tables::links::{Endpoint, Endpoints, Port};
use crate::tables::network::Network;
use crate::tables::slices::Selection;
use crate::wire::ip::{self, Header, Upper};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::{array, be32, ethernet, gtpu, transport};
use crate::{Packet, Verdict};

/// The flags and the type of a G-PDU: plain, with a sequence number, and with an extension.
const PLAIN: u16 = u16::from_ne_bytes([0x30, gtpu::G_PDU]);
const SEQUENCED: u16 = u16::from_ne_bytes([0x32, gtpu::G_PDU]);
const EXTENDED: u16 = u16::from_ne_bytes([0x34, gtpu::G_PDU]);
const KEYED_GRE_V4: u32 = 0x2000_0000 | ethernet::IPV4 as u32;
const KEYED_GRE_V6: u32 = 0x2000_0000 | ethernet::IPV6 as u32;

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
    network: &'a Network,
    by_id: &'a Slots,
    by_prefix: &'a Slots,
    selectors: Option<&'a Selectors>,
    role: Role,
    promiscuous: bool,
    verify_udp_checksum: bool,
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
    #[inline(never)]
    pub fn parse_fresh(
        &self,
        port: &Port,
        packets: &[impl Packet],
        glances: &mut [Glance],
    ) -> bool {
        let untagged = port.untagged.map(|interface| self.arrival(interface));
        let mac = port.mac.word();
        // The two bytes after the MAC are shifted out.
        let mask = if self.promiscuous { 0 } else { u64::MAX >> 16 };
        let mut all_usual = true;
        for (packet, glance) in packets.iter().zip(glances) {
            let mut parse = || {
                let link: &[u8; ethernet::LEN] = packet.bytes().first_chunk()?;
                ((u64::from_le_bytes(array(link, 0)?) ^ mac) & mask == 0).then_some(())?;
                match (u16::from_be_bytes([link[12], link[13]]), untagged) {
                    (ethernet::IPV4, Some(arrival)) => {
                        self.ip::<Ipv4>(packet, ethernet::LEN, arrival, glance)
                    }
                    (ethernet::IPV6, Some(arrival)) => {
                        self.ip::<Ipv6>(packet, ethernet::LEN, arrival, glance)
                    }
                    _ => self.tagged(port, packet, glance),
                }
            };
            let is_usual = parse().is_some();
            glance.is_usual = is_usual;
            all_usual &= is_usual;
        }
        all_usual
    }

    /// Parses a frame whose MAC and VLAN have been checked.
    #[inline(never)]
    pub fn parse(&self, packet: &impl Packet, arrival: Arrival, glance: &mut Glance) -> Option<()> {
        let frame = ethernet::parse(packet.bytes()).ok()?;
        match frame.ether_type {
            ethernet::IPV4 => self.ip::<Ipv4>(packet, frame.payload, arrival, glance),
            ethernet::IPV6 => self.ip::<Ipv6>(packet, frame.payload, arrival, glance),
            _ => None,
        }
    }

    #[cold]
    #[inline(never)]
    fn tagged(&self, port: &Port, packet: &impl Packet, glance: &mut Glance) -> Option<()> {
        let tags = ethernet::parse(packet.bytes()).ok()?.tags;
        let interface = port.interface(ethernet::vlan_key(tags))?;
        self.parse(packet, self.arrival(interface), glance)
    }

    #[inline]
    fn arrival(&self, interface: InterfaceId) -> Arrival {
        Arrival {
            interface,
            instance: self.network.binding(interface).instance,
            slice: SliceId::NONE,
        }
    }

    #[inline(always)]
    fn ip<H: Header>(
        &self,
        packet: &impl Packet,
        start: usize,
        arrival: Arrival,
        glance: &mut Glance,
    ) -> Option<()> {
        let (header, payload) = whole::<H>(packet.bytes().get(start..)?)?;
        (glance.interface, glance.slice, glance.qfi) = (arrival.interface, arrival.slice, None);
        self.select(header, glance);
        let Some(endpoint) = self.endpoints.get(H::V6, header.destination()) else {
            if H::is_martian(header.destination()) || H::is_martian(header.source()) {
                return None;
            }
            let door = Door::plain(arrival.instance, Check::Nothing);
            self.key_by_address(door, 0, header, glance);
            return user(header, payload, start, glance);
        };
        self.network
            .is_in(endpoint, arrival.instance)
            .then_some(())?;
        let (kind, length, inner) = match header.protocol() {
            ip::UDP => self.gtpu(packet, payload, glance)?,
            ip::GRE => {
                let (gre, inner) = payload.split_first_chunk::<8>()?;
                let is_v6 = *inner.first()? >> 4 == 6;
                let wanted = if is_v6 { KEYED_GRE_V6 } else { KEYED_GRE_V4 };
                (be32(gre, 0)? == wanted).then_some(())?;
                glance.id = be32(gre, 4)?;
                (Kind::Gre, gre.len(), inner)
            }
            ip::IP_IN_IP if *payload.first()? >> 4 == 4 => (Kind::IpInIp, 0, payload),
            ip::IPV6_IN_IP if *payload.first()? >> 4 == 6 => (Kind::IpInIp, 0, payload),
            _ => return None,
        };
        let (tunnel, start) = ((kind, endpoint), start + H::LEN + length);
        match *inner.first()? >> 4 {
            4 => self.inner::<H, Ipv4>(header, inner, tunnel, start, glance),
            _ => self.inner::<H, Ipv6>(header, inner, tunnel, start, glance),
        }
    }

    /// The length of the UDP and GTP-U headers, and what follows them.
    #[inline(always)]
    fn gtpu<'p>(
        &self,
        packet: &impl Packet,
        datagram: &'p [u8],
        glance: &mut Glance,
    ) -> Option<(Kind, usize, &'p [u8])> {
        let (headers, rest) = datagram.split_first_chunk::<16>()?;
        let field = |at: usize| u16::from_be_bytes([headers[at], headers[at + 1]]);
        if field(2) != GTPU_PORT
            || usize::from(field(4)) != datagram.len()
            || usize::from(field(10)) != rest.len()
        {
            return None;
        }
        if field(6) != 0 {
            match packet.checksums().transport {
                Verdict::Good => {}
                Verdict::Unchecked if !self.verify_udp_checksum => {}
                _ => return None,
            }
        }
        glance.id = be32(headers, 12)?;
        let options = match u16::from_ne_bytes([headers[8], headers[9]]) {
            PLAIN => 0,
            SEQUENCED => 4,
            EXTENDED => {
                let [_, _, _, gtpu::CONTAINER, 1, _, qfi, 0] = array(rest, 0)? else {
                    return None;
                };
                glance.qfi = Some(qfi & 63);
                8
            }
            _ => return None,
        };
        Some((Kind::Gtpu, headers.len() + options, rest.get(options..)?))
    }

    #[inline(always)]
    fn inner<O: Header, H: Header>(
        &self,
        outer: &O,
        bytes: &[u8],
        (kind, endpoint): (Kind, Endpoint),
        start: usize,
        glance: &mut Glance,
    ) -> Option<()> {
        let (header, payload) = whole::<H>(bytes)?;
        // These outer ECN values change an inner one that differs (RFC 6040 §4.2).
        if outer.class() & 1 != 0 && (outer.class() ^ header.class()) & ip::ECN != 0 {
            return None;
        }
        self.select(header, glance);
        let door = Door::tunnel(kind, endpoint);
        if kind == Kind::IpInIp {
            glance.over_v6 = O::V6;
            self.key_by_address(door, outer.source(), header, glance);
        } else {
            let hash = door.hash_id(glance.id);
            (glance.door, glance.hash) = (door, Some(hash));
            self.by_id.prefetch(hash);
        }
        user(header, payload, start, glance)
    }

    #[inline(always)]
    fn key_by_address<H: Header>(&self, door: Door, from: u128, header: &H, glance: &mut Glance) {
        let door = door.usual(self.role);
        let hash = self.directory.hash_longest(door, from, header);
        (glance.door, glance.hash) = (door, hash);
        hash.inspect(|&hash| self.by_prefix.prefetch(hash));
    }

    #[inline(always)]
    fn select<H: Header>(&self, header: &H, glance: &mut Glance) {
        if let Some(selectors) = self.selectors {
            select(selectors, header, glance);
        }
    }
}

#[inline(never)]
fn select<H: Header>(selectors: &Selectors, header: &H, glance: &mut Glance) {
    if glance.slice == SliceId::NONE {
        let (destination, label) = (header.destination(), header.flow_label());
        let slice = selectors.select_destination(glance.interface, H::V6, destination, label);
        glance.slice = slice.unwrap_or_default();
    }
}

/// The header and the payload of a valid, usual packet.
#[inline(always)]
fn whole<H: Header>(bytes: &[u8]) -> Option<(&H, &[u8])> {
    let header = H::view(bytes).ok()?;
    let payload = bytes.get(H::LEN..header.length())?;
    (header.is_usual() && header.is_intact()).then_some((header, payload))
}

/// Notes the user's packet, unless it expires here or may have an MSS to clamp.
#[inline(always)]
fn user<H: Header>(header: &H, payload: &[u8], start: usize, glance: &mut Glance) -> Option<()> {
    glance.ip = Extent::new(start, H::LEN + payload.len(), H::V6);
    let opens = transport::is_syn(&Upper::at(header.protocol(), 0), payload);
    (header.ttl() > 1 && !opens).then_some(())
}
