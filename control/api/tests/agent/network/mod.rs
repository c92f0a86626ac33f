//! Routing instances, labels, FB-RIBs and ACLs, from a request to the bytes on the wire.

mod acls;
mod actions;
mod additions;
mod frame;
mod matches;
mod refusals;
mod routes;
mod state;

use kedge_api::Agent;
use kedge_model::{Request, yang};
use kedge_runtime::Simulation;
use pipeline_spec::{Interface, Mac, Node, Port, PortId, StaticNeighbor, Time, VlanTag};
use serde_json::{Value, json};

use self::frame::Frame;

const ACCESS: PortId = PortId(0);
const CORE: PortId = PortId(1);
const ACLS: &str = "ietf-access-control-list:acls";
const NODE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

/// The MAC address of the neighbours whose addresses end in `host`.
fn neighbor(host: u8) -> [u8; 6] {
    [2, 0, 0, 0, 9, host]
}

fn node() -> Node {
    let interface = |name: &str, port, vlan: Option<u16>, addresses: &[&str]| Interface {
        name: name.into(),
        port,
        vlans: Vec::from_iter(vlan.map(|id| VlanTag { tpid: 0x8100, id })),
        addresses: addresses.iter().map(|text| text.parse().unwrap()).collect(),
        mtu: 1500,
        proxied: Vec::new(),
    };
    let port = |name: &str| Port {
        name: name.into(),
        mac: Mac(NODE_MAC),
        speed: None,
    };
    let neighbors = [
        "192.0.2.",
        "198.51.100.",
        "172.16.0.",
        "2001:db8:a::",
        "2001:db8:c::",
    ];
    let neighbors = neighbors.iter().flat_map(|subnet| {
        [2, 3].map(|host| StaticNeighbor {
            address: format!("{subnet}{host}").parse().unwrap(),
            mac: Mac(neighbor(host)),
            interface: None,
        })
    });
    Node {
        ports: vec![port("access"), port("core")],
        interfaces: vec![
            interface(
                "access",
                ACCESS,
                None,
                &["192.0.2.1/24", "2001:db8:a::1/64"],
            ),
            interface("core", CORE, None, &["198.51.100.1/24", "2001:db8:c::1/64"]),
            interface("corp", CORE, Some(100), &["172.16.0.1/24"]),
            interface("guest", CORE, Some(200), &["172.17.0.1/24"]),
        ],
        neighbors: neighbors.collect(),
        ..Node::default()
    }
}

/// What became of a frame.
#[derive(Debug, PartialEq)]
enum Fate {
    Sent(PortId, Vec<u8>),
    Dropped(&'static str),
}

impl Fate {
    #[track_caller]
    fn on(self, port: PortId) -> Vec<u8> {
        match self {
            Self::Sent(actual, frame) if actual == port => frame,
            other => panic!("not sent on port {port}: {other:?}"),
        }
    }
}

struct Rig {
    agent: Agent,
    simulation: Simulation,
    now: Time,
}

impl Rig {
    /// 10.1.0.0/16 and 2001:db8:1::/48 are transit routes to `access`. 10.2.0.0/16 is closed.
    fn new() -> Self {
        let (simulation, publisher) = Simulation::new(&node(), 2).unwrap();
        let agent = Agent::new(node(), Box::new(publisher));
        let mut rig = Self {
            agent,
            simulation,
            now: Time(1_000_000_000),
        };
        rig.routing(json!({"instance": [{"name": "default", "route": [
            {"prefix": "10.1.0.0/16", "via": ["192.0.2.2"], "transit": true},
            {"prefix": "2001:db8:1::/48", "via": ["2001:db8:a::2"], "transit": true},
            {"prefix": "10.2.0.0/16", "via": ["192.0.2.2"]},
        ]}]}));
        rig
    }

    /// With one rule for what `core`, `corp` and `guest` receive.
    fn with_rule(matches: Value, actions: Value) -> Self {
        let mut rig = Self::new();
        rig.routing(one_rule(matches, actions));
        rig
    }

    /// The error, if the request is refused.
    fn refusal(&mut self, request: Value) -> Option<String> {
        let reply = match Request::parse(request.to_string().as_bytes()) {
            Ok(request) => self.agent.apply(self.now, request),
            Err(reply) => reply,
        };
        self.simulation.advance(self.now);
        reply.error()
    }

    #[track_caller]
    fn apply(&mut self, request: Value) {
        assert_eq!(self.refusal(request), None);
    }

    #[track_caller]
    fn routing(&mut self, tree: Value) {
        self.apply(json!({"kedge:routing": tree}));
    }

    fn state(&self, tree: &str) -> Value {
        yang::to_json(&self.agent.get(&format!("/{tree}")).unwrap())[tree].take()
    }

    fn sent_in_slice(&self, name: &str) -> u64 {
        let slices = self.agent.slices().slices.into_iter();
        let classes = slices
            .filter(|slice| slice.name() == name)
            .flat_map(|slice| slice.classes);
        classes.map(|class| class.sent_packets).sum()
    }

    /// A millisecond after the one before. Frames that the node makes in answer are left out.
    #[track_caller]
    fn send(&mut self, port: PortId, frame: &[u8]) -> Fate {
        let before = self.agent.pipeline().statistics().drops;
        self.simulation.receive(port, frame);
        self.now.0 += 1_000_000;
        self.simulation.advance(self.now);
        let mut sent: Vec<_> = self.simulation.departures().collect();
        let after = self.agent.pipeline().statistics().drops;
        if let Some((reason, _)) = after.into_iter().find(|count| !before.contains(count)) {
            return Fate::Dropped(reason.name());
        }
        assert_eq!(sent.len(), 1);
        let departure = sent.remove(0);
        Fate::Sent(departure.port, departure.frame)
    }

    #[track_caller]
    fn on_core(&mut self, frame: &Frame) -> Fate {
        self.send(CORE, &frame.bytes())
    }
}

fn one_rule(matches: Value, actions: Value) -> Value {
    json!({
        "rule-group": [{"name": "g", "rule": [
            {"name": "r", "order": 1, "match": matches, "actions": actions},
        ]}],
        "instance": [{"name": "default", "fb-rib": [
            {"name": "rib", "interface": ["core", "corp", "guest"], "group": [{"name": "g", "order": 1}]},
        ]}],
    })
}

fn delete(path: &str) -> Value {
    json!({"kedge:delete": [path]})
}

#[test]
fn the_example_works() {
    let mut rig = Rig::new();
    rig.apply(serde_json::from_str(include_str!("../../../../../examples/rules.json")).unwrap());
    let managing = Frame::udp("203.0.113.9", "10.10.0.1");
    assert_eq!(rig.on_core(&managing).on(ACCESS)[..6], neighbor(3));
    let spoofed = Frame::udp("100.64.0.1", "10.20.0.1");
    assert_eq!(rig.on_core(&spoofed), Fate::Dropped("denied"));
}
