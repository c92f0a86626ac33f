//! The engine against a naive reading of `pipeline-spec`: linear scans, and meters that count
//! tokens. Sessions, filters, updates and packets are random, from few enough values to collide.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use etherparse::{IpHeaders, PacketBuilder};
use fastrand::Rng;
use ipnet::IpNet;
use pipeline_spec::{
    Action, Change, Check, CounterId, DropReason, Filter, Ingress, Meter, MeterId, NextHop,
    Pipeline, Rule, RuleId, Session, SessionId, Span, SubscriberId, Usage, Volume,
};

use crate::rig::{self, ACCESS, CORE, Gtpu, Rig, parse};

const BURST: Duration = Duration::from_millis(4);
const PEERS: [&str; 3] = ["192.0.2.2", "192.0.2.3", "2001:db8:a::2"];

#[derive(Clone, Copy, Debug)]
struct Packet {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    ports: [u16; 2],
    dscp: u8,
    flow_label: u32,
    size: usize,
}

impl Packet {
    fn bytes(&self, ttl: u8) -> Vec<u8> {
        let mut header = rig::ip(self.source, self.destination);
        match &mut header {
            IpHeaders::Ipv4(v4, _) => {
                (v4.time_to_live, v4.dscp) = (ttl, self.dscp.try_into().unwrap())
            }
            IpHeaders::Ipv6(v6, _) => {
                (v6.hop_limit, v6.traffic_class, v6.flow_label) =
                    (ttl, self.dscp << 2, self.flow_label.try_into().unwrap())
            }
        }
        let (builder, mut bytes, mut payload) =
            (PacketBuilder::ip(header), Vec::new(), vec![0; self.size]);
        match self.protocol {
            6 => builder
                .tcp(self.ports[0], self.ports[1], 1, 1)
                .write(&mut bytes, &payload),
            17 => builder
                .udp(self.ports[0], self.ports[1])
                .write(&mut bytes, &payload),
            other => {
                payload[3] = self.ports[0] as u8;
                builder.write(&mut bytes, other.into(), &payload)
            }
        }
        .unwrap();
        bytes
    }

    fn matches(&self, filter: &Filter) -> bool {
        fn within<T: PartialOrd>(span: Option<Span<T>>, value: Option<T>) -> bool {
            span.is_none_or(|span| {
                value.is_some_and(|value| span.first <= value && value <= span.last)
            })
        }
        let port = |at: usize| matches!(self.protocol, 6 | 17).then_some(self.ports[at]);
        within(filter.source, Some(self.source))
            && within(filter.destination, Some(self.destination))
            && within(filter.protocol, Some(self.protocol))
            && within(filter.source_port, port(0))
            && within(filter.destination_port, port(1))
            && within(filter.dscp, Some(self.dscp))
            && within(
                filter.flow_label,
                self.source.is_ipv6().then_some(self.flow_label),
            )
            && within(
                filter.spi,
                (self.protocol == 50).then_some(self.ports[0].into()),
            )
    }
}

#[derive(Debug, PartialEq)]
enum Fate {
    Tunnelled {
        peer: IpAddr,
        teid: u32,
        dscp: u8,
        packet: Vec<u8>,
    },
    Routed(Vec<u8>),
    Dropped(DropReason),
}

#[derive(Default)]
struct Reference {
    sessions: BTreeMap<SessionId, Session>,
    /// The bytes that each bucket is short of full.
    spent: HashMap<(u64, MeterId), (f64, u64)>,
    usage: HashMap<(SessionId, CounterId), Usage>,
}

fn bucket(id: SessionId, session: &Session, meter: &Meter) -> (u64, MeterId) {
    (
        if matches!(meter.id, MeterId::Session(_)) {
            id.0
        } else {
            session.subscriber.0
        },
        meter.id,
    )
}

fn tunnels(session: &Session) -> impl Iterator<Item = Ingress> {
    session
        .rules
        .iter()
        .map(|rule| rule.ingress)
        .filter(|&ingress| ingress != Ingress::ToUe)
}

