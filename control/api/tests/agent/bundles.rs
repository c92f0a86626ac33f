//! Bundles (§5.2.3.2) and clones (§5.2.3.3).

use std::time::Duration;

use serde_json::{Value, json};

use crate::rig::*;

/// Numbers the operations from 1, and lists them backwards.
fn bundle(strategy: &str, operations: impl Into<Vec<Value>>) -> Value {
    let numbered = operations.into().into_iter().enumerate().rev();
    let numbered =
        numbered.map(|(at, mut op)| with(op["configure"].take(), json!({"op-id": at + 1})));
    json!({"configure-bundles": {"trans-strategy": strategy, "bundles": numbered.collect::<Value>()}})
}

/// Each operation's error type, or its result if it has none.
fn outcomes(reply: &Value) -> Value {
    let outcome = |op: &Value| {
        op.get("error-type-id")
            .unwrap_or(&op["kedge:result"])
            .clone()
    };
    reply["bundles"]
        .as_array()
        .unwrap()
        .iter()
        .map(outcome)
        .collect()
}

/// Figure 23.
#[test]
fn a_later_operation_refers_to_an_earlier_one() {
    let mut rig = Rig::new();
    let first = op(
        "create",
        json!({"ports": {"vport-id": "x"}, "contexts": with(ue(1), json!({"vports": "x"}))}),
    );
    let second = create(with(ue(2), json!({"parent-context": "ue-1"})));
    let scope = json!({"configure-bundles": {"highest-op-ref-scope": "bundle"}});
    assert_eq!(
        outcomes(&rig.ok(with(bundle("default", [first, second]), scope))),
        json!(["ok", "ok"])
    );
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 201"]);
    assert_eq!(rig.down(2, 1), ["gtp 192.0.2.2 202"]);
}

fn failing() -> [Value; 3] {
    let conflict = with(ue(3), json!({"ul": gtp(101)}));
    [create(ue(1)), create([ue(2), conflict]), create(ue(4))]
}

#[test]
fn a_failure_keeps_the_earlier_operations_and_skips_the_later() {
    let mut rig = Rig::new();
    let reply = rig.apply(&bundle("default", failing()));
    assert_eq!(outcomes(&reply), json!(["ok", 6, 9]));
    assert_eq!([1, 2, 3, 4].map(|n| rig.down(n, 1).len()), [1, 0, 0, 0]);
    assert_eq!(rig.apply(&bundle("default", failing())), reply);
}

#[test]
fn all_or_nothing_shows_no_part_of_a_failed_bundle() {
    let mut rig = Rig::new();
    let reply = rig.refused(bundle("all_or_nothing", failing()), &["TEID 101"]);
    assert_eq!(outcomes(&reply), json!([9, 6, 9]));
    rig.ok(create(ue(1)));
    let handover = |teid| update(json!({"context-id": "ue-1", "dl": gtp(teid)}));
    rig.refused(
        bundle("all_or_nothing", [handover(7), create(ue(1))]),
        &["already exists"],
    );
    rig.ok(bundle("all_or_nothing", [handover(7), handover(201)]));
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 201"], "and no End Marker");
}

#[test]
fn a_delay_in_a_bundle_holds_back_the_rest() {
    let mut rig = Rig::new();
    let late = with(create(ue(2)), json!({"configure": {"delay": 100}}));
    let reply = rig.apply(&bundle("default", [create(ue(1)), late, create(ue(3))]));
    assert_eq!(
        outcomes(&reply),
        json!(["ok", "ok-notify-follows", "ok-notify-follows"])
    );
    assert_eq!([1, 2, 3].map(|n| rig.down(n, 1).len()), [1, 0, 0]);
    rig.wait(Duration::from_millis(100));
    assert_eq!([1, 2, 3].map(|n| rig.down(n, 1).len()), [1, 1, 1]);
    let result = &rig.notifications()[0]["ietf-dmm-fpc:config-result-notification"];
    assert_eq!(result["bundles"][2]["op-status"], "ok");
}

fn overrides(n: u32) -> Value {
    let teid = |teid| json!({"mobility-tunnel-parameters": {"tunnel-identifier": teid}});
    let mut context = ue(n);
    (context["ul"], context["dl"]) = (teid(100 + n), teid(200 + n));
    context
}

#[test]
fn a_clone_and_its_changes_are_checked_as_one() {
    let mut rig = Rig::new();
    rig.ok(create(ue(1)));
    let clone = json!({"clones": {"entity": "ue-2", "source": "ue-1"}});
    rig.refused(op("create", clone.clone()), &["in use by context 'ue-1'"]);
    rig.ok(op(
        "create",
        with(clone.clone(), json!({"contexts": overrides(2)})),
    ));
    assert_eq!(
        [rig.down(1, 1), rig.down(2, 1)],
        [["gtp 192.0.2.2 201"], ["gtp 192.0.2.2 202"]]
    );
    assert!(rig.up(102, 2, 1));
    rig.refused(op("create", clone), &["already exists"]);
    rig.refused(
        op("create", json!({"clones": {"entity": "x", "source": "y"}})),
        &["[entity='x']/source"],
    );
}

/// Figure 24.
#[test]
fn incomplete_clones_are_completed_by_a_later_update() {
    let mut rig = Rig::new();
    rig.ok(create(ue(1)));
    let clones =
        json!([{"entity": "ue-3", "source": "ue-2"}, {"entity": "ue-4", "source": "ue-2"}]);
    let source = with(ue(2), json!({"parent-context": "ue-1"}));
    let body = json!({"session-state": "incomplete", "clones": clones, "contexts": source});
    rig.ok(bundle("default", [op("create", body)]));
    assert_eq!([2, 3, 4].map(|n| rig.down(n, 1).len()), [0, 0, 0]);
    let orphans = [3, 4].map(|n| with(overrides(n), json!({"parent-context": ""})));
    rig.ok(bundle(
        "default",
        [op(
            "update",
            json!({"session-state": "complete", "contexts": orphans}),
        )],
    ));
    rig.ok(targeting("delete", "ue-1"));
    assert_eq!(
        [rig.down(3, 1), rig.down(4, 1)],
        [["gtp 192.0.2.2 203"], ["gtp 192.0.2.2 204"]]
    );
    assert_eq!(rig.down(2, 1), NOTHING);
}
