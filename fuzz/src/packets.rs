//! The packet path, in two ways for each input. Its bytes choose sessions and bursts, on which the
//! engine must equal the naive reference. They also choose frames, sound and damaged, for a node
//! that has a bit of everything. There nothing may panic, every packet must be accounted for, and
//! every IP header that leaves must be sound and fit its link.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};
use fastrand::Rng;
use kedge_engine::Publisher;
use kedge_reference::Comparison;
use kedge_reference::rig::parse;
use kedge_runtime::Simulation;
use pipeline_spec::{
    Action, BitRate, Change, Check, CounterId, Filter, Gateway, Ingress, InstanceId, Interface,
    InterfaceId, Label, LocalTunnel, Mac, Match, Meter, MeterId, NextHop, Node, Pattern,
    PduContainer, Pipeline, Policy, Port, PortId, PortSlices, RemoteTunnel, Rewrite, Route,
    Routing, Rule, RuleId, Selector, Session, SessionId, Slice, SliceId, Slicing, Span, Stamp,
    StaticNeighbor, Steering, Step, SubscriberId, Table, TableId, TableRule, Teid, Time,
    TunnelFormat, TunnelKey, VlanTag,
};

use crate::frames::Choices;

const MTU: u16 = 1400;
const MAX_STEPS: usize = 4;

pub struct Target {
    comparison: Comparison,
    simulation: Simulation,
    publisher: Publisher,
}

/// A slice on the second port, so that frames go through queues there.
fn slicing() -> Change {
    let slice = Slice {
        id: SliceId(1),
        cir: BitRate(0),
        pir: None,
        classes: Vec::new(),
        policers: Vec::new(),
        stamp: Stamp::default(),
    };
    let selector = Selector {
        slice: slice.id,
        interfaces: None,
        pattern: Pattern::Destination(parse("64.0.0.0/3")),
    };
    Change::SetSlicing(Slicing {
        selectors: vec![selector],
        ports: vec![PortSlices {
            port: PortId(1),
            slices: vec![slice],
        }],
    })
}

impl Target {
    #[expect(clippy::new_without_default, reason = "it builds two whole nodes")]
    pub fn new() -> Self {
        let (mut simulation, mut publisher) =
            Simulation::new(&node(), 2).expect("the node is valid");
        publisher
            .commit([changes(), vec![slicing()]].concat())
            .expect("the changes are valid");
        publisher.settle();
        simulation.advance(Time(1));
        Self {
            comparison: Comparison::new(2),
            simulation,
            publisher,
        }
    }

    pub fn run(&mut self, input: &[u8]) {
        self.compare_with_reference(input);
        self.send_frames(input);
    }

    /// Each eight bytes at the input's start seed one commit or one burst.
    fn compare_with_reference(&mut self, input: &[u8]) {
        for &seed in input.as_chunks().0.iter().take(MAX_STEPS) {
            let random = &mut Rng::with_seed(u64::from_le_bytes(seed));
            match random.u8(..4) {
                0 => self.comparison.commit(random),
                _ => drop(self.comparison.burst(random)),
            }
        }
    }

    fn send_frames(&mut self, input: &[u8]) {
        let mut choices = Choices(input);
        while !choices.0.is_empty() {
            let choice = choices.byte();
            let burst: Vec<_> = (0..=choice / 4 % 4).map(|_| choices.frame()).collect();
            self.simulation
                .receive_burst(PortId(u8::from(choice % 4 == 3)), &burst);
        }
        self.simulation.finish();
        self.simulation
            .advance(self.simulation.now() + Duration::from_millis(100));
        self.simulation.finish();
        for departure in self.simulation.departures() {
            check_frame(&departure.frame);
        }
        while self.publisher.next_event().is_some() {}
        let counts = self.publisher.statistics();
        let (received, sent) = counts.ports.iter().fold((0, 0), |(received, sent), port| {
            (received + port.received.packets, sent + port.sent.packets)
        });
        assert_eq!(
            received + sum(&counts.generated),
            sent + sum(&counts.drops) + sum(&counts.consumed),
            "{counts:?}"
        );
    }
}

fn sum<T>(counts: &[(T, u64)]) -> u64 {
    counts.iter().map(|count| count.1).sum()
}

