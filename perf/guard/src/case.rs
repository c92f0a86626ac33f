//! A node, its sessions and their frames. Session `n` has the tunnel id `n + 1`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use pipeline_spec::{
    Action, BitRate, Change, Check, CounterId, Filter, GTPU_PORT, Gateway, Ingress, InstanceId,
    Interface, LocalTunnel, Mac, Meter, MeterId, NextHop, Node, PduContainer, Port, PortId,
    RemoteTunnel, Route, Rule, RuleId, Session, SessionId, Span, StaticNeighbor, SubscriberId,
    Teid, TunnelFormat, TunnelKey,
};

use crate::operator::{self, Traits};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const QFI: u8 = 9;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// See [`operator`].
    Operator,
    Gtpu,
    Gre,
    IpInIp,
    /// GTP-U, with IPv6 inside and outside.
    V6,
    /// GTP-U with a QFI, on a dedicated bearer with four filters, an MBR and an AMBR.
    Bearer,
}

#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub kind: Kind,
    pub uplink: bool,
}

impl Case {
    /// 1 is the node, and 2 its peer.
    fn on_link(self, host: u8) -> IpAddr {
        match self.kind {
            Kind::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0xa, 0, 0, 0, 0, host.into()).into(),
            _ => Ipv4Addr::new(192, 0, 2, host).into(),
        }
    }

    fn is_v6(self, session: u32) -> bool {
        self.kind == Kind::V6 || self.kind == Kind::Operator && Traits::of(session).v6
    }

    fn has_bearer(self) -> bool {
        matches!(self.kind, Kind::Bearer | Kind::Operator)
    }

    fn server(self, session: u32) -> IpAddr {
        match self.kind {
            _ if self.is_v6(session) => Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 9).into(),
            Kind::Operator => operator::server(session),
            _ => Ipv4Addr::new(203, 0, 113, 9).into(),
        }
    }

    pub fn ue(session: u32, v6: bool) -> IpNet {
        let address = Ipv6Addr::from_bits((0x2001_0db8_0100_0000 + u128::from(session)) << 64 | 1);
        match v6 {
            true => IpNet::new_assert(address.into(), 64),
            false => IpAddr::from(Ipv4Addr::from_bits(0x6440_0000 + session)).into(),
        }
    }

    /// What must be committed before any session.
    pub fn shared_changes(self) -> Vec<Change> {
        match self.kind {
            Kind::Operator => operator::shared_changes(),
            _ => Vec::new(),
        }
    }

    pub fn node(self) -> Node {
        let (own, peer) = (self.on_link(1), self.on_link(2));
        let gateway = Gateway {
            address: Some(peer),
            interface: None,
        };
        let mut node = Node {
            ports: vec![Port {
                name: "link".into(),
                mac: Mac(MAC),
                speed: None,
            }],
            interfaces: vec![Interface {
                name: "link".into(),
                port: PortId(0),
                vlans: Vec::new(),
                addresses: vec![IpNet::new_assert(own, if own.is_ipv6() { 64 } else { 24 })],
                mtu: 1500,
                proxied: Vec::new(),
            }],
            routes: vec![Route {
                prefix: IpNet::new_assert(own, 0).trunc(),
                gateways: vec![gateway],
                transit: false,
            }],
            neighbors: vec![StaticNeighbor {
                address: peer,
                mac: Mac([2, 0, 0, 0, 0, 2]),
                interface: None,
            }],
            ..Node::default()
        };
        if self.kind == Kind::Operator {
            operator::extend_node(&mut node);
        }
        node
    }

    pub fn session(self, number: u32) -> Change {
        let bearers: &[u32] = if self.has_bearer() { &[1, 0] } else { &[0] };
        let both = |&bearer| [false, true].map(|uplink| self.rule(number, bearer, uplink));
        let mut session = Session {
            subscriber: SubscriberId(number.into()),
            prefixes: vec![Self::ue(number, self.is_v6(number)).trunc()],
            rules: bearers.iter().flat_map(both).collect(),
            ..Session::default()
        };
        if self.kind == Kind::Operator {
            operator::extend_session(&mut session, number);
        }
        Change::PutSession(SessionId(number.into()), session)
    }

    /// Bearer 0 is the default one.
    fn rule(self, session: u32, bearer: u32, uplink: bool) -> Rule {
        let (id, peer) = (session + 1, self.on_link(2));
        let qfi = self
            .has_bearer()
            .then_some(if bearer == 0 { 1 } else { QFI });
        let gtpu = TunnelFormat::Gtpu {
            teid: Teid(id),
            port: GTPU_PORT,
            sequenced: false,
            container: qfi.map(|qfi| PduContainer { uplink: false, qfi }),
        };
        let gre = TunnelFormat::Gre {
            key: Some(id),
            sequenced: false,
        };
        let (key, format) = match self.kind {
            Kind::Gre => (TunnelKey::Gre { key: id }, gre),
            Kind::IpInIp => (TunnelKey::IpInIp { from: peer }, TunnelFormat::IpInIp),
            _ => (TunnelKey::Gtpu(Teid(id)), gtpu),
        };
        let own = 2 * bearer + u32::from(uplink);
        let rule = if uplink {
            let address = self.on_link(1);
            let ingress = Ingress::Tunnel(LocalTunnel { address, key }, Check::Source);
            Rule::new(RuleId(own), ingress, Action::Route(NextHop::default()))
        } else {
            let tunnel = RemoteTunnel {
                source: None,
                destination: peer,
                format,
                instance: InstanceId::DEFAULT,
                next_hop: NextHop::default(),
            };
            Rule::new(RuleId(own), Ingress::ToUe, Action::Tunnel(tunnel))
        };
        let meter = |of| Meter {
            id: MeterId::Session(2 * of + u32::from(uplink)),
            rate: BitRate(4_000_000_000),
            aggregate: of == 0,
        };
        // The traffic matches the last.
        let filters = [53, 80, 123, 443].map(|port| Filter {
            protocol: Some(Span::only(UDP)),
            source_port: (!uplink).then_some(Span::only(port)),
            destination_port: uplink.then_some(Span::only(port)),
            ..Filter::default()
        });
        Rule {
            qfi: qfi.filter(|_| uplink),
            filters: filters.into_iter().filter(|_| bearer > 0).collect(),
            meters: (0..=bearer).map(meter).collect(),
            counters: vec![CounterId(own)],
            ..rule
        }
    }

    pub fn user_packet(self, session: u32, ttl: u8) -> Vec<u8> {
        let traits = Some(Traits::of(session)).filter(|_| self.kind == Kind::Operator);
        // Only a subscriber that is talking uses the port of its voice bearer.
        let port = (traits.as_ref()).map_or(5000, |own| own.port + u16::from(!own.is_talking));
        let ue = Self::ue(session, self.is_v6(session)).addr();
        let mut ends = [(self.server(session), 443), (ue, port)];
        ends.rotate_left(self.uplink.into());
        let [(from, source), (to, destination)] = ends;
        let mut segment = udp(source, destination, &[0; 18]);
        let Some(flags) = traits.and_then(|own| own.tcp_flags) else {
            return ip(from, to, UDP, ttl, &segment);
        };
        // Its MSS option is small enough to be left as it is.
        segment[12..14].copy_from_slice(&[0x60, flags]);
        segment[20..24].copy_from_slice(&[2, 4, 4, 0]);
        ip(from, to, TCP, ttl, &segment)
    }

    /// The length of the link header.
    pub fn link_length(self) -> usize {
        if self.kind == Kind::Operator { 18 } else { 14 }
    }

    pub fn frame(self, session: u32) -> Vec<u8> {
        let mut packet = self.user_packet(session, 64);
        if self.uplink {
            let id = (session + 1).to_be_bytes();
            let gtpu = |flags, options: &[u8]| {
                let length = ((options.len() + packet.len()) as u16).to_be_bytes();
                let message = [&[flags, 255], &length, &id[..], options, &packet].concat();
                (UDP, udp(GTPU_PORT, GTPU_PORT, &message))
            };
            let is_default = self.kind == Kind::Operator && !Traits::of(session).is_talking;
            let qfi = if is_default { 1 } else { QFI };
            let (protocol, payload) = match self.kind {
                Kind::Gtpu | Kind::V6 => gtpu(0x30, &[]),
                Kind::Bearer | Kind::Operator => gtpu(0x34, &[0, 0, 0, 0x85, 1, 0x10, qfi, 0]),
                Kind::Gre => (47, [&[0x20, 0, 8, 0], &id, &packet[..]].concat()),
                Kind::IpInIp => (4, packet),
            };
            packet = ip(self.on_link(2), self.on_link(1), protocol, 64, &payload);
        }
        let ether_type: u16 = if packet[0] >> 4 == 6 { 0x86dd } else { 0x800 };
        let tag = &operator::vlan_tag()[..self.link_length() - 14];
        [&MAC, &[2; 6], tag, &ether_type.to_be_bytes(), &packet].concat()
    }
}

fn udp(source: u16, destination: u16, payload: &[u8]) -> Vec<u8> {
    let header = [source, destination, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    [header.as_flattened(), payload].concat()
}

fn ip(from: IpAddr, to: IpAddr, protocol: u8, ttl: u8, payload: &[u8]) -> Vec<u8> {
    let words = |address| match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().segments()[6..].to_vec(),
        IpAddr::V6(v6) => v6.segments().to_vec(),
    };
    let length = payload.len() as u16;
    let mut header = if from.is_ipv6() {
        vec![0x6000, 0, length, u16::from_be_bytes([protocol, ttl])]
    } else {
        let both = u16::from_be_bytes([ttl, protocol]);
        vec![0x4500, 20 + length, 0, 0, both, 0]
    };
    header.extend([from, to].into_iter().flat_map(words));
    if from.is_ipv4() {
        let sum: u32 = header.iter().map(|&word| u32::from(word)).sum();
        header[5] = ((0xffff - sum % 0xffff) % 0xffff) as u16;
    }
    let header = header.into_iter().flat_map(u16::to_be_bytes);
    header.chain(payload.iter().copied()).collect()
}
