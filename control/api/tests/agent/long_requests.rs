//! Requests that are too large for one commit of the data plane, and that pause for other work.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use kedge_core::{Core, Protocol};
use pipeline_spec::{Action, Check, Ingress, LocalTunnel, Rule, RuleId, Session, Teid, TunnelKey};
use serde_json::{Value, json};

use crate::packets::{NODE, OTHER_RAN, RAN, ip};
use crate::rig::{NOTHING, Rig, create, gtp, op, ue, update, with};

/// More than two slices.
const COUNT: u32 = 4200;

/// The last of them is `ue-1`, whose packets the rig can send.
fn many() -> Vec<Value> {
    let other = |n: u32| {
        json!({
            "context-id": format!("ue-{n}"),
            "delegated-ip-prefixes": [format!("{}/32", Ipv4Addr::from(0x6441_0000 + n))],
            "ul": gtp(100 + n),
            "dl": gtp(200 + n),
        })
    };
    (2..=COUNT).map(other).chain([ue(1)]).collect()
}

fn moved_to(station: &str) -> Vec<Value> {
    let moved =
        |n| json!({"context-id": format!("ue-{n}"), "dl": {"tunnel-remote-address": station}});
    (1..=COUNT).map(moved).collect()
}

/// Has `work` run at every pause, and returns how many sessions the data plane had at each.
fn at_pauses(
    rig: &mut Rig,
    mut work: impl FnMut(&mut Core, usize) + Send + 'static,
) -> Arc<Mutex<Vec<usize>>> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noted = seen.clone();
    rig.agent.set_pause_hook(Some(Box::new(move |core, _| {
        let sessions = core.pipeline().statistics().sessions;
        noted.lock().unwrap().push(sessions);
        work(core, sessions);
    })));
    seen
}

/// Commits another protocol's session, which receives on this TEID.
fn take_teid(core: &mut Core, teid: u32) {
    let tunnel = LocalTunnel {
        address: ip(NODE),
        key: TunnelKey::Gtpu(Teid(teid)),
    };
    let rule = Rule::new(
        RuleId(1),
        Ingress::Tunnel(tunnel, Check::Nothing),
        Action::Drop,
    );
    let session = Session {
        rules: vec![rule],
        ..Session::default()
    };
    let mut tx = core.begin();
    tx.put_session(
        &"default".into(),
        Protocol::Pfcp.session(1),
        session,
        Vec::new(),
    );
    tx.commit().unwrap();
}

#[test]
fn contexts_are_created_moved_and_deleted_in_slices() {
    let mut rig = Rig::new();
    let (empty, seen) = (rig.agent.entries(), at_pauses(&mut rig, |_, _| {}));
    let was_partly_in_force = || {
        let seen = std::mem::take(&mut *seen.lock().unwrap());
        seen.iter().any(|own| (1..COUNT as usize).contains(own))
    };
    rig.ok(create(many()));
    assert!(was_partly_in_force());
    assert!(rig.up(101, 1, 80));
    assert!(rig.down(1, 80)[0].contains(RAN));

    rig.ok(update(moved_to(OTHER_RAN)));
    assert!(!was_partly_in_force());
    rig.wait(std::time::Duration::from_millis(10));
    rig.sent();
    assert!(rig.down(1, 80).last().unwrap().contains(OTHER_RAN));

    let targets = (1..=COUNT).map(|n| json!({"target": format!("ue-{n}")}));
    rig.ok(op("delete", json!({"targets": Vec::from_iter(targets)})));
    assert!(was_partly_in_force());
    assert_eq!(
        (rig.agent.entries(), rig.agent.counters().sessions),
        (empty, 0)
    );
}

#[test]
fn a_fault_in_the_last_context_keeps_every_other_from_the_data_plane() {
    let mut rig = Rig::new();
    let seen = at_pauses(&mut rig, |_, _| {});
    let faults = [
        (json!({"ul": gtp(102)}), "is in use by context 'ue-2'"),
        (
            json!({"dl": {"tunnel-remote-address": "127.0.0.1"}}),
            "127.0.0.1",
        ),
    ];
    for (fault, cause) in faults {
        let mut contexts = many();
        let last = with(contexts.pop().unwrap(), fault);
        contexts.push(last);
        rig.refused(create(contexts), &["ue-1", cause]);
    }
    assert_eq!(seen.lock().unwrap().iter().max(), Some(&0));
}

#[test]
fn a_repeat_of_a_long_request_gets_the_same_reply() {
    let mut rig = Rig::new();
    let template = |n| json!({"context-id": format!("ue-{n}"), "session-state": "incomplete"});
    let contexts = Vec::from_iter((0..=kedge_model::limits::PAGE).map(template));
    let request = op("create", json!({"op-id": 1, "contexts": contexts}));
    let first = rig.ok(request.clone());
    assert_eq!(first["contexts"].as_array().unwrap().len(), contexts.len());
    assert_eq!(rig.ok(request), first);
}

#[test]
fn contexts_in_different_slices_can_swap_their_tunnels() {
    let mut rig = Rig::new();
    rig.ok(create(many()));
    let mut contexts = moved_to(RAN);
    for (position, teid) in [(0, 102), (1, 101)] {
        contexts[position] = with(contexts[position].take(), json!({"ul": gtp(teid)}));
    }
    rig.ok(update(contexts));
    assert!(rig.up(102, 1, 80) && !rig.up(101, 1, 80));
}

#[test]
fn a_tunnel_that_another_protocol_takes_in_a_pause_undoes_the_request() {
    let mut rig = Rig::new();
    let mut teid = Some(101);
    at_pauses(&mut rig, move |core, sessions| {
        if let Some(teid) = teid.take_if(|_| sessions > 0) {
            take_teid(core, teid);
        }
    });
    let reply = rig.apply(&create(many()));
    let cause = reply["error-info"].as_str().unwrap();
    assert!(cause.contains("another protocol's session"), "{cause}");
    assert_eq!(rig.agent.counters().sessions, 1);
    assert_eq!(rig.agent.fpc.context_count(), 0);
    assert_eq!(rig.down(1, 80), NOTHING);
}
