//! Single operations (§5.1).

use std::time::Duration;

use kedge_model::proto::ListContextsRequest;
use pipeline_spec::Node;
use serde_json::{Value, json};

use crate::packets::{NODE, OTHER_RAN, RAN};
use crate::rig::*;

fn headed(request: Value, header: Value) -> Value {
    with(request, json!({"configure": header}))
}

#[test]
fn a_conflict_names_the_holder_and_undoes_the_whole_operation() {
    let mut rig = Rig::new();
    rig.example("attach");
    let same_teid = with(ue(3), json!({"ul": gtp(1002)}));
    let reply = rig.refused(
        create([ue(2), same_teid]),
        &[
            "[context-id='ue-3']/ul/",
            "tunnel-identifier: TEID 1002 at 192.0.2.1 is in use by context 'ue-1-voice'",
        ],
    );
    assert_eq!(
        (&reply["result"], &reply["error-type-id"]),
        (&json!("err"), &json!(6))
    );
    let same_prefix = with(ue(1), json!({"context-id": "x"}));
    rig.refused(
        create(same_prefix),
        &["'x']/delegated-ip-prefixes", "by context 'ue-1'"],
    );
    assert_eq!(rig.down(2, 1), NOTHING);
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 2001"]);
    rig.refused(create(ue(1)), &["already exists"]);
    rig.refused(update(ue(9)), &["'ue-9']: it does not exist"]);
    rig.refused(
        targeting("delete", "ue-9"),
        &["[target='ue-9']: no entity has this id"],
    );
    rig.refused(json!({"configure": {"contexts": ue(9)}}), &["op-type"]);
}

#[test]
fn two_contexts_swap_their_teids_in_one_operation() {
    let mut rig = Rig::new();
    rig.ok(create([ue(1), ue(2)]));
    rig.ok(update([
        with(ue(1), json!({"ul": gtp(102)})),
        with(ue(2), json!({"ul": gtp(101)})),
    ]));
    assert!(rig.up(102, 1, 1) && rig.up(101, 2, 1));
}

#[test]
fn a_full_table_refuses_and_every_slot_comes_back() {
    let mut small: Node = node();
    small.settings.max_sessions = 2;
    let mut rig = Rig::on(small);
    rig.ok(create(ue(1)));
    for n in 2..20 {
        rig.ok(create(ue(n)));
        rig.refused(create(ue(99)), &["limit of 2"]);
        rig.ok(targeting("delete", &format!("ue-{n}")));
    }
}

#[test]
fn an_update_adds_prefixes_unless_it_removes_the_old_ones() {
    let mut rig = Rig::new();
    rig.ok(create(ue(1)));
    let prefix =
        |n| json!({"context-id": "ue-1", "delegated-ip-prefixes": format!("100.64.0.{n}/32")});
    let reached = |rig: &mut Rig| [1, 2, 3].map(|n| rig.down(n, 1).len());
    rig.ok(update(prefix(2)));
    assert_eq!(reached(&mut rig), [1, 1, 0]);
    rig.ok(targeting(
        "delete",
        "ue-1/delegated-ip-prefixes/100.64.0.1/32",
    ));
    assert_eq!(reached(&mut rig), [0, 1, 0]);
    rig.ok(update(with(
        prefix(3),
        json!({"remove": ["delegated-ip-prefixes"]}),
    )));
    assert_eq!(reached(&mut rig), [0, 0, 1]);
}

#[test]
fn a_leaf_is_queried_and_deleted_by_any_path() {
    let mut rig = Rig::new();
    rig.ok(create(with(ue(1), json!({"context-id": "a/b"}))));
    for target in [
        "a/b/dl/mtu-size",
        "/ietf-dmm-fpc:tenants/tenant=default/fpc-mobility/contexts=a%2Fb/dl/mtu-size",
        "/ietf-dmm-fpc:tenants/tenant[tenant-id='default']/fpc-mobility/contexts[context-id='a/b']/dl/mtu-size",
    ] {
        let leaf = json!({"context-id": "a/b", "dl": {"mtu-size": 1400}});
        rig.ok(update(leaf.clone()));
        assert_eq!(rig.query(target), leaf);
        rig.ok(targeting("delete", target));
        rig.refused(
            targeting("query", target),
            &["dl/mtu-size: it does not exist"],
        );
    }
    rig.refused(
        targeting("delete", "a/b/context-id"),
        &["a key cannot be deleted"],
    );
    rig.refused(
        targeting(
            "delete",
            "a/b/ul/mobility-tunnel-parameters/tunnel-identifier",
        ),
        &["needs it"],
    );
}

