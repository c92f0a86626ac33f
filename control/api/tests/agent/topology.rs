//! Domains, DPNs, groups and peers (§4.1, §4.5).

use kedge_model::yang;
use serde_json::{Value, json};

use crate::packets::{NODE, OTHER_RAN, RAN};
use crate::rig::*;

fn topology(members: Value) -> Value {
    tenant("default", json!({"fpc-topology": members}))
}

fn group(remote: &str) -> Value {
    let peer = json!({
        "remote-dpn-group-id": "ran",
        "local-endpoint-address": NODE,
        "remote-endpoint-address": remote,
        "mtu-size": 1400,
    });
    topology(
        json!({"dpn-groups": {"dpn-group-id": "g", "data-plane-role": "fpc-anchor-dpn-role", "dpn-group-peers": peer}}),
    )
}

fn teid(teid: u32) -> Value {
    json!({"mobility-tunnel-parameters": {"tunnel-identifier": teid}})
}

#[test]
fn endpoints_follow_the_group_unless_the_client_gave_them() {
    let mut rig = Rig::new();
    let derived = json!({"context-id": "a", "dpn-group": "g", "delegated-ip-prefixes": "100.64.0.1", "ul": teid(1), "dl": teid(2)});
    rig.refused(create(derived.clone()), &["dpn-group 'g' does not exist"]);
    rig.ok(group(RAN));
    rig.ok(create([derived, with(ue(2), json!({"dpn-group": "g"}))]));
    assert!(rig.up(1, 1, 1));
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 2"]);
    assert_eq!(rig.query("a")["dl"]["mtu-size"], 1400);

    rig.ok(group(OTHER_RAN));
    assert_eq!(rig.sent(), ["end-marker 192.0.2.2 2"]);
    assert_eq!(
        [rig.down(1, 1), rig.down(2, 1)],
        [["gtp 192.0.2.3 2"], ["gtp 192.0.2.2 202"]]
    );
    rig.refused(
        group("2001:db8:a::2"),
        &["[context-id='a']/dl", "different families"],
    );
    rig.refused(targeting("delete", "g"), &["in use by context 'a'"]);
}

#[test]
fn the_dpns_list_works_for_this_node_only() {
    let mut rig = Rig::new();
    rig.ok(topology(
        json!({"dpn-id": "here", "dpns": [{"dpn-id": "here"}, {"dpn-id": "there"}]}),
    ));
    let on = |dpn: &str| {
        let entry = |direction: &str, profile| {
            with(json!({"dpn-id": dpn, "direction": direction}), profile)
        };
        let dpns = [entry("both", gtp(1)), entry("downlink", teid(2))];
        create(json!({"context-id": "a", "delegated-ip-prefixes": "100.64.0.1", "dpns": dpns}))
    };
    rig.refused(
        on("there"),
        &["dpns[dpn-id='there']: DPN 'there' is not this node"],
    );
    rig.ok(on("here"));
    assert!(rig.up(1, 1, 1));
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 2"]);
    rig.refused(topology(json!({"dpn-id": "there"})), &["[context-id='a']"]);
}

#[test]
fn the_basename_registry_is_kept_and_read_by_path() {
    let mut rig = Rig::new();
    let domain =
        |members: Value| topology(json!({"domains": [with(json!({"domain-id": "d"}), members)]}));
    rig.ok(domain(json!({"basename": "gold", "base-checkpoint": "1"})));
    rig.ok(domain(json!({"base-checkpoint": "2"})));
    let found = rig
        .agent
        .get("/tenants/tenant=default/fpc-topology/domains=d/base-checkpoint");
    let expected = domain(json!({"base-checkpoint": "2"}));
    assert_eq!(
        yang::to_json(&found.unwrap())["ietf-dmm-fpc:tenants"],
        expected["tenants"]
    );
    assert_eq!(
        rig.ok(targeting("query", "d"))["kedge:domains"][0]["basename"],
        "gold"
    );
}

#[test]
fn the_trees_of_one_file_fail_as_one() {
    let mut rig = Rig::new();
    let slice = json!({"network-slicing": {"slice-policies": {"slice-policy": {"name": "s", "nrp-id": 1}}}});
    let dangling = topology(json!({"dpns": {"dpn-id": "x", "dpn-groups": "gone"}}));
    rig.refused(with(slice, dangling), &["dpn-group 'gone' does not exist"]);
    assert!(rig.agent.get("/network-slicing").is_err());
}
