//! A packet's way, as text and as JSON.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use kedge_engine::{Layer, Outline};
use kedge_model::proto::{TracedFrame, TracedPacket, TracedStep};
use serde_json::{Value, json};

use crate::text::shown;

pub const PROTOCOLS: [(u8, &str); 9] = [
    (1, "icmp"),
    (4, "ipip"),
    (6, "tcp"),
    (17, "udp"),
    (41, "ipv6"),
    (GRE, "gre"),
    (50, "esp"),
    (58, "icmpv6"),
    (132, "sctp"),
];
const GRE: u8 = 47;

fn layer(layer: &Layer) -> String {
    let end = |address: IpAddr, at: usize| match layer.ports {
        Some(ports) => SocketAddr::new(address, ports[at]).to_string(),
        None => address.to_string(),
    };
    let name = PROTOCOLS.iter().find(|(own, _)| *own == layer.protocol);
    let what = match (layer.tunnel_id, name) {
        (Some(key), _) if layer.protocol == GRE => format!("gre key {key}"),
        (Some(teid), _) => format!("gtp-u teid {teid}"),
        (None, Some((_, name))) => (*name).into(),
        (None, None) => format!("protocol {}", layer.protocol),
    };
    let (from, to) = (end(layer.source, 0), end(layer.destination, 1));
    format!("{from} > {to} {what}")
}

fn summary(frame: &TracedFrame) -> String {
    let outline = Outline::of(&frame.start);
    let layers: Vec<_> = outline.layers.iter().map(layer).collect();
    match outline.ether_type {
        _ if !layers.is_empty() => layers.join(" | "),
        Some(0x0806) => "arp".into(),
        Some(other) => format!("ether type {other:#06x}"),
        None => "no whole Ethernet header".into(),
    }
}

fn timestamp(frame: &TracedFrame) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(frame.time);
    humantime::format_rfc3339_micros(time).to_string()
}

fn step_text(step: &TracedStep) -> String {
    let text = shown(&step.text);
    match Duration::from_micros(step.nanoseconds / 1000) {
        Duration::ZERO => text,
        delay => format!("{text} (+{delay:?})"),
    }
}

/// The steps on one line.
pub fn way(packet: &TracedPacket) -> String {
    let step = |step: &TracedStep| format!("{} {}", shown(&step.kind), step_text(step));
    let steps: Vec<_> = packet.steps.iter().map(step).collect();
    format!("#{}: {}", packet.number, steps.join("; "))
}

pub fn is_waiting(packet: &TracedPacket) -> bool {
    (packet.steps.last()).is_some_and(|step| step.kind == "waiting")
}

/// After a wait, it leaves out the steps that were told before.
pub fn text(packet: &TracedPacket, is_continued: bool) -> String {
    let mut lines = Vec::new();
    let earlier = &packet.steps[..packet.steps.len().saturating_sub(1)];
    let wait = earlier.iter().rposition(|step| step.kind == "waiting");
    let told = wait.filter(|_| is_continued).map_or(0, |at| at + 1);
    let describe = |frame: &TracedFrame| format!("{} bytes: {}", frame.length, summary(frame));
    match &packet.received {
        Some(frame) if told == 0 => {
            let (time, port) = (timestamp(frame), shown(&frame.port));
            lines.push(format!("#{} {time} on {port}", packet.number));
            lines.push(format!("  {:11}{}", "received", describe(frame)));
        }
        _ => lines.push(format!("#{} continued", packet.number)),
    }
    for step in &packet.steps[told..] {
        lines.push(format!("  {:11}{}", shown(&step.kind), step_text(step)));
    }
    let sent = packet.sent.iter().map(describe);
    lines.extend(sent.map(|frame| format!("  {:11}{frame}", "as")));
    lines.join("\n") + "\n"
}

pub fn to_json(packet: &TracedPacket) -> Value {
    let frame = |frame: &TracedFrame| {
        let (time, summary) = (timestamp(frame), summary(frame));
        json!({ "port": frame.port, "time": time, "length": frame.length, "summary": summary })
    };
    let steps = packet.steps.iter().map(|step| {
        let (kind, name, nanoseconds) = (&step.kind, &step.name, step.nanoseconds);
        json!({ "kind": kind, "name": name, "text": step.text, "nanoseconds": nanoseconds })
    });
    let last = packet.steps.last();
    json!({
        "packet": packet.number,
        "received": packet.received.as_ref().map(frame),
        "steps": steps.collect::<Value>(),
        "outcome": last.map(|step| &step.kind),
        "reason": last.filter(|step| step.kind == "dropped").map(|step| &step.name),
        "sent": packet.sent.as_ref().map(frame),
    })
}
