//! What `pipeline-spec` says of a packet, worked out naively: with linear scans, and with meters
//! that count tokens.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use etherparse::{IpHeaders, PacketBuilder};
use pipeline_spec::{
    Action, Change, Check, CounterId, DropReason, Filter, Ingress, Meter, MeterId, Rule, Session,
    SessionId, Span, Usage, Volume,
};

use crate::rig;

/// The size of every meter's bucket, as time at its rate.
pub const BURST: Duration = Duration::from_millis(4);

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ports: [u16; 2],
    pub dscp: u8,
    pub flow_label: u32,
    pub size: usize,
}

impl Packet {
    pub fn bytes(&self, ttl: u8) -> Vec<u8> {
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

#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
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
pub struct Reference {
    sessions: BTreeMap<SessionId, Session>,
    /// The bytes that each bucket is short of full.
    spent: HashMap<(u64, MeterId), (f64, u64)>,
    pub usage: HashMap<(SessionId, CounterId), Usage>,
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
    pub fn commit(&mut self, changes: &[Change]) -> bool {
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

    pub fn wait(&mut self, time: Duration) {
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

    pub fn forward(&mut self, packet: &Packet, teid: Option<u32>) -> Fate {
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
