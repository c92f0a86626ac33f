//! Edits that only add routes and rules, which are compiled and stored by themselves.

use std::collections::BTreeMap;

use fastrand::Rng;
use kedge_core::store::{Bytes, CHECKPOINT, Slot, Write};
use kedge_fpc::Restore;
use kedge_model::proto::ErrorType;

use super::*;

fn route(prefix: &str, host: u8) -> Value {
    let route = json!({"prefix": prefix, "via": [format!("192.0.2.{host}")], "transit": true});
    json!({"kedge:routing": {"instance": [{"name": "default", "route": [route]}]}})
}

fn rule(name: u32, order: u32, prefix: &str, actions: Value) -> Value {
    let rule = json!({"name": format!("r{name}"), "order": order, "actions": actions,
                      "match": {"destination-prefix": [prefix]}});
    json!({"kedge:routing": {"rule-group": [{"name": "g", "rule": [rule]}]}})
}

fn ace(name: u32, prefix: &str, forwarding: &str) -> Value {
    let ace = json!({"name": format!("e{name}"), "actions": {"forwarding": forwarding},
                     "matches": {"ipv4": {"destination-ipv4-network": prefix}}});
    json!({ACLS: {"acl": [{"name": "a", "aces": {"ace": [ace]}}]}})
}

/// A node that stores its state, and whose FB-RIB has the empty group `g` and the empty ACL `a`.
fn storing() -> Rig {
    let mut rig = Rig::new();
    rig.agent.start_storing(CHECKPOINT);
    let groups = json!([{"name": "g", "order": 1}, {"name": "a", "type": "acl", "order": 2}]);
    let rib = json!({"name": "rib", "interface": ["core"], "group": groups});
    rig.apply(json!({
        ACLS: {"acl": [{"name": "a"}]},
        "kedge:routing": {"rule-group": [{"name": "g"}],
                          "instance": [{"name": "default", "fb-rib": [rib]}]},
    }));
    rig
}

fn changed(rig: &mut Rig) -> Vec<Write> {
    let slots = rig.agent.take_changed(true, true);
    rig.agent.writes(&slots)
}

fn adopt(rig: &mut Rig, writes: &[Write], reason: Restore) {
    rig.agent.adopt(rig.now, writes, reason);
    rig.agent.settle();
    assert_eq!(rig.agent.store_status(1).misfit_causes, [""; 0]);
}

/// The trees without the counts, which depend on a node's history.
fn contents(rig: &Rig) -> String {
    let text = format!("{:#}{:#}", rig.state("kedge:routing"), rig.state(ACLS));
    let is_count = |line: &&str| line.contains("matched-") || line.contains("update-count");
    text.lines().filter(|line| !is_count(line)).collect()
}

