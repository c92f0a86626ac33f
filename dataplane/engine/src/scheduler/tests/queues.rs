//! Buffers, early drops and statistics.

use std::time::Duration;

use super::*;

#[test]
fn a_flood_that_ignores_signals_is_kept_to_a_low_delay() {
    for (load, ecn_capable) in [(105, false), (300, false), (300, true)] {
        let mut rig = Rig::new(100 * MBIT, 30_000, vec![]);
        let ticket = Ticket {
            ecn_capable,
            ..ticket(0, 0, 1000)
        };
        let flow = rig.flow(ticket, load * MBIT);
        rig.watch(SECOND);
        rig.assert_rate(flow, 100 * MBIT);
        let seen = rig.seen(flow);
        assert!(seen.longest_wait <= 16 * MILLISECOND);
        assert_eq!(seen.marked > 0, ecn_capable);
        assert!(seen.drops.iter().all(|&why| why == DropReason::QueueDelay));
    }
}

#[test]
fn a_sender_that_heeds_marks_loses_nothing_and_fills_the_link() {
    let mut rig = Rig::new(20 * MBIT, 4096, vec![]);
    let flow = rig.silent_flow(Ticket {
        ecn_capable: true,
        ..ticket(0, 0, 1500)
    });
    // Reno over a path of 10 ms: acknowledgements show what had been sent that long ago.
    let (mut window, mut history, mut heeded) = (10.0, vec![(0, 0); 10], 0);
    for step in 0..10_000 {
        let (acknowledged, marks) = history[step];
        if marks > heeded {
            (window, heeded) = (window * 0.7, marks);
        }
        window += (acknowledged - history[step.max(1) - 1].0) as f64 / window;
        while ((rig.wire.flows[flow].offered - acknowledged) as f64) < window {
            rig.offer(flow);
        }
        rig.run(MILLISECOND);
        history.push((rig.seen(flow).packets, rig.seen(flow).marked));
    }
    rig.assert_rate(flow, 20 * MBIT);
    assert_eq!(rig.seen(flow).drops, []);
    assert!(heeded > 0 && rig.seen(flow).longest_wait < 15 * MILLISECOND);
}

#[test]
fn a_stated_buffer_drops_at_its_tail_and_all_is_counted() {
    let bounded = Class {
        buffer: Some(10_000),
        ..class(0, 0, None)
    };
    let mut rig = Rig::new(8 * MBIT, 4096, vec![slice(1, 0, None, vec![bounded])]);
    let flow = rig.silent_flow(ticket(1, 0, 1000));
    (0..25).for_each(|_| rig.offer(flow));
    assert_eq!(rig.seen(flow).drops, [DropReason::QueueFull; 15]);
    assert_eq!(rig.scheduler.oldest(Some(SliceId(1))), Some(Time(START)));
    assert_eq!(rig.scheduler.oldest(Some(SliceId(2))), None);
    rig.run(6_500 * MICROSECOND);

    let counted = rig.planner.statistics().pop().unwrap();
    assert_eq!((counted.slice, counted.class), (SliceId(1), ClassKey(1)));
    assert_eq!((counted.sent.packets, counted.sent.bytes), (7, 7000));
    assert_eq!((counted.depth.packets, counted.depth.bytes), (3, 3000));
    assert_eq!(counted.drops[0], (DropReason::QueueFull, 15));
    let filled: Vec<_> = counted.delays.into_iter().filter(|b| b.1 > 0).collect();
    let expected = [(10, 1), (1000, 1), (2000, 1), (5000, 3), (10_000, 1)];
    assert_eq!(filled, expected.map(|(b, n)| (Duration::from_micros(b), n)));

    rig.scheduler.drain(&mut rig.wire);
    assert_eq!(rig.seen(flow).drops[15..], [DropReason::Shutdown; 3]);
    assert_eq!(rig.scheduler.deadline(), None);
}

#[test]
fn a_higher_drop_probability_keeps_a_shorter_queue_but_spares_the_cir() {
    use DropProbability::*;
    for buffer in [Some(100_000), None] {
        let wait = |(probability, cir)| {
            let class = Class {
                drop_probability: Some(probability),
                buffer,
                ..class(0, cir, None)
            };
            let mut rig = Rig::new(20 * MBIT, 4096, vec![slice(1, cir, None, vec![class])]);
            let flow = rig.flow(ticket(1, 0, 500), 25 * MBIT);
            rig.watch(SECOND);
            rig.assert_rate(flow, 20 * MBIT);
            let early = rig.seen(flow).drops.contains(&DropReason::QueueAboveCir);
            assert_eq!(early, cir < 25 * MBIT);
            rig.seen(flow).longest_wait
        };
        let waits = [(High, MBIT), (Medium, MBIT), (Low, MBIT), (High, 30 * MBIT)].map(wait);
        assert!(waits.is_sorted_by(|a, b| a < b), "{waits:?}");
    }
}

#[test]
fn yellow_packets_give_way_to_green_ones_in_their_queue() {
    let mut rig = Rig::new(10 * MBIT, 4096, vec![]);
    let green = rig.flow(ticket(0, 0, 500), 6 * MBIT);
    let yellow = Ticket {
        yellow: Some(DropProbability::High),
        ..ticket(0, 0, 500)
    };
    rig.flow(yellow, 10 * MBIT);
    rig.watch(SECOND);
    rig.assert_rate(green, 6 * MBIT);
}

#[test]
fn floods_leave_buffers_for_other_slices_and_classes() {
    let deep = |dscp| Class {
        buffer: Some(1 << 30),
        ..class(dscp, MBIT, None)
    };
    let slices = (1..=20).map(|id| slice(id, 5 * MBIT, None, (0..4).map(deep).collect()));
    let mut rig = Rig::new(100 * MBIT, 1024, slices.collect());
    let modest = [(1, 3), (20, 0)].map(|(id, dscp)| rig.flow(ticket(id, dscp, 200), 900_000));
    for id in 1..20 {
        (0..3).for_each(|dscp| _ = rig.flow(ticket(id, dscp, 1000), 10 * MBIT));
        rig.run(50 * MILLISECOND);
    }
    rig.run(SECOND);
    for flow in modest {
        assert_eq!(rig.seen(flow).drops, []);
    }
}

#[test]
fn the_first_class_that_matches_in_any_way_takes_the_packet() {
    let by = |dscps: &[u8], qcis: &[u8], mpls_classes: &[u8]| ClassMatch {
        dscps: dscps.into(),
        qcis: qcis.into(),
        mpls_classes: mpls_classes.into(),
    };
    let classes = [
        by(&[], &[1], &[]),
        by(&[], &[], &[]),
        by(&[46], &[2], &[]),
        by(&[46, 10], &[], &[5]),
    ];
    let map = matching::ClassMap::new(classes.iter());
    for (dscp, qci, mpls_class, expected) in [
        (46, 1, None, 0),
        (46, 9, Some(5), 2),
        (10, 2, None, 2),
        (0, 0, Some(5), 3),
        (0, 9, Some(4), 1),
    ] {
        let ticket = Ticket {
            qci,
            mpls_class,
            ..ticket(0, dscp, 60)
        };
        assert_eq!(map.find(&ticket), expected, "{ticket:?}");
    }
}
