//! Monitors, checked against the packets that they count.

use std::time::Duration;

use kedge_model::limits;
use pipeline_spec::Echo;
use serde_json::{Value, json};

use crate::packets::{OTHER_RAN, RAN};
use crate::rig::*;

/// The inner packet of [`Rig::down`].
const BYTES: u64 = 60;

pub fn register(id: &str, target: &str, config: Value) -> Value {
    json!({"event_register": with(json!({"monitor-id": id, "target": target}), config)})
}

pub fn probe(id: &str) -> Value {
    json!({"probe": {"targets": [{"target": id}]}})
}

fn deregister(id: &str) -> Value {
    json!({"event_deregister": {"monitors": [{"monitor-id": id}]}})
}

/// Such as `m probed 3`: the monitor, the trigger, and the value or else the context.
fn summary(report: &Value) -> String {
    let text = |value: &Value| match value {
        Value::String(text) => text.trim_start_matches("kedge:").to_owned(),
        other => other.to_string(),
    };
    let names = [
        "monitor-id",
        "kedge:event",
        "kedge:value",
        "kedge:context-id",
    ];
    Vec::from_iter(names.iter().filter_map(|name| report.get(name)).map(text)).join(" ")
}

impl Rig {
    #[track_caller]
    pub fn monitor(&mut self, request: Value) -> Value {
        let reply = self.apply(&request);
        assert_eq!(reply["monitor-result"], "ok", "{reply}");
        reply
    }

    fn notifies(&mut self) -> Vec<Value> {
        let all = self.notifications().into_iter();
        all.filter_map(|mut one| one.get_mut("ietf-dmm-fpc:notify").map(Value::take))
            .collect()
    }

    pub fn reports(&mut self) -> Vec<String> {
        self.notifies().iter().map(summary).collect()
    }

    fn reports_after(&mut self, milliseconds: u64) -> Vec<String> {
        self.wait(Duration::from_millis(milliseconds));
        self.reports()
    }

    #[track_caller]
    fn value(&mut self, target: &str) -> u64 {
        self.monitor(register("once", target, json!({"period": 0})));
        let report = self.notifies().pop().unwrap();
        report["kedge:value"].as_str().unwrap().parse().unwrap()
    }
}

fn attached() -> Rig {
    let mut rig = Rig::new();
    rig.ok(create(ue(1)));
    rig
}

#[test]
fn a_periodic_monitor_reports_until_its_final_report_and_leaves_nothing() {
    let mut rig = attached();
    let entries = rig.agent.entries();
    rig.monitor(register("m", "ue-1/dl/packets", json!({"period": 1000})));
    rig.down(1, 53);
    assert_eq!(rig.reports_after(999), NOTHING);
    assert_eq!(rig.reports_after(1), ["m periodic-report 1"]);
    rig.down(1, 53);
    assert_eq!(rig.reports_after(3500), ["m periodic-report 2"]);
    assert_eq!(rig.reports_after(500), ["m periodic-report 2"]);
    let listed = rig
        .agent
        .get("/tenants/tenant=default/fpc-mobility/monitors=m/period");
    assert!(
        kedge_model::yang::to_json(&listed.unwrap())
            .to_string()
            .contains("\"period\":1000")
    );

    rig.down(1, 53);
    rig.monitor(probe("m"));
    rig.monitor(deregister("m"));
    assert_eq!(
        rig.reports_after(5000),
        ["m probed 3", "m dereg-final-value 3"]
    );
    assert_eq!((rig.agent.entries(), rig.agent.deadline()), (entries, None));
}

#[test]
fn a_scheduled_monitor_reports_once() {
    let mut rig = attached();
    rig.monitor(register(
        "later",
        "ue-1/dl/bytes",
        json!({"report-time": 1_700_000_002}),
    ));
    rig.monitor(register("now", "ue-1/dl/bytes", json!({"report-time": 0})));
    rig.down(1, 53);
    assert_eq!(rig.reports_after(1999), ["now scheduled-report 0"]);
    assert_eq!(
        rig.reports_after(1),
        [format!("later scheduled-report {BYTES}")]
    );
    rig.refused(probe("later"), &["no monitor has this id"]);
    rig.refused(probe("now"), &["no monitor has this id"]);
}