/// A follower and a restarted node compile the trees whole, so they judge the leader.
#[test]
fn additions_equal_a_whole_compilation_after_following_undoing_and_restarting() {
    let mut random = Rng::with_seed(1);
    let (mut leader, mut follower) = (storing(), storing());
    let (mut store, mut logged) = (BTreeMap::<Slot, Bytes>::new(), 0);
    let prefix = |random: &mut Rng| format!("10.3.{}.0/{}", random.u8(..32), random.u8(21..25));
    for turn in 0..200 {
        let (name, prefix) = (random.u32(..100), prefix(&mut random));
        let forward = json!({"forward": {"next-hop": format!("192.0.2.{}", random.u8(2..4))}});
        let request = match random.u8(..20) {
            0 => delete(&format!("/{ACLS}/acl=a/aces/ace=e{name}")),
            1..9 => route(&prefix, random.u8(2..4)),
            9..12 => rule(
                name,
                random.u32(1..60),
                &prefix.replace("10.3", "10.1"),
                forward,
            ),
            12..14 => rule(name, random.u32(1..60), &prefix, json!({"drop": [null]})),
            _ => ace(name, &prefix, random.choice(["accept", "drop"]).unwrap()),
        };
        let refusal = leader.refusal(request);
        let writes = changed(&mut leader);
        assert!(refusal.is_none() || writes.is_empty());
        if turn > 0 && random.u8(..5) == 0 {
            let before = writes
                .iter()
                .map(|(slot, _)| (*slot, store.get(slot).cloned()));
            adopt(
                &mut leader,
                &Vec::from_iter(before),
                Restore::AfterFailedWrite,
            );
        } else {
            logged += usize::from(matches!(writes[..], [(Slot(_, 1.., _), Some(_))]));
            adopt(&mut follower, &writes, Restore::FromPeer);
            for (slot, bytes) in writes {
                store.remove(&slot);
                store.extend(bytes.map(|bytes| (slot, bytes)));
            }
        }
        assert_eq!(contents(&leader), contents(&follower), "in turn {turn}");
        for subnet in [1, 3, 3, 3] {
            let destination = format!("10.{subnet}.{}.1", random.u8(..32));
            let frame = Frame::udp("203.0.113.9", &destination);
            assert_eq!(leader.on_core(&frame), follower.on_core(&frame));
        }
    }
    assert!(logged > 80, "only {logged} edits were additions");
    let mut restarted = Rig::new();
    let all = store.into_iter().map(|(slot, bytes)| (slot, Some(bytes)));
    adopt(&mut restarted, &Vec::from_iter(all), Restore::AtStart);
    assert_eq!(contents(&restarted), contents(&leader));
}

#[test]
fn one_more_entry_beside_thousands_writes_one_small_record() {
    let prefix = |n: u32| format!("10.4.{}.{}/32", n / 256, n % 256);
    let (drop, mut rig) = (json!({"drop": [null]}), storing());
    let kinds: [(&str, &dyn Fn(u32) -> Value); 3] = [
        ("/kedge:routing/instance/0/route", &|n| route(&prefix(n), 2)),
        ("/kedge:routing/rule-group/0/rule", &|n| {
            rule(n, n, &prefix(n), drop.clone())
        }),
        ("/ietf-access-control-list:acls/acl/0/aces/ace", &|n| {
            ace(n, &prefix(n), "drop")
        }),
    ];
    for (list, request) in kinds {
        let entry = |n| request(n).pointer_mut(list).unwrap()[0].take();
        let mut many = request(1);
        *many.pointer_mut(list).unwrap() = (1..=1000).map(entry).collect();
        rig.apply(many);
        changed(&mut rig);
        rig.apply(request(1001));
        let [(_, Some(record))] = &changed(&mut rig)[..] else {
            panic!("{list} did not write one record");
        };
        assert!(record.len() < 100, "{list}: {} bytes", record.len());
    }
    let absent = rig.agent.get("/kedge:routing/rule-group=g/rule=r1002/name");
    assert_eq!(absent.unwrap_err().kind, ErrorType::Missing);
    assert!(
        rig.agent
            .get("/kedge:routing/rule-group=g/rule=r1001/name")
            .is_ok()
    );
}

#[test]
fn the_log_of_additions_is_folded_into_the_whole_trees() {
    let (mut rig, mut slots) = (storing(), std::collections::BTreeSet::new());
    for n in 0..200 {
        rig.apply(route(&format!("10.5.{n}.0/24"), 2));
        for (slot, bytes) in changed(&mut rig) {
            slots.remove(&slot);
            slots.extend(bytes.map(|_| slot));
        }
        assert!(slots.len() <= 65);
    }
}

#[test]
fn an_added_route_moves_the_tunnels_behind_it() {
    let tunnel = json!({"encapsulate": {"type": "gre", "destination": "10.1.7.7"}});
    let mut rig = Rig::with_rule(json!({}), tunnel);
    assert_eq!(rig.on_core(&Frame::v4()).on(ACCESS)[..6], neighbor(2));
    rig.apply(route("10.1.7.0/24", 3));
    assert_eq!(rig.on_core(&Frame::v4()).on(ACCESS)[..6], neighbor(3));
}