/// Figures 17 and 18.
#[test]
fn a_pmip_session_attaches_hands_over_and_is_torn_down_in_two_steps() {
    let mut rig = Rig::new();
    let gre = |key: u32| {
        let parameters = json!({"type": "grev1", "key": key});
        json!({"tunnel-local-address": NODE, "tunnel-remote-address": RAN, "mobility-tunnel-parameters": parameters})
    };
    rig.ok(create(
        json!({"context-id": 1, "delegated-ip-prefixes": "100.64.0.1", "ul": gre(1), "dl": gre(2)}),
    ));
    assert_eq!(rig.down(1, 1), ["gre 192.0.2.2 2"]);
    let moved = json!({"tunnel-remote-address": OTHER_RAN});
    rig.ok(update(json!({"context-id": "1", "ul": moved, "dl": moved})));
    assert_eq!(rig.down(1, 1), ["gre 192.0.2.3 2"]);
    rig.ok(op(
        "delete",
        json!({"targets": [{"target": "1/ul"}, {"target": "1/dl"}]}),
    ));
    assert_eq!(rig.down(1, 1), NOTHING);
    assert_eq!(
        rig.query("1")["delegated-ip-prefixes"],
        json!(["100.64.0.1/32"])
    );
    rig.ok(op("delete", json!({"targets": [{"target": 1}]})));
    assert_eq!(rig.agent.counters().sessions, 0);
}

#[test]
fn disabled_virtual_and_incomplete_contexts_forward_nothing() {
    let just = json!({"context-id": "ue-1"});
    for (off, on, holds_teid) in [
        (
            json!({"admin-state": "disabled"}),
            json!({"admin-state": "enabled"}),
            true,
        ),
        (
            json!({"admin-state": "virtual"}),
            json!({"admin-state": "enabled"}),
            false,
        ),
        (
            json!({"session-state": "incomplete"}),
            json!({"session-state": "complete"}),
            false,
        ),
    ] {
        let mut rig = Rig::new();
        rig.ok(headed(create(ue(1)), off.clone()));
        rig.ok(update(just.clone()));
        assert!(rig.down(1, 1).is_empty() && !rig.up(101, 1, 1), "{off}");
        rig.ok(headed(update(just.clone()), on));
        assert!(rig.down(1, 1).len() == 1 && rig.up(101, 1, 1), "{off}");
        rig.ok(headed(update(just.clone()), off));
        assert_eq!(rig.down(1, 1), NOTHING);
        let rival = rig.apply(&create(with(ue(2), json!({"ul": gtp(101)}))));
        assert_eq!(rival["result"] == "err", holds_teid);
    }
}

/// Figure 22.
#[test]
fn a_delayed_operation_runs_on_time_and_its_result_follows() {
    let mut rig = Rig::new();
    let delayed = headed(
        create([ue(1), ue(2)]),
        json!({"op-id": 7, "client-id": "smf", "delay": 500}),
    );
    for _ in 0..2 {
        assert_eq!(
            rig.apply(&delayed),
            json!({"op-id": "7", "result": "ok-notify-follows"})
        );
    }
    rig.apply(&headed(create(ue(1)), json!({"op-id": 8, "delay": 600})));
    rig.wait(Duration::from_millis(499));
    assert_eq!((rig.down(1, 1).len(), rig.notifications().len()), (0, 0));
    rig.wait(Duration::from_millis(1));
    assert_eq!((rig.down(1, 1).len(), rig.down(2, 1).len()), (1, 1));
    let result = json!({"ietf-dmm-fpc:config-result-notification": {
        "notification-id": 1,
        "timestamp": 1_700_000_000,
        "op-status": "ok",
        "op-id": "7",
        "contexts": [{"context-id": "ue-1"}, {"context-id": "ue-2"}],
    }});
    assert_eq!(rig.notifications(), [result]);
    rig.wait(Duration::from_secs(1));
    assert!(
        rig.agent.take_notifications()[0]
            .error()
            .unwrap()
            .contains("already exists")
    );
    assert_eq!(rig.agent.deadline(), None);
}

