//! An agent on the engine's simulation, with the addresses of `examples/node.toml`.

use std::time::Duration;

use kedge_api::Agent;
use kedge_model::Request;
use kedge_runtime::Simulation;
use pipeline_spec::{Gateway, Interface, Mac, Node, Port, PortId, Route, StaticNeighbor, Time};
use serde_json::{Value, json};

use crate::packets::{self, NODE, OTHER_RAN, RAN, describe, frame, g_pdu, ip, udp};

pub const ACCESS: u8 = 0;
pub const CORE: u8 = 1;
pub const SERVER: &str = "203.0.113.1";
pub const NOTHING: [&str; 0] = [];

pub fn node() -> Node {
    let links = [
        ("access", ["192.0.2.1/24", "2001:db8:a::1/64"]),
        ("core", ["198.51.100.1/24", "2001:db8:c::1/64"]),
    ];
    let mut node = Node::default();
    for ((name, addresses), port) in links.into_iter().zip(0..) {
        node.ports.push(Port {
            name: name.into(),
            mac: Mac([2, 0, 0, 0, port, 1]),
            speed: None,
        });
        node.interfaces.push(Interface {
            name: name.into(),
            port: PortId(port),
            vlans: Vec::new(),
            addresses: addresses.map(|address| address.parse().unwrap()).into(),
            mtu: 1500,
            proxied: Vec::new(),
        });
    }
    for (prefix, via) in [("0.0.0.0/0", "198.51.100.2"), ("::/0", "2001:db8:c::2")] {
        node.routes.push(Route {
            prefix: prefix.parse().unwrap(),
            gateways: vec![Gateway {
                address: Some(ip(via)),
                interface: None,
            }],
            transit: false,
        });
    }
    let neighbors = [
        RAN,
        OTHER_RAN,
        "2001:db8:a::2",
        "198.51.100.2",
        "198.51.100.3",
        "2001:db8:c::2",
    ];
    for (address, last) in neighbors.into_iter().zip(2..) {
        let mac = Mac([2, 0, 0, 0, 9, last]);
        node.neighbors.push(StaticNeighbor {
            address: ip(address),
            mac,
            interface: None,
        });
    }
    node
}

/// A GTP-U profile between the node and `RAN`.
pub fn gtp(teid: u32) -> Value {
    json!({
        "tunnel-local-address": NODE,
        "tunnel-remote-address": RAN,
        "mobility-tunnel-parameters": {"tunnel-type": "gtpv1", "tunnel-identifier": teid},
    })
}

/// The context `ue-N`: 100.64.0.N, received on TEID 100 + N and sent to 200 + N.
pub fn ue(n: u32) -> Value {
    json!({
        "context-id": format!("ue-{n}"),
        "delegated-ip-prefixes": [format!("100.64.0.{n}/32")],
        "ul": gtp(100 + n),
        "dl": gtp(200 + n),
    })
}

/// `base` with the members of `more`, merged through objects.
pub fn with(mut base: Value, more: Value) -> Value {
    match (base.as_object_mut(), more) {
        (Some(members), Value::Object(more)) => {
            for (name, value) in more {
                let own = members.entry(name).or_insert(Value::Null);
                *own = with(own.take(), value);
            }
            base
        }
        (_, more) => more,
    }
}

pub fn op(op_type: &str, body: Value) -> Value {
    json!({"configure": with(json!({"op-type": op_type}), body)})
}

pub fn create(contexts: impl Into<Value>) -> Value {
    op("create", json!({"contexts": contexts.into()}))
}

pub fn update(contexts: impl Into<Value>) -> Value {
    op("update", json!({"contexts": contexts.into()}))
}

pub fn targeting(op_type: &str, target: &str) -> Value {
    op(op_type, json!({"targets": [{"target": target}]}))
}

pub fn tenant(id: &str, members: Value) -> Value {
    json!({"tenants": {"tenant": [with(json!({"tenant-id": id}), members)]}})
}

pub struct Rig {
    pub agent: Agent,
    simulation: Simulation,
    pub now: Time,
}

impl Rig {
    pub fn new() -> Self {
        Self::on(node())
    }

    pub fn on(node: Node) -> Self {
        Self::with_workers(node, 1)
    }

    pub fn with_workers(node: Node, workers: usize) -> Self {
        let (mut simulation, publisher) = Simulation::new(&node, workers).unwrap();
        let now = Time(0) + Duration::from_secs(1_700_000_000);
        simulation.advance(now);
        let agent = Agent::new(node, Box::new(publisher));
        Self {
            agent,
            simulation,
            now,
        }
    }

