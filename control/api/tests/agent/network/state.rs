//! Operational state, as rules and their FB-RIBs change.

use serde_json::{Value, json};

use super::frame::Frame;
use super::{ACCESS, Fate, Rig, delete};

fn rib(rig: &Rig, position: usize) -> Value {
    rig.state("kedge:routing")["instance"][0]["fb-rib"][position].take()
}

fn put_rule(rig: &mut Rig, rule: Value) {
    rig.routing(json!({"rule-group": [{"name": "g", "rule": [rule]}]}));
}

#[test]
fn counts_outlive_edits_but_not_their_rule() {
    let mut rig = Rig::with_rule(json!({"ip-version": 4}), json!({"count": [null]}));
    for frame in [Frame::v4(), Frame::v6(), Frame::v4()] {
        rig.on_core(&frame).on(ACCESS);
    }
    put_rule(
        &mut rig,
        json!({"name": "first", "order": 0, "match": {"dscp": [9]}, "actions": {"drop": [null]}}),
    );
    put_rule(
        &mut rig,
        json!({"name": "r", "order": 5, "actions": {"drop": [null]}}),
    );
    assert_eq!(rig.on_core(&Frame::v4()), Fate::Dropped("denied"));
    assert_eq!(
        rib(&rig, 0)["group"][0]["rule"],
        json!([
            {"name": "first", "order": 0, "status": "active", "matched-packets": "0", "matched-octets": "0"},
            {"name": "r", "order": 5, "status": "active", "matched-packets": "3", "matched-octets": "180"},
        ])
    );
    rig.apply(delete("/kedge:routing/rule-group=g/rule=r"));
    rig.on_core(&Frame::v4()).on(ACCESS);
    put_rule(
        &mut rig,
        json!({"name": "r", "order": 5, "actions": {"drop": [null]}}),
    );
    assert_eq!(rib(&rig, 0)["group"][0]["rule"][1]["matched-packets"], "0");
}

#[test]
fn status_references_and_updates() {
    let mut rig = Rig::with_rule(json!({}), json!({"drop": [null]}));
    let summary = |rig: &Rig, position| {
        let rib = rib(rig, position);
        let group = &rib["group"][0];
        json!([
            rib["update-count"],
            group["reference-count"],
            group["rules-installed"],
            group["rule"][0]["status"]
        ])
    };
    assert_eq!(summary(&rig, 0), json!(["1", 1, 1, "active"]));

    let spare = json!({"name": "spare", "group": [{"name": "g", "order": 1}]});
    rig.routing(json!({"instance": [{"name": "default", "fb-rib": [spare]}]}));
    assert_eq!(summary(&rig, 0), json!(["1", 2, 1, "active"]));
    assert_eq!(summary(&rig, 1), json!(["1", 2, 0, "inactive"]));
    assert_eq!(
        rig.state("kedge:routing")["rule-group"][0]["reference-count"],
        2
    );

    put_rule(&mut rig, json!({"name": "r", "enabled": false}));
    assert_eq!(summary(&rig, 0), json!(["2", 2, 0, "inactive"]));
    rig.on_core(&Frame::v4()).on(ACCESS);

    put_rule(&mut rig, json!({"name": "r", "enabled": true}));
    assert_eq!(rig.on_core(&Frame::v4()), Fate::Dropped("denied"));
    rig.apply(delete("/kedge:routing/instance=default/fb-rib=rib"));
    rig.on_core(&Frame::v4()).on(ACCESS);
}