impl Reference {
    /// Says whether the changes are taken.
    fn commit(&mut self, changes: &[Change]) -> bool {
        let mut next = self.sessions.clone();
        for change in changes {
            match change {
                Change::PutSession(id, session) => next.insert(*id, session.clone()),
                Change::RemoveSession(id) => next.remove(id),
                _ => unreachable!(),
            };
        }
        let clash = |a: &Session, b: &Session| {
            a.prefixes.iter().any(|own| b.prefixes.contains(own))
                || tunnels(a).any(|own| tunnels(b).any(|other| own == other))
        };
        if next
            .iter()
            .any(|(id, a)| next.range(..id).any(|(_, b)| clash(a, b)))
        {
            return false;
        }
        let rules = || {
            next.iter().flat_map(|(id, session)| {
                session.rules.iter().map(move |rule| (*id, session, rule))
            })
        };
        self.spent.retain(|key, _| {
            rules().any(|(id, session, rule)| {
                rule.meters
                    .iter()
                    .chain(&rule.guarantee)
                    .any(|meter| bucket(id, session, meter) == *key)
            })
        });
        self.usage.retain(|key, _| {
            rules().any(|(id, _, rule)| id == key.0 && rule.counters.contains(&key.1))
        });
        self.sessions = next;
        true
    }

    fn wait(&mut self, time: Duration) {
        self.spent.values_mut().for_each(|(spent, rate)| {
            *spent = (*spent - *rate as f64 / 8.0 * time.as_secs_f64()).max(0.0)
        });
    }

    fn holder(&self, address: IpAddr) -> Option<SessionId> {
        let prefixes = self
            .sessions
            .iter()
            .flat_map(|(id, session)| session.prefixes.iter().map(move |prefix| (prefix, *id)));
        prefixes
            .filter(|(prefix, _)| prefix.contains(&address))
            .max_by_key(|(prefix, _)| prefix.prefix_len())
            .map(|found| found.1)
    }

    fn forward(&mut self, packet: &Packet, teid: Option<u32>) -> Fate {
        let ingress = teid.map_or(Ingress::ToUe, |teid| {
            Ingress::Tunnel(rig::received(teid), Check::Source)
        });
        let found = match teid {
            Some(_) => self
                .sessions
                .iter()
                .find(|(_, session)| tunnels(session).any(|own| own == ingress))
                .map(|found| *found.0),
            None => self.holder(packet.destination),
        };
        let Some(id) = found else {
            return Fate::Dropped(if teid.is_some() {
                DropReason::UnknownTunnel
            } else {
                DropReason::NoContext
            });
        };
        let session = self.sessions[&id].clone();
        if teid.is_some() && !session.owns(packet.source) {
            return Fate::Dropped(DropReason::WrongSource);
        }
        let takes = |rule: &&Rule| {
            rule.ingress == ingress
                && (rule.filters.is_empty()
                    || rule.filters.iter().any(|filter| packet.matches(filter)))
        };
        let Some(rule) = session.rules.iter().find(takes) else {
            return Fate::Dropped(DropReason::NoFilterMatch);
        };
        let has_tokens = |meter: &Meter| {
            let spent = self
                .spent
                .get(&bucket(id, &session, meter))
                .map_or(0.0, |state| state.0);
            spent <= meter.rate.0 as f64 / 8.0 * BURST.as_secs_f64() + 1e-6
        };
        let assured = rule.guarantee.filter(has_tokens);
        let conforms = rule
            .meters
            .iter()
            .all(|meter| has_tokens(meter) || meter.aggregate && assured.is_some());
        let (passes, length) = (
            conforms && rule.action != Action::Drop,
            packet.bytes(64).len(),
        );
        for meter in rule.meters.iter().chain(&assured).filter(|_| passes) {
            let (spent, rate) = self
                .spent
                .entry(bucket(id, &session, meter))
                .or_insert((0.0, meter.rate.0));
            // Assured packets overdraw a bucket, by at most its own size.
            *spent = spent.min(2.0 * *rate as f64 / 8.0 * BURST.as_secs_f64()) + length as f64;
        }
        for &counter in &rule.counters {
            let usage = self.usage.entry((id, counter)).or_default();
            *if passes {
                &mut usage.passed
            } else {
                &mut usage.dropped
            } += Volume {
                packets: 1,
                bytes: length as u64,
            };
        }
        match &rule.action {
            _ if !conforms => Fate::Dropped(DropReason::OverRate),
            Action::Tunnel(tunnel) => Fate::Tunnelled {
                peer: tunnel.destination,
                teid: tunnel.format.id().unwrap(),
                dscp: rule.marking.dscp.unwrap_or(packet.dscp),
                packet: packet.bytes(63),
            },
            Action::Route(_) if self.holder(packet.destination).is_some() => {
                self.forward(packet, None)
            }
            Action::Route(_) => Fate::Routed(packet.bytes(63)),
            _ => Fate::Dropped(DropReason::Denied),
        }
    }
}

