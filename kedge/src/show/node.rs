//! Views of the node as a whole. Their JSON has the form of a replay's `counters.json`.

use kedge_model::proto::{Counters, Neighbors, PortStatus, Ports};
use serde_json::{Value, json};

use super::table::{Table, rate, row};
use super::{View, by_name};

/// The name, the count and the meaning of each kind of loss.
fn device_losses(port: &PortStatus) -> [(&'static str, u64, &'static str); 4] {
    [
        ("missed", port.device_missed, "The receive ring was full."),
        (
            "no_buffer",
            port.device_no_buffer,
            "The driver found the pool empty.",
        ),
        (
            "receive_errors",
            port.device_receive_errors,
            "The device refused a frame.",
        ),
        (
            "transmit_errors",
            port.device_transmit_errors,
            "The device failed to send a frame.",
        ),
    ]
}

fn device_json(port: &PortStatus) -> Value {
    device_losses(port)
        .into_iter()
        .map(|(name, count, _)| (name, count))
        .collect()
}

pub fn ports(list: &Ports) -> View {
    let mut ports = Table::new(row![
        "PORT",
        "LINK",
        "MAC",
        "SPEED",
        "RX PACKETS",
        "RX BYTES",
        "TX PACKETS",
        "TX BYTES",
        "DEVICE LOSSES"
    ]);
    let mut interfaces = Table::new(row![
        "INTERFACE",
        "INDEX",
        "PORT",
        "VLAN",
        "MTU",
        "ADDRESSES"
    ]);
    let mut by_port = json!({});
    for port in &list.ports {
        let losses: u64 = device_losses(port).iter().map(|(_, count, _)| count).sum();
        let link = if port.up { "up" } else { "down" };
        ports.push(row![
            port.name,
            link,
            port.mac,
            rate(port.speed),
            port.received_packets,
            port.received_bytes,
            port.sent_packets,
            port.sent_bytes,
            losses
        ]);
        let mut listed = Vec::new();
        for interface in &port.interfaces {
            let tags: Vec<_> = interface.vlans.iter().map(u32::to_string).collect();
            interfaces.push(row![
                interface.name,
                interface.if_index,
                port.name,
                tags.join("."),
                interface.mtu,
                interface.addresses.join(" ")
            ]);
            listed.push(json!({
                "name": interface.name,
                "index": interface.if_index,
                "vlans": interface.vlans,
                "mtu": interface.mtu,
                "addresses": interface.addresses,
            }));
        }
        by_port[&port.name] = json!({
            "up": port.up,
            "mac": port.mac,
            "speed": port.speed,
            "received": { "packets": port.received_packets, "bytes": port.received_bytes },
            "sent": { "packets": port.sent_packets, "bytes": port.sent_bytes },
            "device": device_json(port),
            "interfaces": listed,
        });
    }
    View {
        text: format!("{}\n{}", ports.take_text(), interfaces.take_text()),
        json: json!({ "ports": by_port }),
    }
}

pub fn drops(ports: &Ports, counters: &Counters) -> View {
    let mut rows: Vec<_> = counters
        .drops
        .iter()
        .map(|count| (count.name.clone(), count.packets, &*count.meaning))
        .collect();
    for port in &ports.ports {
        let losses = device_losses(port);
        rows.extend(
            losses.map(|(name, count, meaning)| (format!("{}: {name}", port.name), count, meaning)),
        );
    }
    rows.retain(|(_, count, _)| *count > 0);
    rows.sort_by_key(|(_, count, _)| std::cmp::Reverse(*count));
    let mut table = Table::new(row!["REASON", "PACKETS", "MEANING"]);
    for (name, count, meaning) in &rows {
        table.push(row![name, count, meaning]);
    }
    let devices: Value = ports
        .ports
        .iter()
        .map(|port| (&*port.name, device_json(port)))
        .collect();
    View {
        text: if rows.is_empty() {
            "No packet was dropped.\n".into()
        } else {
            table.take_text()
        },
        json: json!({ "drops": by_name(&counters.drops), "devices": devices }),
    }
}

pub fn neighbors(list: &Neighbors) -> View {
    let mut table = Table::new(row!["INTERFACE", "ADDRESS", "MAC", "STATE"]);
    let mut listed = Vec::new();
    for neighbor in &list.neighbors {
        let state = match (neighbor.is_static, &neighbor.mac) {
            (true, _) => "static",
            (false, Some(_)) => "resolved",
            (false, None) => "unresolved",
        };
        table.push(row![
            neighbor.interface,
            neighbor.address,
            neighbor.mac(),
            state
        ]);
        listed.push(json!({
            "interface": neighbor.interface,
            "address": neighbor.address,
            "mac": neighbor.mac,
            "state": state,
        }));
    }
    View {
        text: table.take_text(),
        json: json!({ "neighbors": listed }),
    }
}

pub fn overview(list: &Ports, counters: &Counters) -> View {
    let (ports, drops) = (ports(list), drops(list, counters));
    View {
        text: format!(
            "Sessions: {}\n\n{}\n{}",
            counters.sessions, ports.text, drops.text
        ),
        json: json!({
            "drops": drops.json["drops"],
            "consumed": by_name(&counters.consumed),
            "generated": by_name(&counters.generated),
            "ports": ports.json["ports"],
            "sessions": counters.sessions,
            "handed_off": counters.handed_off,
            "events_lost": counters.events_lost,
        }),
    }
}
