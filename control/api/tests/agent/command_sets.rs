//! What the agent assigns (§5.1.1.4).

use serde_json::{Value, json};

use crate::rig::*;

fn pools(pools: Value) -> Rig {
    let mut rig = Rig::new();
    rig.ok(tenant("default", json!({"pools": pools})));
    rig
}

fn asking(id: &str, bits: &str) -> Value {
    json!({"context-id": id, "instructions": {"instr-3gpp-mob": bits}, "dl": {
        "tunnel-remote-address": "192.0.2.2",
        "mobility-tunnel-parameters": {"tunnel-identifier": 9},
    }})
}

#[test]
fn what_is_assigned_is_in_the_reply_and_carries_packets() {
    let mut rig = pools(
        json!([{"name": "v4", "prefix": "100.64.0.0/24"}, {"name": "v6", "prefix": "2001:db8:7::/48"}]),
    );
    let bits = "assign-ip assign-fteid-ip assign-fteid-teid assign-dpn session uplink";
    let stated = with(ue(1), json!({"ul": gtp(1)}));
    let reply = rig.ok(create([asking("a", bits), stated]));
    let assigned = &reply["contexts"][0];
    assert_eq!(
        assigned["delegated-ip-prefixes"],
        json!(["100.64.0.2/32", "2001:db8:7::/64"])
    );
    assert_eq!(assigned["ul"]["tunnel-local-address"], "192.0.2.1");
    assert_eq!(
        assigned["ul"]["mobility-tunnel-parameters"]["ietf-dmm-threegpp:tunnel-identifier"],
        2
    );
    assert_eq!(
        assigned["dpns"],
        json!([{"dpn-id": "local", "direction": "uplink"}])
    );
    assert!(rig.up(2, 2, 1));
    assert_eq!(rig.down(2, 1), ["gtp 192.0.2.2 9"]);
    assert_eq!(
        &rig.ok(update(asking("a", bits)))["contexts"][0],
        assigned,
        "it keeps what it has"
    );
}

#[test]
fn addresses_are_reclaimed_but_not_reused_at_once() {
    let mut rig = pools(json!({"name": "small", "prefix": "100.64.0.0/29"}));
    let attach = |rig: &mut Rig, id: u32| {
        let pmip =
            json!({"instructions": {"instr-pmip": "assign-ip"}, "contexts": {"context-id": id}});
        rig.apply(&op("create", pmip))["contexts"][0]["delegated-ip-prefixes"][0].take()
    };
    for n in (1..=6).cycle().take(12) {
        assert_eq!(attach(&mut rig, 0), format!("100.64.0.{n}/32"));
        rig.ok(targeting("delete", "0"));
    }
    (1..=6).for_each(|id| drop(attach(&mut rig, id)));
    for _ in 0..2 {
        rig.refused(
            create(asking("x", "assign-ip")),
            &["the pool 'small' is used up"],
        );
    }
    rig.ok(targeting("delete", "4"));
    assert_eq!(attach(&mut rig, 7), "100.64.0.4/32");
}

#[test]
fn a_pool_is_chosen_by_service_and_checked() {
    let mut rig = pools(
        json!({"name": "ims", "prefix": "2001:db8:7::/48", "assigned-length": 56, "service": "ims"}),
    );
    rig.refused(create(asking("a", "assign-ip")), &["finds no pool"]);
    let reply = rig.ok(create(with(
        asking("a", "assign-ip"),
        json!({"service": "ims"}),
    )));
    assert_eq!(
        reply["contexts"][0]["delegated-ip-prefixes"],
        json!(["2001:db8:7::/56"])
    );
    let pool = |pool: Value| {
        tenant(
            "default",
            json!({"pools": with(json!({"name": "x"}), pool)}),
        )
    };
    rig.refused(
        pool(json!({"prefix": "2001:db8:7:1::/64"})),
        &["overlaps the pool 'ims'"],
    );
    rig.refused(
        pool(json!({"prefix": "10.0.0.0/24", "assigned-length": 16})),
        &["assigned-length"],
    );
}
