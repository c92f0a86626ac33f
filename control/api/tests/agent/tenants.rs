//! What a client of one tenant can learn of another, and do to it.

use std::time::Duration;

use kedge_fpc::Caller;
use kedge_model::proto::ListContextsRequest;
use kedge_model::{Request, yang};
use pipeline_spec::{Echo, Time};
use serde_json::{Value, json};

use crate::monitors::{probe, register};
use crate::packets::OTHER_RAN;
use crate::rig::*;

fn client(name: &str) -> Caller {
    Caller::Client(name.into())
}

impl Rig {
    /// The error, or nothing.
    fn by(&mut self, name: &str, request: Value) -> String {
        let request = Request::parse(request.to_string().as_bytes()).unwrap();
        let now = Time(0) + Duration::from_secs(1_700_000_000);
        let reply = self.agent.serving(&client(name)).apply(now, request);
        self.agent.settle();
        reply.error().unwrap_or_default()
    }

    #[track_caller]
    fn denies(&mut self, name: &str, request: Value, cause: &str) {
        let before = self.agent.get("");
        let error = self.by(name, request);
        assert!(error.contains(cause), "{error:?}");
        assert_eq!(self.agent.get(""), before);
    }
}

/// The tenants `red` and `blue`, with the clients `r` and `b`. Red has `ue-1`.
fn shared_node(mut rig: Rig) -> Rig {
    for (client, tenant) in [("r", "red"), ("b", "blue")] {
        rig.ok(json!({"kedge:register-client": {"client-id": client, "tenant-id": tenant}}));
    }
    assert_eq!(rig.by("r", create(ue(1))), "");
    rig
}

#[test]
fn a_client_is_answered_as_if_other_tenants_had_nothing() {
    let mut rig = shared_node(Rig::new());
    rig.ok(json!({"network-slicing": {
        "phbs": {"phb": [{"id": 1, "guaranteed-rate": 1_000_000}]},
        "slice-policies": {"slice-policy": [{"name": "gold", "nrp-id": 7, "phb": 1}]},
    }}));
    rig.ok(tenant(
        "red",
        json!({"kedge:slices": [7], "kedge:prefixes": ["100.64.0.0/30"]}),
    ));
    assert_eq!(rig.by("r", register("m", "/slices/gold", json!({}))), "");
    let in_red = "/tenants/tenant=red/fpc-mobility/contexts=ue-1";
    let copy = json!({"actions": [{"action-id": "tap", "destination": {"context-ref": "ue-1"}}]});
    let requests = [
        targeting("query", "ue-1"),
        targeting("delete", in_red),
        update(ue(1)),
        create(with(ue(9), json!({"parent-context": "ue-1"}))),
        create(with(ue(1), json!({"context-id": "mine"}))),
        create(with(ue(9), json!({"kedge:nrp-id": 7}))),
        op(
            "create",
            json!({"clones": [{"entity": "twin", "source": "ue-1"}]}),
        ),
        op("create", copy),
        op(
            "create",
            json!({"actions": [{"action-id": "spoof", "kedge:rewrite": {"source-address": "100.64.0.1"}}]}),
        ),
        register("n", "ue-1", json!({})),
        register("n", in_red, json!({})),
        register("n", "/slices/gold", json!({})),
        probe("m"),
        json!({"kedge:delete": [in_red]}),
    ];
    let with_red = requests.clone().map(|request| rig.by("b", request));
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.2 201"]);
    assert_eq!(rig.by("r", targeting("delete", "ue-1")), "");
    rig.ok(json!({"kedge:delete": ["/network-slicing", "/tenants/tenant=red/kedge:slices"]}));
    assert_eq!(rig.reports(), ["m target-deleted"]);
    assert_eq!(requests.map(|request| rig.by("b", request)), with_red);
    assert!(
        with_red.iter().all(|error| !error.is_empty()),
        "{with_red:#?}"
    );
}

#[test]
fn a_client_reads_and_edits_only_its_tenant() {
    let mut rig = shared_node(Rig::new());
    let vport = json!({"fpc-mobility": {"vports": [{"vport-id": "v"}]}});
    assert_eq!(rig.by("b", tenant("blue", vport.clone())), "");
    for request in [
        tenant("red", vport.clone()),
        tenant("shared", vport),
        tenant("blue", json!({"kedge:clients": ["r"]})),
        tenant("blue", json!({"kedge:quota": {"contexts": 9}})),
        json!({"kedge:delete": ["/tenants/tenant=blue"]}),
        json!({"acls": {"acl": [{"name": "a"}]}}),
        json!({"kedge:register-client": {"tenant-id": "red"}}),
        register("m", "/node", json!({})),
    ] {
        rig.denies("b", request, "an operator may");
    }
    rig.denies(
        "b",
        op(
            "query",
            json!({"client-id": "r", "targets": [{"target": "ue-1"}]}),
        ),
        "cannot act as",
    );
    rig.denies(
        "b",
        register("m", "/ports/core/sent-bytes", json!({})),
        "but has up",
    );
    assert_eq!(rig.by("b", json!({"kedge:deregister-client": {}})), "");
    assert_eq!(rig.agent.tenant_of("b"), "blue");

    let caller = client("b");
    let blue = rig.agent.serving(&caller);
    let all = yang::to_json(&blue.get("").unwrap()).to_string();
    assert!(
        all.contains("blue") && !all.contains("\"red\"") && !all.contains("ue-1"),
        "{all}"
    );
    assert_eq!(
        blue.get("/tenants/tenant=red"),
        blue.get("/tenants/tenant=green")
    );
    assert_eq!(
        blue.contexts(&ListContextsRequest::default())
            .unwrap()
            .contexts,
        []
    );
    assert!(blue.get("/acls").is_err() && blue.counters().is_err());
    assert!(blue.ports().is_err() && blue.neighbors().is_err());

    drop(blue);
    rig.agent.fpc.set_operators(vec!["b".into()]);
    assert_eq!(
        rig.by("b", json!({"kedge:deregister-client": {"client-id": "r"}})),
        ""
    );
    assert_eq!(rig.agent.tenant_of("r"), "default");
}

