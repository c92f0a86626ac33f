//! Reservations, and pre-emption by ARP.

use super::*;

/// Slices `a` and `b`, with the nrp-ids 1 and 2, that each have a CIR of 2 Mbit/s.
fn reserving(a: Value, b: Value) -> Rig {
    let own = |slice, reservation| {
        with(
            slice,
            json!({"phb": 1, "resource-reservation": reservation}),
        )
    };
    let slices = json!([
        own(by_prefix("a", 1, "100.64.0.0/25"), a),
        own(by_prefix("b", 2, "100.64.0.128/26"), b),
    ]);
    Rig::with(json!([{"id": 1, "guaranteed-rate": 2 * MBIT}]), slices)
}

/// The priority level, whether it may pre-empt, and whether it is vulnerable.
type Arp = (u8, bool, bool);
const PLAIN: Arp = (9, false, true);

fn bearer(number: u8, kilobits: u64, (level, capable, vulnerable): Arp) -> Value {
    let switch = |on| if on { "enabled" } else { "disabled" };
    let arp = json!({
        "priority-level": level,
        "preemption-capability": switch(capable),
        "preemption-vulnerability": switch(vulnerable),
    });
    context(
        number,
        json!({"qci": 1, "gbr": kilobits * 1000, "mbr": 20 * MBIT, "arp": arp}),
    )
}

impl Rig {
    fn attach(&mut self, number: u8, kilobits: u64, arp: Arp) -> Result<(), String> {
        self.apply(&operation("create", bearer(number, kilobits, arp)))
    }

    fn reserved(&self, slice: &str) -> u64 {
        self.slice("access", Some(slice)).reserved / 1000
    }

    /// The events since the last call, each as `victim<winner`.
    fn preempted(&mut self) -> Vec<String> {
        let describe = |notice: kedge_model::Notice| {
            let event = &notice.to_json()["kedge:event"];
            assert_eq!(event["event"], "kedge:bearer-preempted");
            let [victim, winner] =
                ["context-id", "preempted-by"].map(|leaf| event[leaf].as_str().unwrap());
            format!("{victim}<{winner}")
        };
        self.agent
            .take_notifications()
            .into_iter()
            .map(describe)
            .collect()
    }
}

#[track_caller]
fn assert_short(result: Result<(), String>, of: &str, kilobits: u64) {
    let refusal = result.unwrap_err();
    let ending = format!("it is {kilobits}000 bit/s short");
    assert!(
        refusal.contains(of) && refusal.ends_with(&ending),
        "{refusal}"
    );
}

#[test]
fn bearers_fill_their_slice_and_free_it_again() {
    let mut rig = reserving(json!({}), json!({"maximum-bandwidth-percent": 50}));
    let entries = rig.agent.entries();
    rig.attach(1, 1500, PLAIN).unwrap();
    assert_short(rig.attach(2, 700, PLAIN), "[context-id='ue-2']", 200);
    rig.attach(2, 500, PLAIN).unwrap();
    assert_short(
        rig.apply(&operation("update", bearer(1, 1600, PLAIN))),
        "slice \"a\"",
        100,
    );
    assert_eq!(rig.reserved("a"), 2000);

    let moved = with(bearer(1, 5000, PLAIN), json!({"kedge:nrp-id": 2}));
    rig.apply(&operation("update", moved)).unwrap();
    assert_eq!([rig.reserved("a"), rig.reserved("b")], [500, 5000]);
    let targets = json!([{"target": "ue-1"}, {"target": "ue-2"}]);
    let delete = json!({"op-type": "delete", "targets": targets});
    rig.apply(&json!({"ietf-dmm-fpc:configure": delete}))
        .unwrap();
    assert_eq!([rig.reserved("a"), rig.reserved("b")], [0, 0]);
    assert_eq!(rig.agent.entries(), entries);
}

#[test]
fn a_bearer_in_no_slice_meets_only_the_link_and_a_node_without_slices_no_limit() {
    let mut rig = reserving(json!({}), json!({}));
    rig.attach(200, 9000, PLAIN).unwrap();
    assert_short(rig.attach(201, 1001, PLAIN), "the link", 1);
    Rig::new(node(), 1).attach(200, 11_000, PLAIN).unwrap();
}

