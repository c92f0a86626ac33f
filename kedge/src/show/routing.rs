//! Routing instances, their routes, the label table and access control lists.

use ipnet::IpNet;
use kedge_model::proto::{DataTrees, Ports, RoutingInstance};
use kedge_model::yang;
use serde_json::{Value, json};

use super::View;
use super::listing::{Column, Entry, REST, entries, table};

const DEFAULT: &str = "default";

fn view(name: &str, found: &[Entry], columns: &[Column]) -> View {
    View {
        text: table(name, found, columns),
        json: json!({ name: found }),
    }
}

/// Lists the instances and adds `default`, which has the interfaces that no other lists.
fn all_instances(trees: &DataTrees, ports: &Ports) -> Vec<RoutingInstance> {
    let mut all = trees.routing.clone().unwrap_or_default().instance;
    let listed = all.iter().position(|own| own.name() == DEFAULT);
    let mut default = listed.map(|at| all.remove(at)).unwrap_or_default();
    default.name = Some(DEFAULT.into());
    let interfaces = ports.ports.iter().flat_map(|port| &port.interfaces);
    let names = interfaces.map(|interface| interface.name.clone());
    let is_free = |name: &String| all.iter().all(|own| !own.interface.contains(name));
    default.interface = names.filter(is_free).collect();
    all.insert(0, default);
    all
}

pub(super) fn instances(trees: &DataTrees, ports: &Ports) -> View {
    let summary = |own: &RoutingInstance| {
        let ribs = Vec::from_iter(own.fb_rib.iter().map(|rib| rib.name()));
        json!({ "name": own.name, "interface": own.interface, "fb-rib": ribs })
    };
    let all: Value = all_instances(trees, ports).iter().map(summary).collect();
    let columns = [
        ("INSTANCE", "name"),
        ("INTERFACES", "interface"),
        ("FB-RIBS", "fb-rib"),
    ];
    view("instances", &entries(&all, &[]), &columns)
}

pub(super) fn routes(trees: &DataTrees, ports: &Ports) -> View {
    let mut found = Vec::new();
    for instance in all_instances(trees, ports) {
        let from = |origin| {
            [
                ("instance", json!(instance.name)),
                ("origin", json!(origin)),
            ]
        };
        let links = ports.ports.iter().flat_map(|port| &port.interfaces);
        for link in links.filter(|link| instance.interface.contains(&link.name)) {
            let addresses = link.addresses.iter();
            for address in addresses.filter_map(|text| text.parse::<IpNet>().ok()) {
                let route =
                    json!({ "prefix": address.trunc().to_string(), "interface": link.name });
                found.extend(entries(&route, &from("connected")));
            }
        }
        for route in &instance.route {
            found.extend(entries(&yang::write(route, "kedge"), &from("request")));
        }
    }
    let columns = [
        ("INSTANCE", "instance"),
        ("PREFIX", "prefix"),
        ("VIA", "via"),
        ("INTERFACE", "interface"),
        ("TRANSIT", "transit"),
        ("ORIGIN", "origin"),
    ];
    let mut view = view("routes", &found, &columns);
    view.text += "\nThe configuration file's [[route]] entries apply too, and are not listed.\n";
    view
}

pub(super) fn labels(trees: &DataTrees) -> View {
    let found = entries(&yang::to_json(trees)["kedge:routing"]["label"], &[]);
    let columns = [
        ("LABEL", "in-label"),
        ("VIA", "via"),
        ("INTERFACE", "interface"),
        ("NRP", "nrp-id"),
        ("DOES", REST),
    ];
    view("labels", &found, &columns)
}

pub(super) fn acls(trees: &DataTrees) -> View {
    let trees = yang::to_json(trees);
    let all = entries(&trees["ietf-access-control-list:acls"]["acl"], &[]);
    let rows = all.iter().flat_map(|acl| {
        let own = acl.get("aces").and_then(|aces| aces.get("ace"));
        entries(own.unwrap_or(&json!({})), &[("acl", acl["name"].clone())])
    });
    let columns = [
        ("ACL", "acl"),
        ("ENTRY", "name"),
        ("ACTIONS", "actions"),
        ("MATCHED", "statistics"),
        ("MATCHES", "matches"),
    ];
    View {
        text: table("ACLs", &Vec::from_iter(rows), &columns),
        json: json!({ "acls": all }),
    }
}
