//! Who gets how much of the link, and how soon.

use super::*;

/// Guarantees that add up to `total` at most. Some are zero.
fn guarantees(random: &mut fastrand::Rng, total: u64, count: usize) -> Vec<u64> {
    let parts: Vec<_> = (0..count)
        .map(|_| random.u64(1..=10) * u64::from(random.u8(..6) > 0))
        .collect();
    let whole = parts.iter().sum::<u64>() + random.u64(..10) * u64::from(random.bool());
    let share = |part| total * part / whole.max(1);
    parts.into_iter().map(share).collect()
}

fn peak(random: &mut fastrand::Rng, cir: u64, parent: u64) -> Option<u64> {
    let above = parent * random.u64(0..50) / 100;
    (random.u8(..3) == 0).then_some((cir + above).max(parent / 50))
}

fn random_slices(random: &mut fastrand::Rng, speed: u64) -> Vec<Slice> {
    let count = random.usize(1..=6);
    let cirs = guarantees(random, speed, count);
    let random_slice = |(id, cir): (u16, u64)| {
        let count = random.usize(1..=4);
        let high = random.usize(..2 * count);
        let classes = (0..).zip(guarantees(random, cir, count));
        let classes = classes.map(|(dscp, cir)| Class {
            strict_high: usize::from(dscp) == high,
            buffer: random.bool().then(|| random.u64(100_000..300_000)),
            ..class(dscp, cir, peak(random, cir, speed / 2))
        });
        let classes = classes.collect();
        slice(id, cir, peak(random, cir, speed), classes)
    };
    (0..).zip(cirs).map(random_slice).collect()
}

#[test]
fn random_hierarchies_stay_within_two_percent_of_the_fluid_model() {
    for seed in 0..60 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let speed = MBIT * 10_u64.pow(seed as u32 % 6);
        let slices = random_slices(random, speed);
        let count: usize = slices.iter().map(|slice| slice.classes.len()).sum();
        let mut rig = Rig::new(speed, 16_384, slices.clone());
        let longest = [200, 1514, 1514, 9014][random.usize(..4)];
        let mut offer = |slice: &Slice, dscp: usize| {
            let load = (speed as f64 / count as f64 * (0.1 + random.f64().powi(2) * 5.0)) as u64;
            let length = random.u16(longest / 3..=longest);
            let flow = rig.flow(ticket(slice.id.0, dscp as u8, length), load);
            rig.wire.flows[flow].shortest = if random.bool() { 60 } else { length };
            load as f64
        };
        let loads: Vec<Vec<_>> = (slices.iter())
            .map(|slice| (0..slice.classes.len()).map(|c| offer(slice, c)).collect())
            .collect();
        let frame = u64::from(longest) * 8 * SECOND / speed;
        for frames in [5_000, 16_000] {
            let span = (frames * frame).max(MILLISECOND);
            rig.forget();
            match seed / 6 % 2 {
                0 => rig.run(span),
                _ => rig.run_in_bursts(span, (8 * frame).min(5 * MILLISECOND)),
            }
        }

        let expected = fluid::rates(speed as f64, &slices, &loads).concat();
        for (flow, expected) in expected.into_iter().enumerate() {
            // A class that gets almost nothing sends too few packets to judge it so finely.
            let allowed = (0.02 * expected).max(0.001 * speed as f64);
            let rate = rig.rate(flow);
            assert!(
                (rate - expected).abs() <= allowed,
                "seed {seed}, flow {flow}: {rate} bit/s, not {expected}"
            );
        }
    }
}

#[test]
fn traffic_in_no_slice_gets_what_is_left_and_never_nothing() {
    let slices = vec![
        slice(1, 30 * MBIT, Some(60 * MBIT), vec![]),
        slice(2, 10 * MBIT, None, vec![]),
    ];
    let mut rig = Rig::new(100 * MBIT, 4096, slices);
    let [unknown, first] = [9, 1].map(|id| rig.flow(ticket(id, 0, 1000), 100 * MBIT));
    rig.watch(SECOND);
    rig.assert_rate(first, 60 * MBIT);
    rig.assert_rate(unknown, 40 * MBIT);
    let second = rig.flow(ticket(2, 0, 1000), 100 * MBIT);
    rig.watch(SECOND);
    rig.assert_rate(second, 40 * MBIT);
    assert!(rig.rate(unknown) > 0.0);
}