fn address(random: &mut Rng, v6: bool, is_ue: bool) -> IpAddr {
    let (net, host) = (random.u8(..3), random.u8(..6));
    parse(&match (v6, is_ue) {
        (false, true) => format!("100.64.{net}.{host}"),
        (false, false) => format!("203.0.113.{host}"),
        (true, true) => format!("2001:db8:1:{net}::{host}"),
        (true, false) => format!("2001:db8:f::{host}"),
    })
}

fn prefix(random: &mut Rng, is_ue: bool) -> IpNet {
    let v6 = random.bool();
    let length = random
        .choice(if v6 {
            [128, 127, 126, 64, 64, 48]
        } else {
            [32, 32, 32, 30, 24, 10]
        })
        .unwrap();
    IpNet::new(address(random, v6, is_ue), length)
        .unwrap()
        .trunc()
}

fn filter(random: &mut Rng) -> Filter {
    let mut span = |end: u8| {
        (random.u8(..5) == 0)
            .then(|| [random.u8(..end), random.u8(..end)])
            .map(|[a, b]| Span::new(a.min(b), a.max(b)))
    };
    fn widen<T: From<u8> + Copy + PartialOrd>(span: Option<Span<u8>>) -> Option<Span<T>> {
        span.map(|span| Span::new(span.first.into(), span.last.into()))
    }
    let rest = Filter {
        protocol: span(60),
        source_port: widen(span(4)),
        destination_port: widen(span(4)),
        dscp: span(4),
        flow_label: widen(span(4)),
        spi: widen(span(4)),
        ..Filter::default()
    };
    let mut side = || {
        (random.u8(..5) == 0)
            .then(|| random.bool())
            .map(|is_ue| prefix(random, is_ue).into())
    };
    Filter {
        source: side(),
        destination: side(),
        ..rest
    }
}

fn session(random: &mut Rng, id: u32) -> Session {
    let rule = |random: &mut Rng| {
        let (ingress, action) = match random.bool() {
            true => (
                Ingress::ToUe,
                Action::Tunnel(rig::gtpu(random.choice(PEERS).unwrap(), random.u32(..))),
            ),
            false => (
                Ingress::Tunnel(rig::received(2 * id + random.u32(..9) / 4), Check::Source),
                Action::Route(NextHop::default()),
            ),
        };
        let meters = [
            rig::meter(MeterId::Session(0), 800_000),
            rig::meter(MeterId::Subscriber(0), 1_600_000),
        ];
        let own = Meter {
            aggregate: false,
            ..rig::meter(MeterId::Session(random.u32(1..4)), 4_000_000)
        };
        let mut rule = Rule::new(
            RuleId(0),
            ingress,
            if random.u8(..12) == 0 {
                Action::Drop
            } else {
                action
            },
        );
        rule.filters = (0..random.u8(..5).saturating_sub(1))
            .map(|_| filter(random))
            .collect();
        rule.meters = meters
            .into_iter()
            .chain([own])
            .filter(|_| random.bool())
            .collect();
        rule.guarantee =
            (random.u8(..4) == 0).then(|| rig::meter(MeterId::Session(random.u32(4..6)), 400_000));
        rule.counters = (0..4).map(CounterId).filter(|_| random.bool()).collect();
        rule.marking.dscp = random.bool().then(|| random.u8(..64));
        rule
    };
    Session {
        subscriber: SubscriberId(random.u64(..3)),
        prefixes: (0..random.u8(..5)).map(|_| prefix(random, true)).collect(),
        rules: (0..random.u8(..10)).map(|_| rule(random)).collect(),
        ..Session::default()
    }
}