#[test]
fn a_policy_must_keep_room_for_the_bearers_that_it_selects() {
    let mut rig = reserving(json!({}), json!({}));
    rig.attach(1, 1500, PLAIN).unwrap();
    rig.attach(200, 1000, PLAIN).unwrap();
    let shrunk = policy(json!([{"id": 1, "guaranteed-rate": MBIT}]), json!([]));
    assert_short(rig.apply(&shrunk), "[name='a']", 500);
    let widened = |name, id| policy(json!([]), json!([by_prefix(name, id, "100.64.0.200/32")]));
    assert_short(rig.apply(&widened("a", 1)), "[name='a']", 500);
    assert_eq!(rig.slice("access", Some("a")).guaranteed_rate, 2 * MBIT);
    rig.apply(&widened("b", 2)).unwrap();
    assert_eq!([rig.reserved("a"), rig.reserved("b")], [1500, 1000]);
}

#[test]
fn a_bearer_preempts_the_fewest_of_the_lowest_or_none() {
    let mut rig = reserving(json!({}), json!({}));
    rig.attach(1, 500, (15, false, false)).unwrap();
    rig.attach(2, 100, (12, false, true)).unwrap();
    rig.attach(3, 900, (10, false, true)).unwrap();
    rig.attach(4, 500, (5, false, true)).unwrap();
    assert_short(rig.attach(5, 100, (1, false, true)), "ue-5", 100);
    assert_short(rig.attach(5, 1001, (5, true, true)), "ue-5", 1001);
    assert_eq!((rig.reserved("a"), rig.preempted().len()), (2000, 0));

    rig.attach(5, 900, (5, true, true)).unwrap();
    assert_eq!(rig.preempted(), ["ue-3<ue-5"]);
    rig.attach(6, 100, (1, true, true)).unwrap();
    assert_eq!(rig.preempted(), ["ue-2<ue-6"]);
    assert_eq!(rig.reserved("a"), 2000);
    for number in 1..=6 {
        let frame = to(&format!("100.64.0.{number}")).frame();
        rig.simulation.receive(CORE, &frame);
        assert_eq!(rig.departures().is_empty(), [2, 3].contains(&number));
    }
}

#[test]
fn a_preemption_is_undone_with_an_operation_that_fails_later() {
    let mut rig = reserving(json!({}), json!({}));
    rig.attach(1, 2000, PLAIN).unwrap();
    rig.attach(200, 0, PLAIN).unwrap();
    let mut clashing = bearer(2, 2000, (1, true, false));
    clashing["ul"]["mobility-tunnel-parameters"]["tunnel-identifier"] = 200.into();
    let refusal = rig.apply(&operation("create", clashing)).unwrap_err();
    assert!(refusal.contains("TEID 200"), "{refusal}");
    assert_eq!((rig.reserved("a"), rig.preempted().len()), (2000, 0));
    assert_eq!(rig.trace(CORE, &to("100.64.0.1").frame()).0, "a/default");
}

#[test]
fn in_a_shared_group_the_higher_preference_wins() {
    let shared = |preference| json!({"maximum-bandwidth": 8 * MBIT, "shared-resource-groups": [7], "preference": preference});
    let mut rig = reserving(shared(1), shared(2));
    rig.attach(1, 6000, (1, true, true)).unwrap();
    assert_short(
        rig.attach(129, 3000, PLAIN),
        "the group of slice \"b\"",
        1000,
    );
    rig.attach(129, 3000, (9, true, true)).unwrap();
    assert_eq!(rig.preempted(), ["ue-1<ue-129"]);
    assert_short(rig.attach(1, 6000, (1, true, true)), "the group", 1000);
}

#[test]
fn backup_bandwidth_is_kept_from_bearers() {
    let backup = |more| json!({"protection": with(json!({"backup-bandwidth": 1_500_000}), more)});
    let mut rig = reserving(backup(json!({"backup-nrp-id": 2})), backup(json!({})));
    assert_short(rig.attach(129, 600, PLAIN), "slice \"b\"", 100);
    assert_short(rig.attach(200, 7100, PLAIN), "the link", 100);
    rig.attach(1, 2000, PLAIN).unwrap();
}