#[test]
fn a_threshold_is_reported_each_time_that_it_is_crossed() {
    let mut rig = attached();
    rig.monitor(register(
        "total",
        "ue-1/dl/bytes",
        json!({"hi-thresh": 3 * BYTES}),
    ));
    let band = json!({"lo-thresh": 1, "hi-thresh": 4, "kedge:per-second": true});
    rig.monitor(register("rate", "ue-1/dl/packets", band));
    let mut second = |packets| {
        (0..packets).for_each(|_| drop(rig.down(1, 53)));
        rig.reports_after(1000)
    };
    assert_eq!(second(2), NOTHING);
    assert_eq!(
        second(5),
        [
            "total high-threshold-crossed 420",
            "rate high-threshold-crossed 5"
        ]
    );
    assert_eq!(second(6), NOTHING);
    assert_eq!(second(0), ["rate low-threshold-crossed 0"]);
    assert_eq!(second(4), ["rate high-threshold-crossed 4"]);
}

#[test]
fn an_attribute_of_a_context_can_be_watched() {
    let mut rig = attached();
    let mtu = |size: u32| update(json!({"context-id": "ue-1", "dl": {"mtu-size": size}}));
    rig.ok(mtu(1400));
    rig.monitor(register(
        "m",
        "ue-1/dl/mtu-size",
        json!({"lo-thresh": 1280}),
    ));
    assert_eq!(rig.reports_after(100), NOTHING);
    rig.ok(mtu(1200));
    assert_eq!(rig.reports_after(100), ["m low-threshold-crossed 1200"]);
    rig.monitor(register(
        "peer",
        "ue-1/dl/tunnel-remote-address",
        json!({"period": 0}),
    ));
    assert_eq!(
        rig.notifies()[0]["kedge:context"]["dl"],
        json!({"tunnel-remote-address": RAN})
    );
}

#[test]
fn vports_slices_ports_and_the_node_have_counters() {
    let mut rig = Rig::new();
    rig.ok(json!({"network-slicing": {
        "phbs": {"phb": [{"id": 1, "guaranteed-rate": 1_000_000}]},
        "slice-policies": {"slice-policy": [{"name": "gold", "nrp-id": 7, "phb": 1}]},
    }}));
    let member = |n| with(ue(n), json!({"vports": ["v"], "kedge:nrp-id": 7}));
    rig.ok(op(
        "create",
        json!({"ports": [{"vport-id": "v"}], "contexts": [member(1), member(2), ue(3)]}),
    ));
    (1..=4).for_each(|n| drop(rig.down(n, 53)));
    assert!(rig.up(101, 1, 53));
    let path =
        "/ietf-dmm-fpc:tenants/tenant=default/fpc-mobility/contexts=ue-1/kedge:counters/ul/bytes";
    for (target, value) in [
        ("v/dl/packets", 2),
        ("v/contexts", 2),
        (path, BYTES),
        ("/slices/gold/sent-packets", 3),
        ("/ports/core/received-packets", 4),
        ("/ports/access/sent-packets", 3),
        ("/node/dropped-packets", 1),
        ("/tenant/contexts", 3),
    ] {
        assert_eq!(rig.value(target), value, "{target}");
    }
}

#[test]
fn events_reach_the_monitors_of_what_they_happen_to() {
    let mut node = node();
    node.settings.echo = Some(Echo::default());
    let mut rig = Rig::on(node);
    rig.ok(create(json!([
        ue(1),
        with(ue(2), json!({"dl": {"tunnel-remote-address": OTHER_RAN}})),
        ue(3)
    ])));
    rig.ok(targeting("delete", "ue-3/dl/tunnel-remote-address"));
    let events = json!({"event-identities": ["kedge:downlink-data", "kedge:path-failure"]});
    rig.monitor(register("one", "ue-1", events.clone()));
    rig.monitor(register("idle", "ue-3", events));
    rig.monitor(register("any", "kedge:downlink-data", json!({})));
    rig.down(3, 53);
    assert_eq!(
        rig.reports(),
        ["idle downlink-data ue-3", "any downlink-data ue-3"]
    );
    rig.wait(Duration::from_secs(300));
    let failures = rig.notifies();
    assert_eq!(
        Vec::from_iter(failures.iter().map(summary)),
        ["one path-failure"]
    );
    assert_eq!(failures[0]["kedge:peer"], RAN);
}

