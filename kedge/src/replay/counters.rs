//! The content of `counters.json`.

use kedge_api::Agent;
use pipeline_spec::Volume;
use serde_json::{Map, Value, json};

use crate::show::{by_name, slices};

fn volume(volume: Volume) -> Value {
    json!({ "packets": volume.packets, "bytes": volume.bytes })
}

pub fn report(agent: &Agent, inputs: Vec<Value>) -> Value {
    let counters = agent.counters();
    let ports = agent
        .node()
        .ports
        .iter()
        .zip(agent.pipeline().statistics().ports);
    let ports: Map<_, _> = ports
        .map(|(port, counts)| {
            let counts =
                json!({ "received": volume(counts.received), "sent": volume(counts.sent) });
            (port.name.clone(), counts)
        })
        .collect();
    json!({
        "drops": by_name(&counters.drops),
        "consumed": by_name(&counters.consumed),
        "generated": by_name(&counters.generated),
        "ports": ports,
        "slices": slices::to_json(&agent.slices()),
        "inputs": inputs,
        "sessions": counters.sessions,
        "handed_off": counters.handed_off,
        "events_lost": counters.events_lost,
    })
}