    /// The members of the reply.
    pub fn apply(&mut self, request: &Value) -> Value {
        let reply = Request::parse(request.to_string().as_bytes());
        let reply = reply.map_or_else(
            |refusal| refusal,
            |request| self.agent.apply(self.now, request),
        );
        self.simulation.advance(self.now);
        let mut reply = reply.to_json();
        reply
            .as_object_mut()
            .unwrap()
            .values_mut()
            .next()
            .unwrap()
            .take()
    }

    #[track_caller]
    pub fn ok(&mut self, request: Value) -> Value {
        let reply = self.apply(&request);
        assert_eq!(
            reply.get("result").unwrap_or(&reply["kedge:result"]),
            "ok",
            "{reply}"
        );
        reply
    }

    /// Checks that the error has each of `parts`, and that the request changed nothing.
    #[track_caller]
    pub fn refused(&mut self, request: Value, parts: &[&str]) -> Value {
        let before = (self.agent.get("/tenants"), self.agent.entries());
        let reply = self.apply(&request);
        let error = reply
            .get("error-info")
            .unwrap_or(&reply["kedge:error-info"]);
        let error = error
            .as_str()
            .unwrap_or_else(|| panic!("accepted: {reply}"));
        assert!(parts.iter().all(|part| error.contains(part)), "{error}");
        assert_eq!((self.agent.get("/tenants"), self.agent.entries()), before);
        reply
    }

    #[track_caller]
    pub fn example(&mut self, name: &str) {
        let path = format!("{}/../../examples/{name}.json", env!("CARGO_MANIFEST_DIR"));
        self.ok(serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap());
    }

    #[track_caller]
    pub fn query(&mut self, id: &str) -> Value {
        self.ok(targeting("query", id))["kedge:contexts"][0].take()
    }

    pub fn wait(&mut self, time: Duration) {
        self.now = self.now + time;
        self.agent.advance(self.now);
        self.simulation.advance(self.now);
    }

    pub fn notifications(&mut self) -> Vec<Value> {
        self.wait(Duration::ZERO);
        let notices = self.agent.take_notifications();
        notices.iter().map(|notice| notice.to_json()).collect()
    }

    pub fn frames(&mut self, port: u8, packet: &[u8]) -> Vec<Vec<u8>> {
        self.simulation.receive(PortId(port), &frame(port, packet));
        self.simulation.advance(self.now);
        self.simulation
            .departures()
            .map(|sent| sent.frame)
            .collect()
    }

    /// What has left since the last call.
    pub fn sent(&mut self) -> Vec<String> {
        self.simulation
            .departures()
            .map(|sent| describe(&sent.frame))
            .collect()
    }

    pub fn send(&mut self, port: u8, packet: &[u8]) -> Vec<String> {
        self.frames(port, packet)
            .iter()
            .map(|frame| describe(frame))
            .collect()
    }

    /// Sends UDP from the server's `port` to 100.64.0.N, and returns the outer header of each
    /// packet that leaves.
    pub fn down(&mut self, n: u32, port: u16) -> Vec<String> {
        let packet = udp(&format!("{SERVER}:{port}"), &format!("100.64.0.{n}:4000"));
        let outer = |sent: &String| sent.split(" | ").next().unwrap().to_owned();
        self.send(CORE, &packet).iter().map(outer).collect()
    }

    /// Whether UDP from 100.64.0.N on `teid` reaches the server's `port`.
    pub fn up(&mut self, teid: u32, n: u32, port: u16) -> bool {
        let (from, to) = (format!("100.64.0.{n}:4000"), format!("{SERVER}:{port}"));
        let sent = self.send(ACCESS, &g_pdu(NODE, teid, None, &udp(&from, &to)));
        sent == [format!("{from} > {to}")]
    }

    /// Offers 8 Mbit/s to each of 100.64.0.N from its port, and returns the Mbit/s that pass in
    /// all, once the buckets are empty.
    pub fn flood(&mut self, flows: &[(u32, u16)]) -> f64 {
        let packet = |&(n, port): &(u32, u16)| {
            packets::udp_with(
                &format!("{SERVER}:{port}"),
                &format!("100.64.0.{n}:4000"),
                &[0; 972],
            )
        };
        let packets: Vec<_> = flows.iter().map(packet).collect();
        let mut passed = 0;
        for millisecond in 0..700 {
            self.wait(Duration::from_millis(1));
            let sent: usize = packets
                .iter()
                .map(|packet| self.frames(CORE, packet).len())
                .sum();
            passed += if millisecond < 200 { 0 } else { sent };
        }
        (passed as f64 * 8000.0 / 0.5 / 1e5).round() / 10.0
    }
}