#[test]
fn a_monitor_ends_with_its_context_and_reports_the_last_counts() {
    let mut rig = Rig::new();
    let entries = rig.agent.entries();
    rig.ok(create(ue(1)));
    rig.monitor(register("m", "ue-1/dl/packets", json!({"period": 1000})));
    (0..3).for_each(|_| drop(rig.down(1, 53)));
    rig.ok(targeting("delete", "ue-1"));
    assert_eq!(rig.agent.entries(), entries);
    rig.ok(create(ue(1)));
    assert_eq!(rig.reports_after(2000), ["m target-deleted 3"]);
}

#[test]
fn a_delay_and_the_admin_state_hold_reports_back() {
    let mut rig = attached();
    let config = |more| register("m", "ue-1/dl/packets", with(json!({"period": 100}), more));
    rig.monitor(config(json!({"kedge:admin-state": "disabled"})));
    let reply = rig.apply(&config(json!({"kedge:delay": 1000, "kedge:op-id": 9})));
    assert_eq!(reply["monitor-result"], "ok-notify-follows");
    assert_eq!(rig.reports_after(999), NOTHING);
    rig.wait(Duration::from_millis(1));
    assert_eq!(
        rig.notifications()[0]["ietf-dmm-fpc:config-result-notification"]["op-id"],
        "9"
    );
    assert_eq!(rig.reports_after(100), ["m periodic-report 0"]);
}

#[test]
fn a_monitor_that_does_not_fit_its_target_is_refused() {
    let mut rig = attached();
    rig.monitor(register(
        "taken",
        "ue-1",
        json!({"kedge:client-id": "other"}),
    ));
    for (target, config, cause) in [
        ("ue-9", json!({}), "no context or vport"),
        ("ue-1/dl/bytez", json!({}), "bytez"),
        ("/ports/core/bytez", json!({}), "has up, received-packets"),
        ("/slices/gold", json!({}), "no slice"),
        (
            "ue-1",
            json!({"hi-thresh": 5}),
            "one number, such as its ul/packets",
        ),
        ("ue-1", json!({"period": 1}), "below the limit of 10 ms"),
        ("ue-1", json!({"period": 10, "report-time": 5}), "period"),
        ("ue-1", json!({"event-ids": [99]}), "99 is not the id"),
        (
            "ue-1",
            json!({"event-identities": ["link-up"]}),
            "link-up does not happen",
        ),
        (
            "ue-1/dl/bytes",
            json!({"lo-thresh": 5, "hi-thresh": 5}),
            "below hi-thresh",
        ),
        (
            "/tenant/contexts",
            json!({"period": 10, "per-second": true}),
            "only a counter",
        ),
        ("ue-1", json!({"monitor-id": "taken"}), "another client"),
        (
            "ue-1",
            json!({"kedge:monitors": [{"monitor-id": "n", "target": "x"}]}),
            "monitor-id='n'",
        ),
    ] {
        rig.refused(register("m", target, config), &[cause]);
    }
    let many =
        (0..limits::MONITORS_PER_TARGET).map(|id| json!({"monitor-id": id, "target": "ue-1"}));
    let many = json!({"event_register": {"kedge:monitors": Vec::from_iter(many)}});
    rig.refused(many, &["limit of 1024 monitors of one target"]);
}

#[test]
fn monitors_that_need_too_much_are_suspended_and_resumed() {
    let mut rig = Rig::new();
    // Each reading of a port counts as 20, so together they need 120,000 a second.
    let monitor = |id| json!({"monitor-id": id, "target": "/ports/core/sent-bytes", "hi-thresh": 1, "interval": 10});
    rig.monitor(
        json!({"event_register": {"kedge:monitors": Vec::from_iter((0..60).map(monitor))}}),
    );
    let run = |rig: &mut Rig, seconds| {
        (0..seconds * 100).for_each(|_| rig.wait(Duration::from_millis(10)));
        rig.notifies()
    };
    let notes = run(&mut rig, 2);
    assert!(
        notes.len() == 1 && notes[0].get("monitoring-suspended").is_some(),
        "{notes:?}"
    );
    let most = Vec::from_iter((1..60).map(|id| json!({"monitor-id": id})));
    rig.monitor(json!({"event_deregister": {"monitors": most, "kedge:final-report": false}}));
    let notes = run(&mut rig, 3);
    assert!(
        notes.len() == 1 && notes[0].get("monitoring-resumed").is_some(),
        "{notes:?}"
    );
}