#[test]
fn a_strict_high_packet_waits_a_few_frames_in_a_flooded_slice() {
    let high = Class {
        strict_high: true,
        ..class(46, 0, None)
    };
    for pir in [Some(10 * MBIT), None] {
        let slices = vec![
            slice(1, 10 * MBIT, pir, vec![high.clone()]),
            slice(2, 90 * MBIT, None, vec![]),
        ];
        let mut rig = Rig::new(100 * MBIT, 4096, slices);
        rig.flow(ticket(1, 0, 1514), 100 * MBIT);
        rig.flow(ticket(2, 0, 1514), 200 * MBIT);
        let voice = rig.flow(ticket(1, 46, 200), 333_000);
        rig.run(2 * SECOND);
        let frame = 1514 * 8 * SECOND / (10 * MBIT);
        assert!(rig.seen(voice).longest_wait < 2 * frame);
        assert_eq!(rig.seen(voice).drops, []);
    }
}

#[test]
fn frames_cost_24_bytes_more_where_the_speed_is_the_links() {
    let mut rig = Rig::new(10 * MBIT, 4096, vec![]);
    rig.speed.of_link = true;
    rig.replan(Some(vec![]));
    let flow = rig.flow(ticket(0, 0, 96), 20 * MBIT);
    rig.watch(SECOND);
    rig.assert_rate(flow, 8 * MBIT);
}

#[test]
fn a_late_poll_is_made_up_for_but_idleness_and_a_full_ring_are_not() {
    for (speed, pir) in [(8 * MBIT, None), (800 * MBIT, Some(8 * MBIT))] {
        let mut rig = Rig::new(speed, 4096, vec![slice(1, 0, pir, vec![])]);
        let flow = rig.silent_flow(ticket(1, 0, 1000));
        rig.run(SECOND);
        (0..100).for_each(|_| rig.offer(flow));
        rig.poll(64);
        assert_eq!(rig.seen(flow).packets, 1);
        rig.wire.now += 10 * MILLISECOND;
        rig.poll(4);
        assert_eq!(rig.seen(flow).packets, 5);
        rig.poll(64);
        assert_eq!(rig.seen(flow).packets, 11);
        rig.wire.now += 15 * MILLISECOND;
        rig.poll(0);
        rig.poll(64);
        assert_eq!(rig.seen(flow).packets, 12);
    }
}

#[test]
fn shares_hold_while_the_clocks_are_set_back() {
    // Weights this far apart use up the virtual clocks within a few packets.
    let classes = vec![
        class(0, 100_000 * MBIT, None),
        class(1, 3, None),
        class(2, 30_000, None),
    ];
    let slices = vec![
        slice(1, 100_000 * MBIT, None, vec![]),
        slice(2, 90_000, None, classes),
        slice(3, 30_000, None, vec![]),
    ];
    let mut rig = Rig::new(10 * MBIT, 4096, slices);
    let flows = [(2, 2), (3, 0)].map(|(id, dscp)| rig.flow(ticket(id, dscp, 1514), 10 * MBIT));
    rig.watch(5 * SECOND);
    rig.assert_rate(flows[0], 7_500_000);
    rig.assert_rate(flows[1], 2_500_000);

    // The alarms' keys would overflow after 52 days.
    rig.replan(Some(vec![slice(1, 0, Some(MBIT), vec![])]));
    rig.finish();
    rig.run(100 * 86_400 * SECOND);
    let flow = rig.flow(ticket(1, 0, 500), 2 * MBIT);
    rig.watch(SECOND);
    rig.assert_rate(flow, MBIT);
}
