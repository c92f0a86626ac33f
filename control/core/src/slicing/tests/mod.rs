//! From JSON to what the data plane is told, or to a refusal.

mod compiled;
mod refusals;

use kedge_model::proto::DataTrees;
use kedge_model::yang;
use pipeline_spec::{BitRate, Interface, Mac, Port, Speed};
use serde_json::{Value, json};

use super::*;

const MBIT: u64 = 1_000_000;

/// `access` at 100 Mbit/s, with a second interface `vlan`, and `core` at 1 Gbit/s.
fn node() -> Node {
    let port = |name: &str, rate| Port {
        name: name.into(),
        mac: Mac::default(),
        speed: Some(Speed {
            rate: BitRate(rate),
            of_link: false,
        }),
    };
    let interface = |name: &str, port| Interface {
        name: name.into(),
        port: PortId(port),
        vlans: Vec::new(),
        addresses: Vec::new(),
        mtu: 1500,
        proxied: Vec::new(),
    };
    Node {
        ports: vec![port("access", 100 * MBIT), port("core", 1000 * MBIT)],
        interfaces: vec![
            interface("access", 0),
            interface("core", 1),
            interface("vlan", 0),
        ],
        ..Node::default()
    }
}

fn next(node: &Node, before: &Policy, text: &str) -> Result<Policy> {
    let tree = yang::from_json::<DataTrees>(text)?.network_slicing;
    let references = References {
        acl: &|name| Ok((name == "web").then(Vec::new)),
        labels: &[(500, 1), (501, 2)],
    };
    let ids = before.ids.next(tree.as_ref())?;
    before.next(node, tree.as_ref(), ids, &references, &mut Vec::new())
}

/// A tree with these PHBs and slices, and a topology filter named after each interface.
fn tree(phbs: Value, slices: Value) -> String {
    let filters = ["access", "core", "vlan"].map(|name| json!({"name": name, "interface": [name]}));
    let tree = json!({
        "phbs": {"phb": phbs},
        "slice-policies": {"slice-policy": slices},
        "kedge:topology-filters": {"topology-filter": filters},
    });
    json!({"ietf-slice-policy:network-slicing": tree}).to_string()
}

fn policy(phbs: Value, slices: Value) -> Result<Policy> {
    next(&node(), &Policy::default(), &tree(phbs, slices))
}

/// A slice whose selectors are numbered from one.
fn selecting(name: &str, selectors: &[Value]) -> Value {
    let mut selectors = selectors.to_vec();
    for (index, selector) in (1..).zip(&mut selectors) {
        selector["index"] = index.into();
    }
    json!({"name": name, "slice-selectors": {"slice-selector": selectors}})
}

fn member_of(mut slice: Value, members: Value) -> Value {
    slice["member-topologies"] = json!({"member-topology": members});
    slice
}

fn prefix(prefix: &str) -> Value {
    json!({"ipv4": {"destination-prefix": [prefix]}})
}

fn slid(slid: u32, bitmask: u32) -> Value {
    json!({"ipv6": {"slid-flow-labels": {"slid-flow-label": [{"slid": slid, "bitmask": bitmask}]}}})
}
