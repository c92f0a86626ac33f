//! Descriptors, actions and what ties them to contexts (§4.2, §7).

use serde_json::{Value, json};

use crate::packets::{NODE, g_pdu, udp};
use crate::rig::*;

/// The policy `id`, in a group and a vport of that name, with one rule.
pub fn policy(id: &str, descriptor: Value, direction: &str, actions: &[Value]) -> Value {
    let name = |at: usize| format!("{id}-{at}");
    let named = actions
        .iter()
        .enumerate()
        .map(|(at, action)| with(json!({"action-id": name(at)}), action.clone()));
    let order = (0..actions.len())
        .rev()
        .map(|at| json!({"action-id": name(at), "action-order": at}));
    let rule = json!({"order": 1, "descriptors": {"descriptor-id": id, "direction": direction}, "actions": order.collect::<Value>()});
    json!({
        "descriptors": with(json!({"descriptor-id": id}), descriptor),
        "actions": named.collect::<Value>(),
        "policies": {"policy-id": id, "rules": rule},
        "policy-groups": {"policy-group-id": id, "policies": id},
        "ports": {"vport-id": id, "policy-groups": id},
    })
}

pub fn from_port(port: u16) -> Value {
    json!({"source-port-range": {"start-port": port}})
}

fn all() -> Value {
    json!({"all-traffic": [null]})
}

fn drop() -> Value {
    json!({"drop": [null]})
}

fn using(n: u32, vports: &[&str]) -> Value {
    with(ue(n), json!({"vports": vports}))
}

fn rig_with(descriptor: Value, direction: &str, actions: &[Value]) -> Rig {
    let mut rig = Rig::new();
    rig.ok(op(
        "create",
        with(
            policy("p", descriptor, direction, actions),
            json!({"contexts": using(1, &["p"])}),
        ),
    ));
    rig
}

fn uplink(rig: &mut Rig, from: &str, to: &str) -> Vec<String> {
    rig.send(ACCESS, &g_pdu(NODE, 101, None, &udp(from, to)))
}

#[test]
fn a_rule_applies_in_its_descriptors_direction() {
    for (descriptor, direction, passes) in [
        (all(), "both", (false, false)),
        (all(), "uplink", (false, true)),
        (
            json!({"destination-ip": "203.0.113.0/24"}),
            "both",
            (false, true),
        ),
        (
            json!({"source-ip": "203.0.113.0/24"}),
            "downlink",
            (true, false),
        ),
        (
            json!({"ts-format": "ipv6-binary-selector-format"}),
            "both",
            (true, true),
        ),
        (
            json!({"protocol-range": {"start-protocol": 6, "end-protocol": 17}}),
            "both",
            (false, false),
        ),
        (
            json!({"source-address-range-v4": {"start-address": "100.0.0.0", "end-address": "100.64.0.1"}}),
            "both",
            (false, true),
        ),
    ] {
        let mut rig = rig_with(descriptor.clone(), direction, &[drop()]);
        assert_eq!(
            (rig.up(101, 1, 1), rig.down(1, 1).len() == 1),
            passes,
            "{descriptor}"
        );
    }
}

#[test]
fn contexts_share_a_policy_and_follow_its_edits() {
    let mut rig = rig_with(from_port(1), "downlink", &[drop()]);
    let one = rig.agent.entries();
    rig.ok(create(using(2, &["p"])));
    let with_policy = rig.agent.entries() - one;
    rig.ok(create(ue(3)));
    assert_eq!(
        rig.agent.entries() - one,
        2 * with_policy,
        "the second context has no tables of its own"
    );
    assert_eq!([1, 2, 3].map(|n| rig.down(n, 1).len()), [0, 0, 1]);

    rig.ok(op(
        "update",
        json!({"descriptors": with(json!({"descriptor-id": "p"}), from_port(2))}),
    ));
    assert_eq!(
        [(1, 1), (2, 1), (1, 2), (2, 2)].map(|(n, port)| rig.down(n, port).len()),
        [1, 1, 0, 0]
    );

    let limit = json!({"action-id": "p-0", "qos": {"mbr": 1_000_000}});
    rig.ok(tenant("default", json!({"fpc-policy": {"actions": limit}})));
    assert_eq!(
        rig.flood(&[(1, 2), (2, 2)]),
        2.0,
        "each context has the rate to itself"
    );
    rig.ok(op(
        "update",
        json!({"admin-state": "disabled", "ports": {"vport-id": "p"}}),
    ));
    assert_eq!(rig.flood(&[(1, 2)]), 8.0);
}