fn check_frame(frame: &[u8]) {
    let tags = if frame[12..14] == [0x81, 0] { 4 } else { 0 };
    let (ether_type, packet) = frame[12 + tags..].split_at(2);
    assert!(packet.len() <= MTU.into(), "{frame:02x?}");
    if ether_type == [8, 0] {
        let header = Ipv4HeaderSlice::from_slice(packet)
            .expect("an IPv4 header")
            .to_header();
        assert_eq!(usize::from(header.total_len), packet.len(), "{frame:02x?}");
        let words = packet[..header.header_len()]
            .chunks(2)
            .map(|word| u32::from(word[0]) << 8 | u32::from(word[1]));
        assert_eq!(words.sum::<u32>() % 0xffff, 0, "{frame:02x?}");
    } else if ether_type == [0x86, 0xdd] {
        let header = Ipv6HeaderSlice::from_slice(packet).expect("an IPv6 header");
        assert_eq!(
            usize::from(header.payload_length()) + 40,
            packet.len(),
            "{frame:02x?}"
        );
    }
}

pub(crate) fn node() -> Node {
    let port = |name: &str| Port {
        name: name.into(),
        mac: Mac([2, 0, 0, 0, 0, 1]),
        speed: None,
    };
    let interface = |port, vlans, addresses: &[&str]| Interface {
        name: String::new(),
        port: PortId(port),
        vlans,
        addresses: addresses.iter().map(|address| parse(address)).collect(),
        mtu: MTU,
        proxied: vec![parse("100.64.0.0/24"), parse("2001:db8:1::/48")],
    };
    let route = |prefix, via, hops| Route {
        prefix: parse(prefix),
        gateways: vec![
            Gateway {
                address: Some(parse(via)),
                interface: None
            };
            hops
        ],
        transit: true,
    };
    Node {
        ports: vec![port("open"), port("filtered")],
        interfaces: vec![
            interface(0, Vec::new(), &["192.0.2.1/24", "2001:db8:a::1/64"]),
            interface(1, Vec::new(), &["198.51.100.1/24"]),
            interface(
                0,
                vec![VlanTag {
                    tpid: 0x8100,
                    id: 1,
                }],
                &["203.0.113.1/24"],
            ),
        ],
        routes: vec![
            route("0.0.0.0/0", "192.0.2.2", 1),
            route("::/0", "2001:db8:a::2", 1),
            route("64.0.0.0/2", "198.51.100.2", 2),
        ],
        neighbors: ["192.0.2.2", "2001:db8:a::2"]
            .map(|address| StaticNeighbor {
                address: parse(address),
                mac: Mac([2; 6]),
                interface: None,
            })
            .into(),
        ..Node::default()
    }
}

