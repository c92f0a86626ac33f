//! Random sessions and packets, drawn from so few values that they often meet.

use std::net::IpAddr;

use fastrand::Rng;
use ipnet::IpNet;
use pipeline_spec::{
    Action, Change, Check, CounterId, Filter, Ingress, Meter, MeterId, NextHop, Rule, RuleId,
    Session, SessionId, Span, SubscriberId,
};

use crate::model::Packet;
use crate::rig::{self, parse};

const PEERS: [&str; 3] = ["192.0.2.2", "192.0.2.3", "2001:db8:a::2"];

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

/// One or two sessions that are written or removed.
pub fn changes(random: &mut Rng) -> Vec<Change> {
    let mut ids = random.choose_multiple(0..6, 2);
    ids.truncate(random.usize(1..3));
    let change = |id: u32| match random.u8(..5) {
        0 => Change::RemoveSession(SessionId(id.into())),
        _ => rig::put(id, session(random, id)),
    };
    ids.into_iter().map(change).collect()
}

pub fn packet(random: &mut Rng, from_ue: bool, to_ue: bool) -> Packet {
    let v6 = random.bool();
    Packet {
        source: address(random, v6, from_ue),
        destination: address(random, v6, to_ue),
        protocol: random.choice([6, 17, 50, 47]).unwrap(),
        ports: [random.u16(..4), random.u16(..4)],
        dscp: random.u8(..4),
        flow_label: random.u32(..4),
        size: random.usize(8..1200),
    }
}