#[test]
fn the_first_rule_of_every_policy_applies() {
    let mut rig = rig_with(all(), "downlink", &[json!({"qos": {"dscp": 10}})]);
    rig.ok(op(
        "create",
        policy("q", from_port(2), "downlink", &[drop()]),
    ));
    rig.ok(update(using(1, &["q"])));
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 201 dscp 10"]);
    assert_eq!(rig.down(1, 2), NOTHING);
    let earlier = json!({"order": 0, "descriptors": {"descriptor-id": "q"}});
    rig.ok(op(
        "update",
        json!({"policies": {"policy-id": "q", "rules": earlier}}),
    ));
    assert_eq!(rig.down(1, 2), ["gtp 192.0.2.2 201 dscp 10"]);
}

#[test]
fn nat_rewrites_the_uplink_and_its_replies() {
    let mut rig = rig_with(
        all(),
        "both",
        &[json!({"outbound-nat-address": "198.18.0.1"})],
    );
    assert_eq!(
        uplink(&mut rig, "100.64.0.1:5", "203.0.113.1:80"),
        ["198.18.0.1:5 > 203.0.113.1:80"]
    );
    let reply = rig.send(CORE, &udp("203.0.113.1:80", "198.18.0.1:5"));
    assert_eq!(reply, ["gtp 192.0.2.2 201 | 203.0.113.1:80 > 100.64.0.1:5"]);
    rig.refused(
        create(using(2, &["p"])),
        &["198.18.0.1/32 is in use by context 'ue-1'"],
    );

    let napt = json!({"outbound-napt-address": "198.18.0.1", "source-port": 6000});
    let mut rig = rig_with(from_port(5), "uplink", &[napt]);
    assert_eq!(
        uplink(&mut rig, "100.64.0.1:5", "203.0.113.1:80"),
        ["198.18.0.1:6000 > 203.0.113.1:80"]
    );
    assert_eq!(
        uplink(&mut rig, "100.64.0.1:6", "203.0.113.1:80"),
        ["100.64.0.1:6 > 203.0.113.1:80"]
    );
    let reply = rig.send(CORE, &udp("203.0.113.1:80", "198.18.0.1:6000"));
    assert_eq!(reply, ["gtp 192.0.2.2 201 | 203.0.113.1:80 > 100.64.0.1:5"]);
}

#[test]
fn a_downlink_rewrite_implies_the_uplinks() {
    let mut rig = rig_with(
        json!({"destination-ip": "100.64.0.1"}),
        "downlink",
        &[json!({"outbound-nat-address": "10.0.0.1"})],
    );
    let sent = rig.send(CORE, &udp("203.0.113.1:80", "100.64.0.1:5"));
    assert_eq!(sent, ["gtp 192.0.2.2 201 | 203.0.113.1:80 > 10.0.0.1:5"]);
    assert_eq!(
        uplink(&mut rig, "10.0.0.1:5", "203.0.113.1:80"),
        ["100.64.0.1:5 > 203.0.113.1:80"]
    );
}

#[test]
fn actions_run_in_order() {
    let redirect = json!({"rewrite": {"destination-address": "203.0.113.9"}});
    let mut rig = rig_with(
        all(),
        "uplink",
        &[redirect, json!({"nexthop": {"lsp": 99}})],
    );
    assert_eq!(
        uplink(&mut rig, "100.64.0.1:5", "203.0.113.1:80"),
        ["mpls 99 | 100.64.0.1:5 > 203.0.113.9:80"]
    );

    let copy = json!({"destination": {"context-ref": "ue-9"}});
    for (actions, copies) in [([copy.clone(), drop()], 1), ([drop(), copy], 0)] {
        let mut rig = Rig::new();
        let contexts = json!({"contexts": [using(1, &["p"]), ue(9)]});
        rig.ok(op(
            "create",
            with(policy("p", all(), "both", &actions), contexts),
        ));
        assert_eq!(rig.down(1, 1), vec!["gtp 192.0.2.2 209"; copies]);
        rig.refused(targeting("delete", "ue-9"), &["in use by action"]);
    }
}

