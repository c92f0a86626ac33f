//! A node with an access port and a core port, and packets for it.

use std::net::IpAddr;

use etherparse::{IpHeaders, Ipv4Header, Ipv6Header, PacketBuilder};
use kedge_engine::Publisher;
use kedge_runtime::{Departure, Simulation};
use pipeline_spec::{
    Action, BitRate, Change, Check, CounterId, DropReason, Gateway, Ingress, InstanceId, Interface,
    LocalTunnel, Mac, Meter, MeterId, NextHop, Node, Pattern, Pipeline, Port, PortId, PortSlices,
    Refusal, RemoteTunnel, Route, Rule, RuleId, Selector, Session, SessionId, Slice, SliceId,
    Slicing, Speed, Stamp, StaticNeighbor, SubscriberId, Teid, Time, TunnelFormat, TunnelKey,
};

pub const ACCESS: PortId = PortId(0);
pub const CORE: PortId = PortId(1);
pub const NODE: &str = "192.0.2.1";
pub const SERVER: &str = "203.0.113.9";

pub fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

pub fn node() -> Node {
    let speed = Some(Speed {
        rate: BitRate(1_000_000_000),
        of_link: false,
    });
    let port = |name: &str| Port {
        name: name.into(),
        mac: Mac([2, 0, 0, 0, 0, 1]),
        speed,
    };
    let interface = |port, addresses: [&str; 2]| Interface {
        name: format!("{port}"),
        port,
        vlans: Vec::new(),
        addresses: addresses.map(parse).into(),
        mtu: 1500,
        proxied: Vec::new(),
    };
    let route = |prefix, via| Route {
        prefix: parse(prefix),
        gateways: vec![Gateway {
            address: Some(parse(via)),
            interface: None,
        }],
        transit: false,
    };
    let neighbors = [
        "192.0.2.2",
        "192.0.2.3",
        "2001:db8:a::2",
        "198.51.100.2",
        "2001:db8:c::2",
    ];
    Node {
        ports: vec![port("access"), port("core")],
        interfaces: vec![
            interface(ACCESS, ["192.0.2.1/24", "2001:db8:a::1/64"]),
            interface(CORE, ["198.51.100.1/24", "2001:db8:c::1/64"]),
        ],
        routes: vec![
            route("0.0.0.0/0", "198.51.100.2"),
            route("::/0", "2001:db8:c::2"),
        ],
        neighbors: (2..)
            .zip(neighbors)
            .map(|(last, address)| StaticNeighbor {
                address: parse(address),
                mac: Mac([2, 0, 0, 0, 0, last]),
                interface: None,
            })
            .collect(),
        ..Node::default()
    }
}

pub fn gtpu(peer: &str, teid: u32) -> RemoteTunnel {
    RemoteTunnel {
        source: None,
        destination: parse(peer),
        format: TunnelFormat::Gtpu {
            teid: Teid(teid),
            port: 2152,
            sequenced: false,
            container: None,
        },
        instance: InstanceId::DEFAULT,
        next_hop: NextHop::default(),
    }
}

pub fn received(teid: u32) -> LocalTunnel {
    LocalTunnel {
        address: parse(NODE),
        key: TunnelKey::Gtpu(Teid(teid)),
    }
}

pub fn meter(id: MeterId, rate: u64) -> Meter {
    Meter {
        id,
        rate: BitRate(rate),
        aggregate: true,
    }
}

pub fn ue(number: u32) -> IpAddr {
    std::net::Ipv4Addr::from_bits(0x6440_0000 + number).into()
}

/// UE `number`, which sends on the TEID of that number. Rule and counter 0 are the downlink.
pub fn session(number: u32, downlink: Action) -> Session {
    let uplink = Ingress::Tunnel(received(number), Check::Source);
    let rule = |id, ingress, action| Rule {
        counters: vec![CounterId(id)],
        ..Rule::new(RuleId(id), ingress, action)
    };
    Session {
        subscriber: SubscriberId(number.into()),
        prefixes: vec![ue(number).into()],
        rules: vec![
            rule(0, Ingress::ToUe, downlink),
            rule(1, uplink, Action::Route(NextHop::default())),
        ],
        ..Session::default()
    }
}

pub fn put(id: u32, session: Session) -> Change {
    Change::PutSession(SessionId(id.into()), session)
}

/// A slice on the access port for the downlink of UE 1.
pub fn slicing(pir: u64) -> Change {
    let slice = Slice {
        id: SliceId(1),
        cir: BitRate(0),
        pir: Some(BitRate(pir)),
        classes: Vec::new(),
        policers: Vec::new(),
        stamp: Stamp::default(),
    };
    let selector = Selector {
        slice: slice.id,
        interfaces: None,
        pattern: Pattern::Destination(ue(1).into()),
    };
    Change::SetSlicing(Slicing {
        selectors: vec![selector],
        ports: vec![PortSlices {
            port: ACCESS,
            slices: vec![slice],
        }],
    })
}

