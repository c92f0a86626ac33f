//! The data plane's state, as the messages that show it.

use kedge_model::proto::{
    Counters, InterfaceStatus, NamedCount, Neighbor, Neighbors, PortStatus, Ports, Slices,
};

use super::Agent;

impl Agent {
    pub fn ports(&self) -> Ports {
        let statistics = self.core.pipeline.statistics().ports;
        let ports = self.core.node.ports.iter().zip(statistics).zip(0..);
        let ports = ports.map(|((port, counts), id)| PortStatus {
            name: port.name.clone(),
            mac: port.mac.to_string(),
            up: counts.up,
            speed: port.speed.map(|speed| speed.rate.0),
            interfaces: self.interfaces(id),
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

    fn interfaces(&self, port: u8) -> Vec<InterfaceStatus> {
        let all = self.core.node.interfaces.iter().zip(1..);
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

    pub fn neighbors(&self) -> Neighbors {
        let neighbors = self.core.pipeline.neighbors().into_iter().map(|neighbor| {
            let interface = self
                .core
                .node
                .interfaces
                .get(usize::from(neighbor.interface.0));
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

    pub fn slices(&self) -> Slices {
        let statistics = self.core.pipeline.class_statistics();
        (self.core.compiled.slices).status(&self.core.node, statistics, &self.core.reservations)
    }

    pub fn counters(&self) -> Counters {
        macro_rules! named {
            ($counts:expr) => {
                Vec::from_iter($counts.into_iter().map(|(reason, packets)| NamedCount {
                    name: reason.name().into(),
                    packets,
                    meaning: reason.meaning().into(),
                }))
            };
        }
        let statistics = self.core.pipeline.statistics();
        Counters {
            drops: named!(statistics.drops),
            consumed: named!(statistics.consumed),
            generated: named!(statistics.generated),
            sessions: statistics.sessions as u64,
            handed_off: statistics.handed_off,
            events_lost: statistics.events_lost,
        }
    }
}