#[test]
fn a_copy_to_a_vport_reaches_the_contexts_that_have_it() {
    let mut rig = Rig::new();
    rig.ok(op("create", json!({"ports": {"vport-id": "tap"}})));
    rig.ok(op(
        "create",
        policy(
            "p",
            all(),
            "downlink",
            &[json!({"destination": {"port-ref": "tap"}})],
        ),
    ));
    rig.ok(create(using(1, &["p"])));
    assert_eq!(rig.down(1, 1).len(), 1);
    rig.ok(create([using(8, &["tap"]), using(9, &["tap"])]));
    assert_eq!(rig.down(1, 1).len(), 3);
    rig.ok(targeting("delete", "ue-8"));
    assert_eq!(rig.down(1, 1).len(), 2);
}

/// Figure 26.
#[test]
fn a_preprovisioned_vport_applies_to_every_context() {
    let mut rig = Rig::new();
    rig.ok(create(ue(1)));
    let context = json!({"context-id": "preprov", "vports": "p", "dpns": {"dpn-id": "local", "direction": "both"}});
    rig.ok(op(
        "create",
        with(
            policy("p", from_port(80), "downlink", &[drop()]),
            json!({"contexts": context}),
        ),
    ));
    rig.ok(create(ue(2)));
    assert_eq!(
        [(1, 80), (2, 80), (1, 81)].map(|(n, port)| rig.down(n, port).len()),
        [0, 0, 1]
    );
    rig.ok(targeting("delete", "preprov"));
    assert_eq!([1, 2].map(|n| rig.down(n, 80).len()), [1, 1]);
}

#[test]
fn every_tenant_sees_the_shared_policy_unless_it_has_its_own() {
    let mut rig = Rig::new();
    let mut shared = policy("p", from_port(1), "downlink", &[drop()]);
    let vport = shared.as_object_mut().unwrap().remove("ports");
    rig.ok(tenant("shared", json!({"fpc-policy": shared})));
    rig.ok(op(
        "create",
        json!({"ports": vport, "contexts": using(1, &["p"])}),
    ));
    assert_eq!(rig.down(1, 1), NOTHING);
    rig.refused(
        json!({"kedge:delete": "/tenants/tenant=shared"}),
        &["in use by another tenant"],
    );
    rig.ok(op(
        "create",
        json!({"policy-groups": {"policy-group-id": "p"}}),
    ));
    assert_eq!(rig.down(1, 1).len(), 1);
    rig.ok(targeting(
        "delete",
        "/tenants/tenant=default/fpc-policy/policy-groups=p",
    ));
    assert_eq!(rig.down(1, 1), NOTHING);
}

#[test]
fn broken_policy_is_refused() {
    let mut rig = rig_with(all(), "both", &[drop(), drop()]);
    let rule = |rule: Value| {
        op(
            "update",
            json!({"policies": {"policy-id": "p", "rules": with(json!({"order": 1}), rule)}}),
        )
    };
    rig.refused(
        rule(json!({"actions": {"action-id": "gone"}})),
        &["action 'gone' does not exist"],
    );
    rig.refused(
        rule(json!({"actions": {"action-id": "p-0", "action-order": 1}})),
        &["rules[order='1']: two actions"],
    );
    rig.refused(
        op("create", json!({"actions": {"action-id": "x"}})),
        &["it has no value"],
    );
    rig.refused(targeting("delete", "p-0"), &["in use by policy 'p'"]);
    rig.refused(targeting("delete", "p"), &["names both"]);
    rig.refused(
        create(using(2, &["gone"])),
        &["vports: vport 'gone' does not exist"],
    );
}
