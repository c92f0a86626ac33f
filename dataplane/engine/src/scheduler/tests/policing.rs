//! Inbound policers.

use super::*;

#[test]
fn colours_follow_the_two_rates_over_workers_and_updates() {
    let policer = pipeline_spec::Policer {
        key: ClassKey(1),
        matches: class(10, 0, None).matches,
        cir: BitRate(2 * MBIT),
        pir: Some(BitRate(5 * MBIT)),
        drop_probability: Some(DropProbability::Medium),
        burst: Some(10_000),
    };
    let slices = PortSlices {
        port: PortId(0),
        slices: vec![Slice {
            policers: vec![policer],
            ..slice(1, 0, None, vec![])
        }],
    };
    let mut policers = Policers::new(&slices, 2, None);
    let mut colours = [0_u64; 3];
    // 10 Mbit/s for ten seconds.
    for n in 0..10_000 {
        if n % 100 == 0 {
            policers = Policers::new(&slices, 2, Some(&policers));
        }
        let now = Time(START + n * MILLISECOND);
        let police = |slice, dscp| policers.police(n as usize % 2, now, &ticket(slice, dscp, 1250));
        assert_eq!([police(1, 0), police(2, 10)], [Ok(None); 2]);
        colours[match police(1, 10) {
            Ok(None) => 0,
            Ok(Some(DropProbability::Medium)) => 1,
            Err(DropReason::Policed) => 2,
            other => panic!("{other:?}"),
        }] += 1;
    }
    for (got, expected) in colours.into_iter().zip([2000, 3000, 5000]) {
        assert!(got.abs_diff(expected) < 20, "{colours:?}");
    }
    let counted = &policers.statistics()[0];
    assert_eq!(counted.sent.packets, colours[0] + colours[1]);
    assert_eq!(counted.marked, colours[1]);
    assert_eq!(counted.drops, [(DropReason::Policed, colours[2])]);
}
