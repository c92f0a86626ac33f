//! Quotas and monitors see the sessions of both protocols.

use std::time::Duration;

use serde_json::json;

use super::Upf;
use super::messages::DELETE;
use crate::monitors::{probe, register};
use crate::rig::{create, targeting, tenant, ue, with};

const ACCEPTED: u8 = 1;
const NO_RESOURCES: u8 = 75;

#[test]
fn a_quota_of_sessions_counts_both_protocols() {
    let mut upf = Upf::new(1, "100.65.0.0/16");
    let quota = |sessions| tenant("default", json!({"kedge:quota": {"sessions": sessions}}));
    upf.rig.ok(quota(2));
    upf.establish(1, 1);
    upf.rig.ok(create([ue(2)]));
    assert_eq!(upf.establish(3, 3).cause(), NO_RESOURCES);
    upf.rig.refused(create([ue(3)]), &["quota of 2 sessions"]);
    upf.rig.refused(quota(1), &["quota of 1 sessions"]);

    upf.rig.ok(targeting("delete", "ue-2"));
    assert_eq!(upf.establish(3, 3).cause(), ACCEPTED);
}

#[test]
fn a_monitor_reads_a_pfcp_session_and_ends_with_it() {
    let mut upf = Upf::new(1, "100.65.0.0/16");
    let (empty, seid) = (upf.rig.agent.entries(), upf.establish(1, 1).nodes_seid());
    let target = format!("/pfcp/{seid:#x}/ul/packets");
    upf.rig.ok(create([ue(2)]));
    upf.rig.monitor(register("own", &target, json!({})));
    upf.rig
        .monitor(register("all", "/tenant/sessions", json!({"period": 0})));
    assert!(upf.rig.up(1, 1, 53) && upf.rig.up(1, 1, 53) && upf.rig.up(1, 1, 53));
    upf.rig.monitor(probe("own"));
    assert_eq!(upf.rig.reports(), ["all periodic-report 2", "own probed 3"]);

    upf.ask(DELETE, seid, &[]);
    upf.rig.wait(Duration::from_secs(1));
    assert_eq!(upf.rig.reports(), ["own target-deleted"]);
    upf.rig.ok(targeting("delete", "ue-2"));
    assert_eq!(upf.rig.agent.entries(), empty);
}

#[test]
fn another_tenant_cannot_watch_a_pfcp_session() {
    let mut upf = Upf::new(1, "100.65.0.0/16");
    upf.rig.ok(tenant("red", json!({"kedge:clients": ["r"]})));
    let target = format!("/pfcp/{}", upf.establish(1, 1).nodes_seid());
    let request = register("m", &target, json!({}));
    let foreign = with(
        request.clone(),
        json!({"event_register": {"kedge:client-id": "r"}}),
    );
    upf.rig
        .refused(foreign, &["no session of the tenant has the SEID"]);
    upf.rig.monitor(request);
}