#[test]
fn on_a_node_without_tenants_a_client_has_the_whole_node() {
    let mut rig = Rig::new();
    assert_eq!(rig.by("smf", json!({"acls": {"acl": [{"name": "a"}]}})), "");
    assert!(rig.agent.serving(&client("smf")).counters().is_ok());
    rig.agent.fpc.set_operators(Vec::new());
    rig.denies("smf", json!({"kedge:delete": ["/acls"]}), "an operator may");
}

#[test]
fn a_tenant_cannot_take_or_reach_anothers_addresses() {
    let mut rig = shared_node(Rig::new());
    let at = |prefix: &str| json!({"delegated-ip-prefixes": [prefix]});
    assert_eq!(rig.by("r", create(with(ue(2), at("100.64.0.8/29")))), "");
    rig.denies("b", create(ue(9)), "in use by another tenant");
    assert_eq!(rig.down(9, 53), ["gtp 192.0.2.2 202"]);

    rig.ok(tenant(
        "red",
        json!({"kedge:prefixes": ["100.64.0.0/24", OTHER_RAN]}),
    ));
    rig.denies("b", create(ue(50)), "may not use 100.64.0.50/32");
    rig.denies(
        "b",
        create(with(ue(50), at("100.0.0.0/8"))),
        "may not use 100.0.0.0/8",
    );
    let elsewhere = with(ue(50), at("100.65.0.1/32"));
    let into_red = with(
        elsewhere.clone(),
        json!({"dl": {"tunnel-remote-address": OTHER_RAN}}),
    );
    rig.denies("b", create(into_red), "may not use 192.0.2.3/32");
    rig.denies("r", create(elsewhere.clone()), "may not use 100.65.0.1/32");
    assert_eq!(rig.by("b", create(elsewhere)), "");
    rig.refused(
        tenant("red", json!({"kedge:prefixes": ["100.65.0.0/16"]})),
        &["blue", "may not use"],
    );
    rig.refused(
        tenant("blue", json!({"kedge:prefixes": ["100.64.0.0/10"]})),
        &["overlaps"],
    );
}

#[test]
fn events_go_only_to_the_tenants_that_they_concern() {
    let mut node = node();
    node.settings.echo = Some(Echo::default());
    let mut rig = shared_node(Rig::on(node));
    assert_eq!(rig.by("r", create(with(ue(2), json!({"dl": gtp(0)})))), "");
    for client in ["r", "b"] {
        assert_eq!(
            rig.by(
                client,
                register(client, "/tenant", json!({"event-ids": [1, 2]}))
            ),
            ""
        );
    }
    rig.down(2, 53);
    rig.wait(Duration::from_secs(300));
    rig.wait(Duration::ZERO);
    let notices = rig.agent.take_notifications();
    assert_eq!(notices.len(), 4, "{notices:?}");
    assert!(
        notices
            .iter()
            .all(|one| one.is_for("red", "r") && !one.is_for("blue", "b"))
    );
}

#[test]
fn a_quota_binds_its_tenant_alone() {
    let mut rig = shared_node(Rig::new());
    let quota = json!({"contexts": 2, "entities": 0, "monitors": 1, "delayed-requests": 1});
    rig.ok(tenant("red", json!({"kedge:quota": quota})));
    rig.denies("r", create(json!([ue(2), ue(3)])), "quota of 2 contexts");
    rig.denies(
        "r",
        op("create", json!({"ports": [{"vport-id": "v"}]})),
        "quota of 0 entities",
    );
    assert_eq!(rig.by("r", create(ue(2))), "");
    assert_eq!(rig.by("b", create(json!([ue(3), ue(4), ue(5)]))), "");
    assert_eq!(rig.by("r", register("m", "ue-1", json!({}))), "");
    rig.denies("r", register("n", "ue-1", json!({})), "quota of 1 monitors");
    let later = |id| op("delete", json!({"delay": 10, "targets": [{"target": id}]}));
    assert_eq!(rig.by("r", later("ue-1")), "");
    rig.denies("r", later("ue-2"), "quota of 1 delayed requests");
    rig.refused(
        tenant("red", json!({"kedge:quota": {"contexts": 1}})),
        &["quota of 1 contexts"],
    );

    rig.wait(Duration::from_millis(10));
    assert_eq!(rig.by("r", create(ue(6))), "");
    assert_eq!(rig.by("r", later("ue-2")), "");
}
