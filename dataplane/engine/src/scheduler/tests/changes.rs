//! New plans under load.

use super::*;

fn deep(dscp: u8) -> Class {
    Class {
        buffer: Some(1 << 30),
        ..class(dscp, MBIT, None)
    }
}

#[test]
fn queued_packets_outlive_their_class_their_slice_and_all_slices() {
    let both = vec![slice(1, MBIT, Some(MBIT), vec![deep(0), deep(1)])];
    let mut rig = Rig::new(2 * MBIT, 4096, both);
    let flows = [0, 1, 1].map(|dscp| rig.silent_flow(ticket(1, dscp, 1000)));
    rig.wire.flows[2].assured_every = 2;
    (0..200).for_each(|_| flows.into_iter().for_each(|flow| rig.offer(flow)));
    for slices in [
        vec![slice(1, MBIT, None, vec![class(0, MBIT, None)])],
        vec![],
    ] {
        rig.replan(Some(slices));
        rig.run(500 * MILLISECOND);
        assert_eq!(rig.scheduler.oldest(Some(SliceId(1))), Some(Time(START)));
        let sent: u64 = flows.iter().map(|&flow| rig.seen(flow).packets).sum();
        let statistics = rig.planner.statistics();
        let queued: u64 = statistics.iter().map(|class| class.depth.packets).sum();
        assert_eq!(sent + queued, 600);
    }
    rig.replan(None);
    assert!(rig.scheduler.is_active());
    flows.into_iter().for_each(|flow| rig.offer(flow));
    rig.run(MICROSECOND);
    assert!(!rig.scheduler.is_active());
    assert_eq!(flows.map(|flow| rig.seen(flow).packets), [201; 3]);
}

#[test]
fn rates_and_counts_hold_through_a_stream_of_plans() {
    let slices = vec![
        slice(1, 6 * MBIT, None, vec![deep(0), deep(1)]),
        slice(2, 2 * MBIT, None, vec![]),
        slice(3, 2 * MBIT, Some(2 * MBIT), vec![]),
    ];
    let mut rig = Rig::new(18 * MBIT, 4096, slices.clone());
    let flows = [(1, 0), (1, 1), (2, 0), (3, 0)];
    let flows = flows.map(|(id, dscp)| rig.flow(ticket(id, dscp, 1500), 20 * MBIT));
    for _ in 0..2000 {
        rig.run(700 * MICROSECOND);
        rig.replan(Some(slices.clone()));
    }
    for (flow, rate) in flows.into_iter().zip([6, 6, 4, 2]) {
        rig.assert_rate(flow, rate * MBIT);
    }
    let counted = rig.planner.statistics().pop().unwrap();
    assert_eq!(counted.sent.bytes, rig.seen(flows[3]).bytes);
}

#[test]
fn every_packet_is_accounted_for_through_random_plans() {
    let random = &mut fastrand::Rng::with_seed(7);
    let mut rig = Rig::new(20 * MBIT, 256, vec![]);
    // A flow that gets a new queue may overtake what it left in the old one.
    rig.wire.may_reorder = true;
    for id in 0..4 {
        let flow = rig.flow(ticket(id, 0, 1514), 8 * MBIT);
        rig.wire.flows[flow].assured_every = u64::from(id);
    }
    for _ in 0..300 {
        let rate = random.u64(1..20) * MBIT;
        let present: Vec<_> = (1..4).filter(|_| random.bool()).collect();
        let pir = random.bool().then_some(rate);
        let slices = (present.into_iter()).map(|id| slice(id, rate, pir, vec![class(0, 0, pir)]));
        rig.replan(Some(slices.collect()));
        rig.run(random.u64(..30 * MILLISECOND));
    }
    rig.finish();
    for flow in &rig.wire.flows {
        assert_eq!(
            flow.offered,
            flow.seen.packets + flow.seen.drops.len() as u64
        );
    }
}

#[test]
fn plans_that_cannot_be_kept_are_refused() {
    let high = |dscp| Class {
        strict_high: true,
        ..deep(dscp)
    };
    let plain = |id| slice(id, 0, None, vec![]);
    let with = |classes| vec![slice(1, 0, None, classes)];
    for (slices, cause) in [
        (vec![plain(1), plain(1)], "twice"),
        (vec![plain(4096)], "ids end"),
        (
            vec![slice(1, 2 * MBIT, Some(MBIT), vec![])],
            "above the PIR",
        ),
        (with(vec![class(0, 0, Some(0))]), "below 1000"),
        (with(vec![high(0), high(1)]), "strict-high"),
        (with(vec![deep(0), deep(0)]), "the key"),
        (with(vec![deep(64)]), "DSCP"),
        (with((0..17).map(deep).collect()), "16 classes"),
    ] {
        let port = PortId(0);
        let refusal = Planner::check(&PortSlices { port, slices }).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}
