//! Subscribers as an operator has them, with every trait of the benchmark's operator case: many
//! base stations, QFIs, dual stack, TCP, tariffs, voice bearers, equal-cost routes, a VLAN, an ACL,
//! a policy, slices, and outer source ports that follow flows.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use pipeline_spec::{
    Action, BitRate, Change, Class, ClassKey, ClassMatch, Filter, Gateway, InterfaceId, Match,
    Meter, MeterId, Node, Pattern, Policy, PortId, PortSlices, Route, Routing, Selector, Session,
    Slice, SliceId, Slicing, Span, Stamp, StaticNeighbor, Step, Table, TableId, TableRule, VlanTag,
};

use crate::case::{Case, TCP, UDP};

const VLAN: u16 = 100;
const ACL: TableId = TableId(0);
const POLICY: TableId = TableId(1);

/// What tells one subscriber from the next. The divisors are coprime, so all mixtures occur.
pub struct Traits {
    pub v6: bool,
    pub has_voice: bool,
    pub is_talking: bool,
    /// The flags of its TCP segment, or `None` for UDP.
    pub tcp_flags: Option<u8>,
    pub port: u16,
}

impl Traits {
    pub fn of(session: u32) -> Self {
        let is_talking = session.is_multiple_of(10);
        let tcp_flags = if session.is_multiple_of(53) { 2 } else { 16 };
        Self {
            v6: session % 7 < 3,
            has_voice: session.is_multiple_of(5),
            is_talking,
            tcp_flags: (session % 11 < 7 && !is_talking).then_some(tcp_flags),
            port: 1024 + session as u16,
        }
    }
}

fn host(first: [u8; 4], offset: u32) -> IpAddr {
    Ipv4Addr::from_bits(u32::from_be_bytes(first) + offset).into()
}

pub fn server(session: u32) -> IpAddr {
    host([198, 18, 0, 0], session * 125)
}

pub fn extend_node(node: &mut Node) {
    node.settings.flow_source_port = true;
    node.interfaces[0].vlans = vec![VlanTag {
        tpid: 0x8100,
        id: VLAN,
    }];
    let second = StaticNeighbor {
        address: host([192, 0, 2, 3], 0),
        ..node.neighbors[0].clone()
    };
    node.neighbors.push(second);
    let gateway = |neighbor: &StaticNeighbor| Gateway {
        address: Some(neighbor.address),
        interface: None,
    };
    let gateways: Vec<_> = node.neighbors.iter().map(gateway).collect();
    let prefixes = (0..1000).map(|at| IpNet::new_assert(host([198, 18, 0, 0], 128 * at), 25));
    let all_v6 = IpNet::V6(Default::default());
    node.routes
        .extend(prefixes.chain([all_v6]).map(|prefix| Route {
            prefix,
            gateways: gateways.clone(),
            transit: false,
        }));
}

/// The tables and the slices that all subscribers share.
pub fn shared_changes() -> Vec<Change> {
    let table = |id, count, filter: &dyn Fn(u32) -> Filter| {
        let rule = |at: u32| TableRule {
            key: at.into(),
            order: 0,
            matches: vec![Match {
                ip: filter(at),
                ..Match::default()
            }],
            steps: vec![Step::Drop],
        };
        Change::PutTable(
            id,
            Table {
                rules: (0..count).map(rule).collect(),
            },
        )
    };
    let stranger = |at| Some(Span::only(host([203, 0, 113, 0], at)));
    let acl = table(ACL, 100, &|at| Filter {
        source: stranger(at),
        protocol: Some(Span::only(TCP)),
        destination_port: Some(Span::only(at as u16)),
        ..Filter::default()
    });
    let policy = table(POLICY, 10, &|at| Filter {
        destination: stranger(at),
        ..Filter::default()
    });
    let routing = Routing {
        filters: vec![(InterfaceId(0), ACL)],
        ..Routing::default()
    };
    vec![
        acl,
        policy,
        Change::SetRouting(routing),
        Change::SetSlicing(slicing()),
    ]
}

fn slicing() -> Slicing {
    let class = |key, qcis| Class {
        key: ClassKey(key),
        matches: ClassMatch {
            qcis,
            ..ClassMatch::default()
        },
        strict_high: false,
        cir: BitRate(10_000_000_000),
        pir: None,
        drop_probability: None,
        buffer: None,
    };
    let slice = |id| Slice {
        id: SliceId(id),
        cir: BitRate(50_000_000_000),
        pir: None,
        classes: vec![class(1, vec![1]), class(2, Vec::new())],
        policers: Vec::new(),
        stamp: Stamp::default(),
    };
    let selector = |id: u16, v6| {
        let first = Case::ue(u32::from(id - 1) * 256, v6);
        Selector {
            slice: SliceId(id),
            interfaces: None,
            pattern: Pattern::Destination(IpNet::new_assert(
                first.network(),
                first.prefix_len() - 8,
            )),
        }
    };
    Slicing {
        selectors: (1..=4)
            .flat_map(|id| [false, true].map(|v6| selector(id, v6)))
            .collect(),
        ports: vec![PortSlices {
            port: PortId(0),
            slices: (1..=4).map(slice).collect(),
        }],
    }
}

/// Makes an operator's subscriber of a session with a default and a dedicated bearer.
pub fn extend_session(session: &mut Session, number: u32) {
    let traits = Traits::of(number);
    session.prefixes = [false, true]
        .map(|v6| Case::ue(number, v6).trunc())
        .to_vec();
    session
        .rules
        .retain(|rule| traits.has_voice || rule.filters.is_empty());
    for rule in &mut session.rules {
        let (is_uplink, is_voice) = (rule.qfi.is_some(), !rule.filters.is_empty());
        let meter = |id, rate, aggregate| Meter {
            id,
            rate: BitRate(rate),
            aggregate,
        };
        let (way, tariff) = (
            u32::from(is_uplink),
            u64::from(10 + number % 32) * 10_000_000,
        );
        rule.meters = vec![
            meter(MeterId::Session(way), tariff, true),
            meter(MeterId::Subscriber(way), 2 * tariff, true),
        ];
        rule.marking.qci = Some(if is_voice { 1 } else { 9 });
        rule.qfi = rule.qfi.filter(|_| traits.has_voice);
        rule.policy = is_uplink.then_some(Policy {
            table: POLICY,
            meters: Vec::new(),
        });
        if let Action::Tunnel(tunnel) = &mut rule.action {
            tunnel.destination = host([10, 0, 0, 1], number % 100);
        }
        if is_voice {
            rule.meters = vec![meter(MeterId::Session(2 + way), 10_000_000, false)];
            rule.guarantee = Some(meter(MeterId::Session(4 + way), 1_000_000, false));
            let downlink = Filter {
                protocol: Some(Span::only(UDP)),
                source_port: Some(Span::only(443)),
                destination_port: Some(Span::only(traits.port)),
                ..Filter::default()
            };
            rule.filters = vec![if is_uplink {
                downlink.reversed()
            } else {
                downlink
            }];
        }
    }
}

pub fn vlan_tag() -> [u8; 4] {
    (0x8100_0000 | u32::from(VLAN)).to_be_bytes()
}
