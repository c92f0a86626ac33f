//! Frames for the tests, written and read by etherparse.

use std::net::IpAddr;

use etherparse::{
    IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, NetHeaders, PacketHeaders, TcpHeader,
};

use super::{NODE_MAC, neighbor};

#[derive(Clone, Debug)]
pub struct Frame {
    pub source_mac: [u8; 6],
    pub destination_mac: [u8; 6],
    /// The priority and the id, as on the wire.
    pub tag: Option<u16>,
    pub labels: Vec<u32>,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub dscp: u8,
    pub ecn: u8,
    pub ttl: u8,
    pub flow_label: u32,
    /// In units of eight bytes.
    pub offset: u16,
    pub payload: Vec<u8>,
}

impl Frame {
    /// From port 1000 to port 2000, with 40 bytes after the IP header.
    pub fn udp(source: &str, destination: &str) -> Self {
        let frame = Self {
            source_mac: neighbor(2),
            destination_mac: NODE_MAC,
            tag: None,
            labels: Vec::new(),
            source: source.parse().unwrap(),
            destination: destination.parse().unwrap(),
            protocol: 17,
            dscp: 0,
            ecn: 0,
            ttl: 64,
            flow_label: 0,
            offset: 0,
            payload: Vec::new(),
        };
        frame.carrying(17, &[0, 0, 0, 0, 0, 40]).ports(1000, 2000)
    }

    /// To a transit route.
    pub fn v4() -> Self {
        Self::udp("203.0.113.1", "10.1.0.1")
    }

    pub fn v6() -> Self {
        Self::udp("2001:db8:f::1", "2001:db8:1::1")
    }

    /// To the route that is not for transit.
    pub fn closed() -> Self {
        Self::udp("203.0.113.1", "10.2.0.1")
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn carrying(mut self, protocol: u8, header: &[u8]) -> Self {
        (self.protocol, self.payload) = (protocol, header.to_vec());
        self.payload.resize(40, 0);
        self
    }

    pub fn ports(mut self, source: u16, destination: u16) -> Self {
        self.payload[..4]
            .copy_from_slice([source, destination].map(u16::to_be_bytes).as_flattened());
        self
    }

    pub fn tcp(self, syn: bool, ack: bool) -> Self {
        let mut header = TcpHeader::new(1000, 2000, 1, 512);
        (header.syn, header.ack) = (syn, ack);
        self.carrying(6, &header.to_bytes())
    }

    pub fn packet(&self) -> Vec<u8> {
        let (length, protocol) = (self.payload.len() as u16, IpNumber(self.protocol));
        let header = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header =
                    Ipv4Header::new(length, self.ttl, protocol, from.octets(), to.octets());
                let mut header = header.unwrap();
                header.dscp = self.dscp.try_into().unwrap();
                header.ecn = self.ecn.try_into().unwrap();
                header.dont_fragment = false;
                header.fragment_offset = IpFragOffset::try_new(self.offset).unwrap();
                header.header_checksum = header.calc_header_checksum();
                header.to_bytes().to_vec()
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => Ipv6Header {
                traffic_class: self.dscp << 2 | self.ecn,
                flow_label: self.flow_label.try_into().unwrap(),
                payload_length: length,
                next_header: protocol,
                hop_limit: self.ttl,
                source: from.octets(),
                destination: to.octets(),
            }
            .to_bytes()
            .to_vec(),
            _ => panic!("the addresses are of two versions"),
        };
        [header, self.payload.clone()].concat()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = [self.destination_mac, self.source_mac].concat();
        bytes.extend(
            self.tag
                .iter()
                .flat_map(|&tag| [0x8100, tag])
                .flat_map(u16::to_be_bytes),
        );
        bytes.extend(match (self.labels.is_empty(), self.source) {
            (false, _) => [0x88, 0x47],
            (_, IpAddr::V4(_)) => [0x08, 0x00],
            (_, IpAddr::V6(_)) => [0x86, 0xdd],
        });
        for (depth, label) in (1..).zip(&self.labels) {
            let bottom = u32::from(depth == self.labels.len());
            bytes.extend((label << 12 | bottom << 8 | 64).to_be_bytes());
        }
        [bytes, self.packet()].concat()
    }

    /// The IP packet as a router passes it on.
    pub fn routed(&self) -> Vec<u8> {
        self.clone().with(|frame| frame.ttl -= 1).packet()
    }
}

/// A frame's outer source, destination and protocol, and what follows its IP header.
pub fn outer(frame: &[u8]) -> (String, String, u8, Vec<u8>) {
    let headers = PacketHeaders::from_ethernet_slice(frame).unwrap();
    let start = 14 + 4 * headers.link_exts.len();
    let (_, rest) = IpHeaders::from_slice(&frame[start..]).unwrap();
    let (source, destination): (IpAddr, IpAddr) = match headers.net.unwrap() {
        NetHeaders::Ipv4(ip, _) => {
            assert_eq!(ip.header_checksum, ip.calc_header_checksum());
            (ip.source.into(), ip.destination.into())
        }
        NetHeaders::Ipv6(ip, _) => (ip.source.into(), ip.destination.into()),
        NetHeaders::Arp(arp) => panic!("{arp:?}"),
    };
    (
        source.to_string(),
        destination.to_string(),
        rest.ip_number.0,
        rest.payload.to_vec(),
    )
}

/// An untagged frame's labels, top first, and what lies under them.
pub fn labels(frame: &[u8]) -> (Vec<u32>, &[u8]) {
    let (mut labels, mut rest) = (Vec::new(), &frame[14..]);
    let mut more = frame[12..14] == [0x88, 0x47];
    while more {
        let entry = u32::from_be_bytes(rest[..4].try_into().unwrap());
        labels.push(entry >> 12);
        (more, rest) = (entry & 0x100 == 0, &rest[4..]);
    }
    (labels, rest)
}