fn changes() -> Vec<Change> {
    let (own, peer): ([IpAddr; 2], [IpAddr; 2]) = (
        ["192.0.2.1", "2001:db8:a::1"].map(parse),
        ["192.0.2.2", "2001:db8:a::2"].map(parse),
    );
    let remote = |family: usize, format, steering| RemoteTunnel {
        source: None,
        destination: peer[family],
        format,
        instance: InstanceId::DEFAULT,
        next_hop: NextHop {
            steering,
            ..NextHop::default()
        },
    };
    let gtpu = |teid, container| TunnelFormat::Gtpu {
        teid: Teid(teid),
        port: 2152,
        sequenced: teid == 2,
        container,
    };
    let container = Some(PduContainer {
        qfi: 5,
        uplink: false,
    });
    let rule = |ingress, action| Rule {
        meters: vec![Meter {
            id: MeterId::Session(0),
            rate: BitRate(1_000_000),
            aggregate: true,
        }],
        counters: vec![CounterId(0)],
        ..Rule::new(RuleId(0), ingress, action)
    };
    let received = |key: &dyn Fn(IpAddr) -> TunnelKey, check, action: Action| {
        [0, 1].map(|family| {
            rule(
                Ingress::Tunnel(
                    LocalTunnel {
                        address: own[family],
                        key: key(peer[family]),
                    },
                    check,
                ),
                action.clone(),
            )
        })
    };
    let (dns, route) = (
        Filter {
            destination_port: Some(Span::only(53)),
            ..Filter::default()
        },
        Action::Route(NextHop::default()),
    );
    let segments = Steering::Segments(vec![parse("2001:db8:a::2"), parse("2001:db8:f::1")]);
    let mut first = vec![
        Rule {
            filters: vec![dns.clone()],
            ..rule(
                Ingress::ToUe,
                Action::Tunnel(remote(1, gtpu(2, container), Some(segments))),
            )
        },
        rule(
            Ingress::ToUe,
            Action::Tunnel(remote(0, gtpu(1, None), None)),
        ),
    ];
    let keys: [&dyn Fn(IpAddr) -> TunnelKey; 5] = [
        &|_| TunnelKey::Gtpu(Teid(1)),
        &|_| TunnelKey::Gre { key: 1 },
        &|from| TunnelKey::KeylessGre { from },
        &|from| TunnelKey::IpInIp { from },
        &|from| TunnelKey::Udp { from },
    ];
    first.extend(
        keys.into_iter()
            .flat_map(|key| received(key, Check::Source, route.clone())),
    );
    let policed = |rule| Rule {
        policy: Some(Policy {
            table: TableId(0),
            meters: Vec::new(),
        }),
        ..rule
    };
    let gre = remote(
        1,
        TunnelFormat::Gre {
            key: Some(9),
            sequenced: true,
        },
        Some(Steering::Labels(vec![20, 21])),
    );
    let mut second = vec![policed(rule(Ingress::ToUe, Action::Tunnel(gre)))];
    second.extend(received(&|_| TunnelKey::Gtpu(Teid(2)), Check::Source, route).map(policed));
    let mut third = vec![rule(Ingress::ToUe, Action::Buffer { notify: true })];
    for (teid, to) in [
        (3, remote(1, gtpu(3, container), None)),
        (4, remote(0, TunnelFormat::IpInIp, None)),
    ] {
        third.extend(
            received(
                &|_| TunnelKey::Gtpu(Teid(teid)),
                Check::Nothing,
                Action::Tunnel(to),
            )
            .map(|rule| Rule {
                relay: true,
                ..rule
            }),
        );
    }
    // The fourth has the other kinds of tunnel, each for some DSCPs.
    let formats = [
        gtpu(4, container),
        TunnelFormat::Gre {
            key: Some(4),
            sequenced: false,
        },
        TunnelFormat::Gre {
            key: None,
            sequenced: false,
        },
        TunnelFormat::IpInIp,
        TunnelFormat::Udp { port: 9 },
    ];
    let fourth = (0..10).map(|at: u8| Rule {
        filters: vec![Filter {
            dscp: Some(Span::new(6 * at, 6 * at + 5)),
            ..Filter::default()
        }],
        ..rule(
            Ingress::ToUe,
            Action::Tunnel(remote(
                usize::from(at % 2),
                formats[usize::from(at / 2)],
                None,
            )),
        )
    });
    let mut changes: Vec<_> = (1..)
        .zip([first, second, third, fourth.collect()])
        .map(|(id, rules)| {
            let prefixes = vec![
                parse(&format!("100.64.0.{id}/32")),
                parse(&format!("2001:db8:1:{id}::/64")),
            ];
            Change::PutSession(
                SessionId(id),
                Session {
                    subscriber: SubscriberId(id),
                    prefixes,
                    rules,
                    ..Session::default()
                },
            )
        })
        .collect();
    let nat = |family: usize| {
        Step::Rewrite(Rewrite {
            source: Some(peer[family]),
            destination_port: Some(7),
            ..Rewrite::default()
        })
    };
    let rules = [
        (
            Match {
                ip: dns,
                ..Match::default()
            },
            vec![Step::Encapsulate(remote(
                1,
                TunnelFormat::Udp { port: 9 },
                None,
            ))],
        ),
        (
            Match::default(),
            vec![Step::Copy(SessionId(1)), nat(0), nat(1), Step::SetDscp(46)],
        ),
    ];
    let rules = (0..).zip(rules).map(|(key, (matches, steps))| TableRule {
        key,
        order: 0,
        matches: vec![matches],
        steps,
    });
    changes.push(Change::PutTable(
        TableId(0),
        Table {
            rules: rules.collect(),
        },
    ));
    let gateway = Some(Gateway {
        address: Some(peer[0]),
        interface: None,
    });
    let labels = vec![
        Label {
            label: 16,
            push: Vec::new(),
            gateway,
        },
        Label {
            label: 32,
            push: vec![5, 6],
            gateway,
        },
    ];
    changes.push(Change::SetRouting(Routing {
        instances: Vec::new(),
        labels,
        filters: vec![(InterfaceId(1), TableId(0))],
    }));
    changes
}

#[test]
fn seeded_frames_are_all_accounted_for() {
    let (mut target, mut random) = (Target::new(), fastrand::Rng::with_seed(3));
    for _ in 0..600 {
        target.run(&(0..1500).map(|_| random.u8(..)).collect::<Vec<_>>());
    }
    let counts = target.publisher.statistics();
    let reasons = counts.drops.iter().filter(|count| count.1 > 0).count();
    assert!(
        counts.ports[0].sent.packets > 500 && reasons > 25,
        "the frames reach too little: {counts:?}"
    );
}