fn observe(rig: &mut Rig, packet: &Packet, teid: Option<u32>) -> Fate {
    let before = rig.publisher.statistics().drops;
    let sent = match teid {
        Some(teid) => rig.send(ACCESS, &rig::in_tunnel(teid, &packet.bytes(64))),
        None => rig.send(CORE, &rig::frame(&packet.bytes(64))),
    };
    if let Some(&(reason, _)) = rig
        .publisher
        .statistics()
        .drops
        .iter()
        .find(|count| !before.contains(count))
    {
        return Fate::Dropped(reason);
    }
    let [departure] = &sent[..] else {
        panic!("{packet:?} gave {sent:?}")
    };
    if departure.port == CORE {
        return Fate::Routed(departure.frame[14..].to_vec());
    }
    let (
        Gtpu {
            peer,
            teid,
            payload,
            ..
        },
        outer,
    ) = (Gtpu::of(&departure.frame), &departure.frame[14..]);
    let class = if peer.is_ipv4() {
        outer[1]
    } else {
        outer[0] << 4 | outer[1] >> 4
    };
    Fate::Tunnelled {
        peer,
        teid,
        dscp: class >> 2,
        packet: payload,
    }
}

#[test]
fn the_engine_equals_the_reference() {
    let mut node = rig::node();
    node.settings.meter_burst = Some(BURST);
    let mut fates: HashMap<_, u32> = HashMap::new();
    for seed in 0..4 {
        let (random, mut rig, mut reference) = (
            &mut Rng::with_seed(seed),
            Rig::new(&node, 1 + seed as usize % 3),
            Reference::default(),
        );
        for _ in 0..120 {
            let ids = random
                .choose_multiple(0..6, 2)
                .into_iter()
                .take(random.usize(1..3));
            let changes: Vec<_> = ids
                .map(|id| {
                    if random.u8(..5) == 0 {
                        Change::RemoveSession(SessionId(id.into()))
                    } else {
                        rig::put(id, session(random, id))
                    }
                })
                .collect();
            assert_eq!(
                rig.commit(changes.clone()).is_ok(),
                reference.commit(&changes),
                "seed {seed}: {changes:?}"
            );
            for _ in 0..40 {
                let time = Duration::from_micros(10 * random.u64(..20));
                rig.simulation.advance(rig.simulation.now() + time);
                reference.wait(time);
                let (v6, teid, to_ue) = (
                    random.bool(),
                    random.bool().then(|| random.u32(..13)),
                    random.u8(..4) == 0,
                );
                let packet = Packet {
                    source: address(random, v6, teid.is_some()),
                    destination: address(random, v6, teid.is_none() || to_ue),
                    protocol: random.choice([6, 17, 50, 47]).unwrap(),
                    ports: [random.u16(..4), random.u16(..4)],
                    dscp: random.u8(..4),
                    flow_label: random.u32(..4),
                    size: random.usize(8..1200),
                };
                let expected = reference.forward(&packet, teid);
                assert_eq!(
                    observe(&mut rig, &packet, teid),
                    expected,
                    "seed {seed}: {packet:?} in {teid:?}"
                );
                let reason = if let Fate::Dropped(reason) = expected {
                    Some(reason)
                } else {
                    None
                };
                *fates
                    .entry((std::mem::discriminant(&expected), reason))
                    .or_default() += 1;
            }
            for (&(id, counter), &usage) in &reference.usage {
                assert_eq!(rig.publisher.usage(id, counter), Some(usage), "seed {seed}");
            }
        }
    }
    assert!(
        fates.len() == 8 && fates.values().all(|&count| count > 50),
        "some fate is hardly met: {fates:?}"
    );
}
