//! The data plane's steps, in the names that the operator gave.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use kedge_model::proto::TracedStep;
use pipeline_spec::{BitRate, Mac, PortId, Time, TraceStep, Wait};

use super::Tables;
use crate::{Core, Protocol};

const GONE: &str = "one that has since been removed";
const NEIGHBORS_KEPT: Duration = Duration::from_secs(1);
/// How many of the IP addresses that share one MAC address are shown.
const SHOWN_ADDRESSES: usize = 3;

fn rate(BitRate(bits): BitRate) -> String {
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let unit = units.into_iter().find(|(size, _)| bits as f64 >= *size);
    let (size, unit) = unit.unwrap_or((1.0, ""));
    format!("{} {unit}bit/s", bits as f64 / size)
}

pub(super) fn port_name(core: &Core, port: PortId) -> String {
    let port = core.node.ports.get(usize::from(port.0));
    port.map(|port| port.name.clone()).unwrap_or_default()
}

/// `None` for the steps that only carry a frame.
pub(super) fn name_step(core: &Core, tables: Tables, step: TraceStep) -> Option<TracedStep> {
    let meter = |own: BitRate, conforms| {
        let name = if conforms { "within" } else { "above" };
        (name.to_owned(), format!("{name} {}", rate(own)))
    };
    let meant = |name: &str, meaning: &str| (name.into(), format!("{name}: {meaning}"));
    let (kind, (name, text)) = match step {
        TraceStep::Received(_) | TraceStep::Leaving => return None,
        TraceStep::Screened(table, key) => match core.compiled.rule_name(table, key) {
            Some((group, rule)) => ("filter", (rule.into(), format!("rule {rule} of {group}"))),
            None => ("filter", (String::new(), GONE.into())),
        },
        TraceStep::Rule(session, rule) => {
            let (protocol, number) = Protocol::of(session);
            let named = tables
                .of(protocol)
                .and_then(|table| table.name_rule(number, rule));
            ("bearer", named.unwrap_or((String::new(), GONE.into())))
        }
        TraceStep::Policy(key) => {
            let number = key.saturating_add(1);
            let text = format!("rule {number} of the bearer's combined policies");
            ("policy", (number.to_string(), text))
        }
        TraceStep::Meter { rate, conforms } => ("meter", meter(rate, conforms)),
        TraceStep::Guarantee { rate, conforms } => ("guarantee", meter(rate, conforms)),
        TraceStep::Slice { slice, dscp } => {
            let name = core.compiled.slices.ids.label(slice);
            let name = name.map(|(name, _)| name.as_str());
            let text = format!("{}, DSCP {dscp}", name.unwrap_or("none"));
            ("slice", (name.unwrap_or_default().into(), text))
        }
        TraceStep::HandedOff(worker) => {
            let text = format!("to worker {worker}");
            ("handoff", (worker.to_string(), text))
        }
        TraceStep::Waiting(wait) => {
            let (name, text) = match wait {
                Wait::IdleUe => ("idle_ue", "for the idle UE"),
                Wait::Neighbor => ("neighbor", "for the next hop's MAC address"),
                Wait::Fragments => ("fragments", "for the other fragments"),
            };
            ("waiting", (name.into(), text.into()))
        }
        TraceStep::Sent(port) => {
            let name = port_name(core, port);
            ("sent", (name.clone(), format!("on {name}")))
        }
        TraceStep::Fragmented => {
            let text = "sent on in fragments, which are not followed";
            ("fragmented", (String::new(), text.into()))
        }
        TraceStep::Consumed(kind) => ("consumed", meant(kind.name(), kind.meaning())),
        TraceStep::Dropped(reason) => ("dropped", meant(reason.name(), reason.meaning())),
    };
    Some(TracedStep {
        kind: kind.into(),
        name,
        text,
        nanoseconds: 0,
    })
}

/// The neighbours by their MAC addresses, since a frame tells no more of its next hop.
#[derive(Default)]
pub struct NextHops {
    known: HashMap<(PortId, Mac), Vec<IpAddr>>,
    until: Time,
}

impl NextHops {
    pub fn describe(&mut self, core: &Core, now: Time, port: PortId, frame: &[u8]) -> String {
        let Some(mac) = frame.first_chunk().copied().map(Mac) else {
            return String::new();
        };
        if now >= self.until {
            self.known.clear();
            self.until = now + NEIGHBORS_KEPT;
        }
        if !self.known.contains_key(&(port, mac)) {
            self.learn(core);
        }
        let (words, _) = frame.get(12..).unwrap_or_default().as_chunks::<2>();
        let mut types = words.iter().step_by(2).map(|own| u16::from_be_bytes(*own));
        let is_v6 = types.find(|own| !matches!(own, 0x8100 | 0x88a8)) == Some(0x86dd);
        let all = self.known.entry((port, mac)).or_default();
        let has_family = all.iter().any(|address| address.is_ipv6() == is_v6);
        let fitting = all
            .iter()
            .filter(|own| !has_family || own.is_ipv6() == is_v6);
        let shown: Vec<_> = (fitting.take(SHOWN_ADDRESSES).map(IpAddr::to_string)).collect();
        match shown.is_empty() {
            true => format!(" to {mac}"),
            false => format!(" to {} at {mac}", shown.join(" or ")),
        }
    }

    fn learn(&mut self, core: &Core) {
        self.known.values_mut().for_each(Vec::clear);
        for neighbor in core.pipeline.neighbors() {
            let interface = core.node.interfaces.get(usize::from(neighbor.interface.0));
            if let (Some(interface), Some(mac)) = (interface, neighbor.mac) {
                let all = self.known.entry((interface.port, mac)).or_default();
                all.push(neighbor.address);
            }
        }
        self.known.values_mut().for_each(|all| all.sort_unstable());
    }
}