#[test]
fn a_repeat_gets_the_first_reply_until_its_entities_change() {
    let mut rig = Rig::new();
    let numbered = |request, id: u32| headed(request, json!({"client-id": "smf", "op-id": id}));
    let attach = numbered(create(ue(1)), 1);
    let first = rig.ok(attach.clone());
    rig.ok(numbered(create(ue(2)), 2));
    assert_eq!(rig.ok(attach.clone()), first);
    rig.refused(
        headed(attach.clone(), json!({"client-id": "other"})),
        &["already exists"],
    );
    rig.refused(
        numbered(create(with(ue(1), json!({"ebi": 5}))), 1),
        &["already exists"],
    );

    let detach = numbered(targeting("delete", "ue-1"), 3);
    for _ in 0..2 {
        rig.ok(detach.clone());
        rig.ok(detach.clone());
        assert_eq!(rig.down(1, 1), NOTHING);
        rig.ok(attach.clone());
        assert_eq!(rig.down(1, 1).len(), 1);
    }
}

#[test]
fn references_are_looked_for_within_their_scope() {
    let mut rig = Rig::new();
    let child = |id: &str| json!({"context-id": id, "parent-context": "ue-1"});
    let scoped = |request, scope: &str| headed(request, json!({"op-ref-scope": scope}));
    rig.refused(
        scoped(create([ue(1), child("a")]), "none"),
        &["op-ref-scope"],
    );
    rig.ok(scoped(create([ue(1), child("a")]), "op"));
    rig.refused(
        scoped(create(child("b")), "op"),
        &["context 'ue-1' is outside"],
    );
    rig.ok(scoped(create(child("b")), "storage"));
    rig.ok(scoped(targeting("delete", "ue-1"), "none"));
}

#[test]
fn a_client_works_in_its_own_tenant() {
    let mut rig = Rig::new();
    rig.ok(tenant("red", json!({"clients": ["r"]})));
    let red = |request| headed(request, json!({"client-id": "r"}));
    rig.ok(create(ue(1)));
    rig.refused(red(targeting("query", "ue-1")), &["no entity"]);
    rig.refused(
        red(targeting("delete", "/tenants/tenant=default/fpc-mobility")),
        &["of tenant 'red'"],
    );
    rig.refused(red(create(ue(1))), &["in use by another tenant"]);
    rig.ok(red(create(with(ue(2), json!({"context-id": "ue-1"})))));
    rig.refused(
        tenant("blue", json!({"clients": ["r"]})),
        &["bound to another tenant"],
    );
    rig.ok(json!({"kedge:delete": ["/tenants/tenant=red"]}));
    assert_eq!((rig.down(1, 1).len(), rig.down(2, 1).len()), (1, 0));
}

#[test]
fn a_slice_that_a_context_names_must_exist_and_stay() {
    let mut rig = Rig::new();
    let sliced = create(with(ue(1), json!({"nrp-id": 100})));
    rig.refused(
        sliced.clone(),
        &["kedge:nrp-id: no slice has the nrp-id 100"],
    );
    let slice = json!({"slice-policies": {"slice-policy": {"name": "s", "nrp-id": 100}}});
    rig.ok(json!({"network-slicing": slice}));
    rig.ok(sliced);
    rig.refused(
        json!({"kedge:delete": "/network-slicing"}),
        &["in use by context 'ue-1'"],
    );
    assert!(rig.agent.get("/network-slicing").is_ok());
}

#[test]
fn contexts_are_listed_in_pages() {
    let mut rig = Rig::new();
    rig.ok(create((1..=5).map(ue).collect::<Value>()));
    let mut request = ListContextsRequest {
        page_size: 2,
        ..Default::default()
    };
    let mut pages = Vec::new();
    loop {
        let page = rig
            .agent
            .serving(&kedge_fpc::Caller::Operator)
            .contexts(&request)
            .unwrap();
        let ids = page
            .contexts
            .iter()
            .flat_map(|status| &status.context)
            .map(|c| c.context_id());
        pages.push(ids.collect::<Vec<_>>().join(" "));
        let Some(token) = page.next_page_token else {
            break;
        };
        request.page_token = token;
    }
    assert_eq!(pages, ["ue-1 ue-2", "ue-3 ue-4", "ue-5"]);
}
