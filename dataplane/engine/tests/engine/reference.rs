//! The engine against a naive reading of `pipeline-spec`, on random sessions and bursts.

use std::collections::HashMap;

use fastrand::Rng;
use kedge_reference::{Comparison, Fate};

#[test]
fn the_engine_equals_the_reference() {
    let mut fates: HashMap<_, u32> = HashMap::new();
    for seed in 0..4 {
        let random = &mut Rng::with_seed(seed);
        let mut comparison = Comparison::new(1 + seed as usize % 3);
        for _ in 0..120 {
            comparison.commit(random);
            for fate in (0..16).flat_map(|_| comparison.burst(random)) {
                let reason = match fate {
                    Fate::Dropped(reason) => Some(reason),
                    _ => None,
                };
                *fates
                    .entry((std::mem::discriminant(&fate), reason))
                    .or_default() += 1;
            }
        }
    }
    assert!(
        fates.len() == 8 && fates.values().all(|&count| count > 50),
        "some fate is hardly met: {fates:?}"
    );
}