pub fn ip(source: IpAddr, destination: IpAddr) -> IpHeaders {
    match (source, destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => IpHeaders::Ipv4(
            Ipv4Header::new(0, 64, 17.into(), from.octets(), to.octets()).unwrap(),
            Default::default(),
        ),
        (IpAddr::V6(from), IpAddr::V6(to)) => IpHeaders::Ipv6(
            Ipv6Header {
                hop_limit: 64,
                source: from.octets(),
                destination: to.octets(),
                ..Default::default()
            },
            Default::default(),
        ),
        _ => panic!("{source} and {destination} are of two families"),
    }
}

pub fn udp(header: IpHeaders, ports: [u16; 2], payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ip(header)
        .udp(ports[0], ports[1])
        .write(&mut packet, payload)
        .unwrap();
    packet
}

pub fn frame(packet: &[u8]) -> Vec<u8> {
    let ether_type = if packet[0] >> 4 == 6 {
        [0x86, 0xdd]
    } else {
        [8, 0]
    };
    [
        &[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 9][..],
        &ether_type,
        packet,
    ]
    .concat()
}

pub fn downlink(number: u32, payload: &[u8]) -> Vec<u8> {
    frame(&udp(ip(parse(SERVER), ue(number)), [443, 5000], payload))
}

pub fn in_tunnel(teid: u32, packet: &[u8]) -> Vec<u8> {
    let message = [
        &[0x30, 255][..],
        &(packet.len() as u16).to_be_bytes(),
        &teid.to_be_bytes(),
        packet,
    ]
    .concat();
    frame(&udp(
        ip(parse("192.0.2.2"), parse(NODE)),
        [2152; 2],
        &message,
    ))
}

pub fn uplink(number: u32, payload: &[u8]) -> Vec<u8> {
    in_tunnel(
        number,
        &udp(ip(ue(number), parse(SERVER)), [5000, 443], payload),
    )
}

/// A GTP-U message without optional fields, as etherparse finds it.
#[derive(Debug, PartialEq, Eq)]
pub struct Gtpu {
    pub mac: u8,
    pub peer: IpAddr,
    pub kind: u8,
    pub teid: u32,
    pub payload: Vec<u8>,
}

impl Gtpu {
    pub fn of(frame: &[u8]) -> Self {
        let sliced = etherparse::SlicedPacket::from_ethernet(frame).unwrap();
        let (Some(net), Some(etherparse::TransportSlice::Udp(udp))) =
            (&sliced.net, &sliced.transport)
        else {
            panic!("not UDP: {frame:02x?}")
        };
        let (header, payload) = udp.payload().split_at(8);
        assert_eq!((udp.destination_port(), header[0]), (2152, 0x30));
        assert_eq!(
            usize::from(u16::from_be_bytes([header[2], header[3]])),
            payload.len()
        );
        let peer = match net {
            etherparse::NetSlice::Ipv4(v4) => {
                let header = v4.header().to_header();
                assert_eq!(
                    (header.header_checksum, udp.checksum()),
                    (header.calc_header_checksum(), 0)
                );
                v4.header().destination_addr().into()
            }
            etherparse::NetSlice::Ipv6(v6) => {
                assert_eq!(
                    Ok(udp.checksum()),
                    udp.to_header()
                        .calc_checksum_ipv6(&v6.header().to_header(), udp.payload())
                );
                v6.header().destination_addr().into()
            }
            etherparse::NetSlice::Arp(_) => unreachable!("it has a transport"),
        };
        Self {
            mac: frame[5],
            peer,
            kind: header[1],
            teid: u32::from_be_bytes(header[4..].try_into().unwrap()),
            payload: payload.to_vec(),
        }
    }
}

pub struct Rig {
    pub simulation: Simulation,
    pub publisher: Publisher,
}

impl Rig {
    pub fn new(node: &Node, workers: usize) -> Self {
        let (mut simulation, publisher) = Simulation::new(node, workers).unwrap();
        simulation.advance(Time(1));
        Self {
            simulation,
            publisher,
        }
    }

    pub fn commit(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        self.publisher.commit(changes)?;
        self.publisher.settle();
        self.simulation.advance(self.simulation.now());
        Ok(())
    }

    pub fn send(&mut self, port: PortId, frame: &[u8]) -> Vec<Departure> {
        self.simulation.receive(port, frame);
        self.simulation.departures().collect()
    }

    pub fn drops(&self, reason: DropReason) -> u64 {
        self.publisher.statistics().drops[reason as usize].1
    }
}
