//! The data plane's state, as the messages that show it.

use kedge_model::proto::{
    self, Counters, InterfaceStatus, NamedCount, Neighbor, Neighbors, PortStatus, Ports, Slices,
};
use pipeline_spec::Fill;

use crate::Core;

pub fn ports(core: &Core) -> Ports {
    let statistics = core.pipeline.statistics().ports;
    let ports = core.node.ports.iter().zip(statistics).zip(0..);
    let ports = ports.map(|((port, counts), id)| PortStatus {
        name: port.name.clone(),
        mac: port.mac.to_string(),
        up: counts.up,
        speed: port.speed.map(|speed| speed.rate.0),
        interfaces: interfaces(core, id),
        received_packets: counts.received.packets,
        received_bytes: counts.received.bytes,
        sent_packets: counts.sent.packets,
        sent_bytes: counts.sent.bytes,
        device_missed: counts.device.missed,
        device_no_buffer: counts.device.no_buffer,
        device_receive_errors: counts.device.receive_errors,
        device_transmit_errors: counts.device.transmit_errors,
    });
    Ports {
        ports: ports.collect(),
    }
}

fn interfaces(core: &Core, port: u8) -> Vec<InterfaceStatus> {
    let all = core.node.interfaces.iter().zip(1..);
    all.filter(|(interface, _)| interface.port.0 == port)
        .map(|(interface, if_index)| InterfaceStatus {
            name: interface.name.clone(),
            if_index,
            vlans: interface.vlans.iter().map(|tag| tag.id.into()).collect(),
            addresses: interface.addresses.iter().map(|a| a.to_string()).collect(),
            mtu: interface.mtu.into(),
        })
        .collect()
}

pub fn neighbors(core: &Core) -> Neighbors {
    let neighbors = core.pipeline.neighbors().into_iter().map(|neighbor| {
        let interface = core.node.interfaces.get(usize::from(neighbor.interface.0));
        Neighbor {
            interface: interface.map(|link| link.name.clone()).unwrap_or_default(),
            address: neighbor.address.to_string(),
            mac: neighbor.mac.map(|mac| mac.to_string()),
            is_static: neighbor.is_static,
        }
    });
    Neighbors {
        neighbors: neighbors.collect(),
    }
}

pub fn slices(core: &Core) -> Slices {
    let statistics = core.pipeline.class_statistics();
    (core.compiled.slices).status(&core.node, statistics, &core.reservations)
}

pub fn counters(core: &Core) -> Counters {
    macro_rules! named {
        ($counts:expr) => {
            Vec::from_iter($counts.into_iter().map(|(reason, packets)| NamedCount {
                name: reason.name().into(),
                packets,
                meaning: reason.meaning().into(),
            }))
        };
    }
    let statistics = core.pipeline.statistics();
    Counters {
        drops: named!(statistics.drops),
        consumed: named!(statistics.consumed),
        generated: named!(statistics.generated),
        sessions: statistics.sessions as u64,
        handed_off: statistics.handed_off,
        events_lost: statistics.events_lost,
    }
}

/// How full the node is. `tables` are those of the protocols, which join the data plane's.
pub fn load(core: &Core, tables: impl IntoIterator<Item = Fill>) -> proto::Load {
    let mut load = core.pipeline.load();
    load.tables.extend(tables);
    let workers = load.workers.iter().map(|worker| proto::WorkerLoad {
        core: worker.core.map(|core| core as u32),
        busy_nanoseconds: worker.busy.as_nanos() as u64,
        received_packets: worker.received,
        handed_off_packets: worker.handed_off,
    });
    let fill = |fill: Fill| proto::Fill {
        name: fill.name,
        used: fill.used as u64,
        limit: fill.limit as u64,
    };
    proto::Load {
        workers: workers.collect(),
        tables: load.tables.into_iter().map(fill).collect(),
        pools: load.pools.into_iter().map(fill).collect(),
    }
}
