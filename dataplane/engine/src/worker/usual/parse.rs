//! Parsing the usual frame as far as the key of its session.

use pipeline_spec::{Check, GTPU_PORT, PortId};

use crate::job::{Extent, Item};
use crate::tables::directory::{Door, Kind};
use crate::tables::links::{Endpoint, Port};
use crate::wire::ip::{self, Header};
use crate::wire::ipv4::Ipv4;
use crate::wire::ipv6::Ipv6;
use crate::wire::{array, be16, be32, ethernet, gtpu};
use crate::worker::Pass;
use crate::{Packet, Ports, Verdict};

/// The flags and the type of a G-PDU: plain, with a sequence number, and with an extension.
const PLAIN: [u8; 2] = [0x30, gtpu::G_PDU];
const SEQUENCED: [u8; 2] = [0x32, gtpu::G_PDU];
const EXTENDED: [u8; 2] = [0x34, gtpu::G_PDU];
const KEYED_GRE: u16 = 0x2000;

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    /// Whether frames on this port can be usual at all.
    pub(in crate::worker) fn may_be_usual(&self, port: PortId) -> bool {
        self.view.tables.links.port(port).untagged.is_some() && !self.view.slices.needs_all_fields()
    }

    /// What it leaves in the item when it declines, the general way overwrites.
    #[inline(always)]
    pub(in crate::worker) fn admit_usual(
        &self,
        port: &Port,
        packet: &P,
        item: &mut Item,
    ) -> Option<()> {
        let frame = packet.bytes();
        let (link, bytes) = frame.split_first_chunk::<{ ethernet::LEN }>()?;
        if link[..6] != port.mac.0 && !self.view.tables.promiscuous {
            return None;
        }
        item.ticket.length = frame.len() as u16;
        match [link[12], link[13]] {
            [0x08, 0x00] => self.admit_usual_ip::<Ipv4>(packet, bytes, item),
            [0x86, 0xdd] => self.admit_usual_ip::<Ipv6>(packet, bytes, item),
            _ => None,
        }
    }

    #[inline(always)]
    fn admit_usual_ip<H: Header>(&self, packet: &P, bytes: &[u8], item: &mut Item) -> Option<()> {
        let (header, payload) = whole::<H>(bytes)?;
        let extent = Extent::new(ethernet::LEN, H::LEN + payload.len(), H::V6);
        let destination = header.destination();
        let Some(endpoint) = self.view.tables.links.endpoints.get(H::V6, destination) else {
            if H::is_martian(destination) || H::is_martian(header.source()) {
                return None;
            }
            item.ip = extent;
            item.door = Door::plain(item.instance, Check::Nothing).usual(self.view.tables.role);
            self.select_by_destination(header, item);
            self.hash_address(header, 0, item);
            return Some(());
        };
        self.view
            .network
            .is_in(endpoint, item.instance)
            .then_some(())?;
        let (kind, length, inner) = match header.protocol() {
            ip::UDP => self.open_gtpu(packet, payload, item)?,
            ip::GRE if be16(payload, 0)? == KEYED_GRE => {
                let is_v6 = *payload.get(8)? >> 4 == 6;
                (be16(payload, 2)?
                    == if is_v6 {
                        ethernet::IPV6
                    } else {
                        ethernet::IPV4
                    })
                .then_some(())?;
                item.id = be32(payload, 4)?;
                (Kind::Gre, 8, &payload[8..])
            }
            ip::IP_IN_IP if *payload.first()? >> 4 == 4 => (Kind::IpInIp, 0, payload),
            ip::IPV6_IN_IP if *payload.first()? >> 4 == 6 => (Kind::IpInIp, 0, payload),
            _ => return None,
        };
        let start = ethernet::LEN + H::LEN + length;
        (item.outer.ip, item.outer.class) = (extent, header.class());
        item.outer.gtpu = (ethernet::LEN + H::LEN + 8) as u16;
        match *inner.first()? >> 4 {
            4 => self.admit_usual_inner::<H, Ipv4>(header, inner, (kind, endpoint), start, item),
            _ => self.admit_usual_inner::<H, Ipv6>(header, inner, (kind, endpoint), start, item),
        }
    }

    /// The length of the UDP and GTP-U headers, and what follows them.
    #[inline(always)]
    fn open_gtpu<'p>(
        &self,
        packet: &P,
        datagram: &'p [u8],
        item: &mut Item,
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
                Verdict::Unchecked if !self.view.tables.settings.verify_udp_checksum => {}
                _ => return None,
            }
        }
        item.id = be32(headers, 12)?;
        let options = match [headers[8], headers[9]] {
            PLAIN => 0,
            SEQUENCED => 4,
            EXTENDED => {
                let [_, _, _, gtpu::CONTAINER, 1, _, qfi, 0] = array(rest, 0)? else {
                    return None;
                };
                item.outer.qfi = Some(qfi & 63);
                8
            }
            _ => return None,
        };
        Some((Kind::Gtpu, headers.len() + options, rest.get(options..)?))
    }

    #[inline(always)]
    fn admit_usual_inner<O: Header, H: Header>(
        &self,
        outer: &O,
        bytes: &[u8],
        (kind, endpoint): (Kind, Endpoint),
        start: usize,
        item: &mut Item,
    ) -> Option<()> {
        let (header, payload) = whole::<H>(bytes)?;
        item.ip = Extent::new(start, H::LEN + payload.len(), H::V6);
        item.door = Door::tunnel(kind, endpoint);
        self.select_by_destination(outer, item);
        self.select_by_destination(header, item);
        if kind == Kind::IpInIp {
            item.door = item.door.usual(self.view.tables.role);
            self.hash_address(header, outer.source(), item);
        } else {
            item.hash = Some(item.door.hash_id(item.id));
        }
        Some(())
    }
}

/// The header and the payload of a valid, usual packet.
#[inline(always)]
fn whole<H: Header>(bytes: &[u8]) -> Option<(&H, &[u8])> {
    let header = H::view(bytes).ok()?;
    let payload = bytes.get(H::LEN..header.length())?;
    (header.is_usual() && header.is_intact()).then_some((header, payload))
}
