//! GBR bearers under other traffic's load.

use super::*;

fn bearer(rig: &mut Rig, slice: u16, rate: u64, assured_every: u64) -> usize {
    let flow = rig.flow(ticket(slice, 0, 500), rate);
    rig.wire.flows[flow].assured_every = assured_every;
    flow
}

fn two_slices() -> Rig {
    let high = Class {
        strict_high: true,
        ..class(46, 0, None)
    };
    let slices = vec![
        slice(1, 20 * MBIT, None, vec![high]),
        slice(2, 20 * MBIT, None, vec![]),
    ];
    Rig::new(50 * MBIT, 512, slices)
}

#[test]
fn assured_packets_survive_floods_everywhere() {
    for (slice, assured_every) in [(0, 1), (0, 3), (1, 1), (1, 3)] {
        let mut rig = two_slices();
        for (slice, dscp) in [(0, 0), (1, 0), (1, 46), (2, 0)] {
            rig.flow(ticket(slice, dscp, 1000), 100 * MBIT);
        }
        let flow = bearer(&mut rig, slice, 8 * MBIT * assured_every, assured_every);
        rig.run(SECOND);
        assert_eq!(rig.seen(flow).assured_drops, 0);
        assert!(rig.rate(flow) > 7.9e6, "{}", rig.rate(flow));
        assert!(rig.seen(flow).longest_wait < 12 * MILLISECOND);
    }
}

#[test]
fn a_bearer_counts_towards_its_slices_share() {
    let mut rig = two_slices();
    let [own, other] = [1, 2].map(|slice| rig.flow(ticket(slice, 0, 1000), 100 * MBIT));
    bearer(&mut rig, 1, 15 * MBIT, 1);
    rig.watch(SECOND);
    rig.assert_rate(own, 10 * MBIT);
    rig.assert_rate(other, 25 * MBIT);
}

#[test]
fn a_bearer_gets_spare_capacity_above_its_gbr() {
    let mut rig = two_slices();
    rig.flow(ticket(2, 0, 1000), 100 * MBIT);
    let flow = bearer(&mut rig, 1, 40 * MBIT, 10);
    rig.watch(SECOND);
    rig.assert_rate(flow, 25 * MBIT);
}

#[test]
fn strict_high_overtakes_a_burst_of_assured_packets() {
    let mut rig = two_slices();
    let burst = bearer(&mut rig, 1, MBIT, 1);
    (0..300).for_each(|_| rig.offer(burst));
    let voice = rig.flow(ticket(1, 46, 200), MBIT);
    rig.run(SECOND);
    assert!(rig.seen(voice).longest_wait < 200 * MICROSECOND);
    assert_eq!(rig.seen(burst).drops, []);
}
