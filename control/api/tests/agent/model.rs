//! Random operations, many of which fail. Afterwards the node must forward as a fresh one does that
//! is given its final state, and deleting that state must leave nothing behind.

use std::time::Duration;

use fastrand::Rng;
use kedge_model::yang;
use serde_json::{Value, json};

use crate::packets::{NODE, OTHER_RAN, RAN, g_pdu, udp, udp_with};
use crate::policy::{from_port, policy};
use crate::rig::*;

/// Few of everything, so that requests often collide.
const UES: u32 = 6;

fn pick<T: Clone>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())].clone()
}

fn id(rng: &mut Rng) -> String {
    format!("ue-{}", rng.u32(1..=UES))
}

fn name(rng: &mut Rng) -> &'static str {
    pick(rng, &["p", "q"])
}

fn change(rng: &mut Rng) -> Value {
    let n = rng.u32(1..=UES);
    let rate = pick(rng, &[0, 200_000, 400_000]);
    let filter = json!({"identifier": 1, "evaluation-precedence": rng.u8(..), "contents": {
        "component-type-identifier": 80, "remote-port": rng.u16(1..=2),
    }});
    match rng.u8(..14) {
        0 => json!({"ul": gtp(100 + n)}),
        1 => json!({"dl": {"tunnel-remote-address": pick(rng, &[RAN, OTHER_RAN])}}),
        2 => json!({"delegated-ip-prefixes": format!("100.64.0.{n}/32")}),
        3 => {
            json!({"parent-context": id(rng), "dl": {"mobility-tunnel-parameters": {"packet-filters": filter}}})
        }
        4 => json!({"parent-context": ""}),
        5 => json!({"vports": name(rng)}),
        6 => json!({"admin-state": pick(rng, &["enabled", "enabled", "disabled", "virtual"])}),
        7 => json!({"session-state": pick(rng, &["complete", "complete", "incomplete"])}),
        8 => json!({"imsi": rng.u8(..2), "dl": {"qos-profile-parameters": {"ue-ambr": rate}}}),
        9 => json!({"imsi": rng.u8(..2)}),
        10 => json!({"dl": {"qos-profile-parameters": {"apn-ambr": rate}}}),
        11 => json!({"dpn-group": "g", "remove": "dl/tunnel-remote-address"}),
        12 => {
            json!({"instructions": {"instr-3gpp-mob": "assign-ip"}, "remove": "delegated-ip-prefixes"})
        }
        _ => json!({"remove": pick(rng, &["vports", "dl", "imsi", "dl/qos-profile-parameters"])}),
    }
}

fn operation(rng: &mut Rng) -> Value {
    let action = [
        json!({"drop": [null]}),
        json!({"qos": {"dscp": rng.u8(1..9), "mbr": pick(rng, &[0, 100_000])}}),
        json!({"outbound-nat-address": "198.18.0.1"}),
        json!({"destination": {"context-ref": id(rng)}}),
        json!({"destination": {"port-ref": name(rng)}}),
    ];
    let either = pick(rng, &["create", "update"]);
    match rng.u8(..16) {
        0..3 => create(with(ue(rng.u32(1..=UES)), change(rng))),
        3..10 => {
            let changed = |_| with(json!({"context-id": id(rng)}), change(rng));
            update(
                (0..2)
                    .map(changed)
                    .take(1 + usize::from(either == "create"))
                    .collect::<Value>(),
            )
        }
        10 => targeting("delete", &id(rng)),
        11 => targeting(
            "delete",
            &format!("/tenants/tenant=default/fpc-mobility/vports={}", name(rng)),
        ),
        12 => {
            let clone = ue(rng.u32(1..=UES));
            op(
                "create",
                json!({"clones": {"entity": clone["context-id"], "source": id(rng)}, "contexts": clone}),
            )
        }
        13 => {
            let dpns = json!({"dpn-id": "local", "direction": "both"});
            let context = json!({"context-id": "preprov", "vports": name(rng), "dpns": dpns});
            pick(rng, &[create(context), targeting("delete", "preprov")])
        }
        _ => {
            let (descriptor, direction) =
                (from_port(rng.u16(1..=2)), pick(rng, &["both", "downlink"]));
            op(
                either,
                policy(name(rng), descriptor, direction, &[pick(rng, &action)]),
            )
        }
    }
}

pub fn request(rng: &mut Rng) -> Value {
    match rng.u8(..10) {
        0 => {
            let peer = json!({"remote-dpn-group-id": 1, "remote-endpoint-address": pick(rng, &[RAN, OTHER_RAN, "::1"])});
            tenant(
                "default",
                json!({
                    "pools": {"name": "pool", "prefix": "100.64.0.0/29"},
                    "fpc-topology": {"dpn-groups": {"dpn-group-id": "g", "dpn-group-peers": peer}},
                }),
            )
        }
        1..3 => {
            let strategy = pick(rng, &["default", "all_or_nothing"]);
            let numbered = |n: u32| with(operation(rng)["configure"].take(), json!({"op-id": n}));
            json!({"configure-bundles": {"trans-strategy": strategy, "bundles": (0..2).map(numbered).collect::<Value>()}})
        }
        _ => operation(rng),
    }
}

/// What becomes of a packet of each flow, and how much of a burst passes.
pub fn forwarding(rig: &mut Rig) -> Vec<Vec<String>> {
    let mut seen = Vec::new();
    for (n, port) in (1..=UES).flat_map(|n| [(n, 1), (n, 2)]) {
        rig.wait(Duration::from_secs(60));
        rig.sent();
        let (ue, server) = (format!("100.64.0.{n}:{port}"), format!("{SERVER}:{port}"));
        for teid in 101..=100 + UES {
            seen.push(rig.send(ACCESS, &g_pdu(NODE, teid, None, &udp(&ue, &server))));
        }
        seen.push(rig.send(CORE, &udp(&server, "198.18.0.1:1")));
        let large = udp_with(&server, &ue, &[0; 1000]);
        seen.push((0..8).flat_map(|_| rig.send(CORE, &large)).collect());
    }
    seen
}

#[test]
fn a_node_forwards_as_a_fresh_one_with_its_final_state() {
    let (mut accepted, mut refused, mut forwarded) = (0, 0, 0);
    for seed in 0..10 {
        let (mut rng, mut rig) = (Rng::with_seed(seed), Rig::new());
        let empty = rig.agent.entries();
        for _ in 0..120 {
            let request = request(&mut rng);
            let before = (rig.agent.get("/tenants"), rig.agent.entries());
            let reply = rig.apply(&request);
            if reply.get("error-info").is_some() {
                assert_eq!(
                    (rig.agent.get("/tenants"), rig.agent.entries()),
                    before,
                    "{request}"
                );
                refused += 1;
            } else {
                accepted += 1;
            }
        }

        let state = yang::to_json(&rig.agent.get("/tenants").unwrap());
        let mut fresh = Rig::new();
        fresh.ok(state.clone());
        let seen = forwarding(&mut rig);
        assert_eq!(seen, forwarding(&mut fresh), "seed {seed}: {state}");
        assert_eq!(rig.agent.entries(), fresh.agent.entries(), "seed {seed}");
        forwarded += seen
            .iter()
            .flatten()
            .filter(|sent| sent.starts_with("gtp"))
            .count();

        rig.ok(json!({"kedge:delete": "/tenants"}));
        assert_eq!(
            (rig.agent.entries(), rig.agent.counters().sessions),
            (empty, 0),
            "seed {seed}"
        );
    }
    assert!(
        accepted > 300 && refused > 300 && forwarded > 100,
        "{accepted} {refused} {forwarded}"
    );
}
