//! Slices from a request to the wire.

mod admission;
mod classes;
mod selectors;

use std::net::IpAddr;
use std::time::Duration;

use etherparse::{IpHeaders, Ipv6FlowLabel, Ipv6Header, PacketBuilder};
use kedge_api::Agent;
use kedge_model::Request;
use kedge_model::proto::{ClassStatus, SliceStatus};
use kedge_runtime::{Departure, Simulation};
use pipeline_spec::{
    BitRate, Gateway, Interface, Mac, Node, Port, PortId, Route, Speed, StaticNeighbor, Time,
};
use serde_json::{Value, json};

const ACCESS: PortId = PortId(0);
const CORE: PortId = PortId(1);
const MBIT: u64 = 1_000_000;
const TREE: &str = "ietf-slice-policy:network-slicing";

/// `access` at 10 Mbit/s, with transit routes over it, and `core` at 1 Gbit/s.
fn node() -> Node {
    let mut node = Node::default();
    for (name, rate, v4, v6) in [
        ("access", 10 * MBIT, "192.0.2.", "2001:db8:a::"),
        ("core", 1000 * MBIT, "198.51.100.", "2001:db8:c::"),
    ] {
        let port = PortId(node.ports.len() as u8);
        let (rate, of_link) = (BitRate(rate), false);
        node.ports.push(Port {
            name: name.into(),
            mac: Mac([2, 0, 0, 0, port.0, 1]),
            speed: Some(Speed { rate, of_link }),
        });
        let addresses = [format!("{v4}1/24"), format!("{v6}1/64")];
        node.interfaces.push(Interface {
            name: name.into(),
            port,
            vlans: Vec::new(),
            addresses: addresses.map(|own| own.parse().unwrap()).into(),
            mtu: 1500,
            proxied: Vec::new(),
        });
        let prefixes = [["10.0.0.0/8", "fd00::/8"], ["0.0.0.0/0", "::/0"]][usize::from(port.0)];
        for (subnet, prefix) in [v4, v6].into_iter().zip(prefixes) {
            let address = format!("{subnet}2").parse().unwrap();
            let (mac, interface) = (Mac([2, 0, 0, 0, port.0, 2]), None);
            (node.neighbors).push(StaticNeighbor {
                address,
                mac,
                interface,
            });
            let address = Some(address);
            node.routes.push(Route {
                prefix: prefix.parse().unwrap(),
                gateways: vec![Gateway {
                    address,
                    interface: None,
                }],
                transit: port == ACCESS,
            });
        }
    }
    node
}

struct Rig {
    agent: Agent,
    simulation: Simulation,
    now: Time,
}

impl Rig {
    fn new(node: Node, workers: usize) -> Self {
        let (simulation, publisher) = Simulation::new(&node, workers).unwrap();
        let agent = Agent::new(node, Box::new(publisher));
        let now = Time(1_800_000_000 * 1_000_000_000);
        Self {
            agent,
            simulation,
            now,
        }
    }

    /// A node with these PHBs and slices.
    fn with(phbs: Value, slices: Value) -> Self {
        let mut rig = Self::new(node(), 2);
        rig.apply(&policy(phbs, slices)).unwrap();
        rig
    }

    fn apply(&mut self, request: &Value) -> Result<(), String> {
        let request = Request::parse(request.to_string().as_bytes()).unwrap();
        let refusal = self.agent.apply(self.now, request).error();
        self.simulation.advance(self.now);
        refusal.map_or(Ok(()), Err)
    }

    fn wait(&mut self, micros: u64) {
        self.now = self.now + Duration::from_micros(micros);
        self.simulation.advance(self.now);
    }

    /// Lets the queues empty, and gives all that has left.
    fn departures(&mut self) -> Vec<Departure> {
        self.wait(10_000_000);
        self.simulation.departures().collect()
    }

    /// Offers each frame on the core port every `micros`, for a second.
    fn flood(&mut self, frames: &[Vec<u8>], micros: u64) {
        for _ in 0..1_000_000 / micros {
            (frames.iter()).for_each(|frame| self.simulation.receive(CORE, frame));
            self.wait(micros);
        }
    }

    fn slice(&self, port: &str, name: Option<&str>) -> SliceStatus {
        let mut all = self.agent.slices().slices.into_iter();
        (all.find(|own| own.port == port && own.name.as_deref() == name)).unwrap()
    }

    fn class(&self, port: &str, slice: Option<&str>, id: &str) -> ClassStatus {
        let mut all = self.slice(port, slice).classes.into_iter();
        all.find(|own| own.class_id == id).unwrap()
    }

    /// Sends a frame through, and gives the `slice/class` that counted it, and what left.
    fn trace(&mut self, port: PortId, frame: &[u8]) -> (String, Vec<u8>) {
        let before = self.agent.slices().slices;
        self.simulation.receive(port, frame);
        let mut left = self.departures();
        assert_eq!(left.len(), 1, "{:?}", self.agent.pipeline().statistics());
        let mut places = Vec::new();
        for (was, is) in before.iter().zip(&self.agent.slices().slices) {
            let changed = was.classes.iter().zip(&is.classes).filter(|(a, b)| a != b);
            places.extend(changed.map(|(_, own)| format!("{}/{}", is.name(), own.class_id)));
        }
        (places.join(" "), left.remove(0).frame)
    }
}

fn policy(phbs: Value, slices: Value) -> Value {
    json!({TREE: {"phbs": {"phb": phbs}, "slice-policies": {"slice-policy": slices}}})
}

fn slice(name: &str, nrp_id: u32, mut selector: Value) -> Value {
    selector["index"] = 1.into();
    json!({"name": name, "nrp-id": nrp_id, "slice-selectors": {"slice-selector": [selector]}})
}

fn by_prefix(name: &str, nrp_id: u32, prefix: &str) -> Value {
    let family = if prefix.contains(':') { "ipv6" } else { "ipv4" };
    slice(
        name,
        nrp_id,
        json!({family: {"destination-prefix": [prefix]}}),
    )
}

/// `base` with the members of `more`.
fn with(mut base: Value, more: Value) -> Value {
    let members = more.as_object().unwrap().clone();
    base.as_object_mut().unwrap().extend(members);
    base
}

/// UE `number` has the address 100.64.0.`number` and the TEID `number`.
fn context(number: u8, downlink_qos: Value) -> Value {
    let tunnel = json!({
        "tunnel-local-address": "192.0.2.1",
        "tunnel-remote-address": "192.0.2.2",
        "mobility-tunnel-parameters": {"tunnel-type": "gtpv1", "tunnel-identifier": number},
    });
    json!({
        "context-id": format!("ue-{number}"),
        "delegated-ip-prefixes": [format!("100.64.0.{number}/32")],
        "ul": tunnel,
        "dl": with(tunnel.clone(), json!({"qos-profile-parameters": downlink_qos})),
    })
}

fn operation(kind: &str, context: Value) -> Value {
    json!({"ietf-dmm-fpc:configure": {"op-type": kind, "contexts": [context]}})
}

/// A UDP packet, with whatever a test does not set left plain.
#[derive(Clone, Copy, Default)]
struct Udp<'a> {
    from: Option<&'a str>,
    to: &'a str,
    port: u16,
    traffic_class: u8,
    flow_label: u32,
    /// Label stack entries without the bottom bit and TTL, top first: the label times 8 plus the
    /// class.
    labels: &'a [u32],
    payload: &'a [u8],
}

fn to(to: &str) -> Udp<'_> {
    Udp {
        to,
        ..Udp::default()
    }
}

impl Udp<'_> {
    fn packet(self) -> Vec<u8> {
        let header = match self.to.parse().unwrap() {
            IpAddr::V4(to) => {
                let from: std::net::Ipv4Addr = self.from.unwrap_or("203.0.113.1").parse().unwrap();
                let mut header =
                    etherparse::Ipv4Header::new(0, 64, 17.into(), from.octets(), to.octets())
                        .unwrap();
                header.dscp = (self.traffic_class >> 2).try_into().unwrap();
                header.ecn = (self.traffic_class & 3).try_into().unwrap();
                IpHeaders::Ipv4(header, Default::default())
            }
            IpAddr::V6(to) => {
                let header = Ipv6Header {
                    traffic_class: self.traffic_class,
                    flow_label: Ipv6FlowLabel::try_new(self.flow_label).unwrap(),
                    hop_limit: 64,
                    source: [0x20; 16],
                    destination: to.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
        };
        let mut packet = Vec::new();
        let builder = PacketBuilder::ip(header).udp(9, self.port.max(9));
        builder.write(&mut packet, self.payload).unwrap();
        packet
    }

    fn frame(self) -> Vec<u8> {
        let ether_type: u16 = match self.labels {
            [] if self.to.contains(':') => 0x86dd,
            [] => 0x0800,
            _ => 0x8847,
        };
        let mut frame = [[2, 0, 0, 0, 1, 1], [2, 0, 0, 0, 1, 2]].concat();
        frame.extend(ether_type.to_be_bytes());
        for (depth, entry) in (1..).zip(self.labels) {
            let bottom = u32::from(depth == self.labels.len());
            frame.extend((entry << 9 | bottom << 8 | 64).to_be_bytes());
        }
        [frame, self.packet()].concat()
    }

    /// As a frame of 1,250 bytes, which lasts a millisecond on the access port.
    fn full_frame(self) -> Vec<u8> {
        Udp {
            payload: &[0; 1208],
            ..self
        }
        .frame()
    }
}
