//! The promise in rates alone: it knows no packets, tags or buckets.

use pipeline_spec::{BitRate, Slice};

#[derive(Default)]
struct Claim {
    guarantee: f64,
    /// Its load, or its PIR if that is less.
    wants: f64,
}

/// No guarantee counts as a hundredth of the least one, and all such as 0.5% of the sum at most.
fn weights(claims: &[Claim]) -> Vec<f64> {
    let all = claims.iter().map(|claim| claim.guarantee);
    let (given, none): (Vec<f64>, Vec<f64>) = all.clone().partition(|&cir| cir > 0.0);
    let most = 0.005 * given.iter().sum::<f64>() / none.len() as f64;
    let small = given.iter().fold(most, |small, cir| small.min(0.01 * cir));
    let small = if given.is_empty() { 1.0 } else { small };
    all.map(|cir| if cir > 0.0 { cir } else { small }).collect()
}

/// Pours `left` into the claims in proportion to their guarantees, until each is full.
fn pour(mut left: f64, claims: &[Claim]) -> Vec<f64> {
    let weights = weights(claims);
    let mut got = vec![0.0; claims.len()];
    loop {
        let thirsty: Vec<_> = (0..claims.len())
            .filter(|&at| claims[at].wants - got[at] > 1e-3)
            .collect();
        if thirsty.is_empty() || left < 1e-3 {
            return got;
        }
        let total: f64 = thirsty.iter().map(|&at| weights[at]).sum();
        let level = (thirsty.iter())
            .map(|&at| (claims[at].wants - got[at]) / weights[at])
            .fold(left / total, f64::min);
        for at in thirsty {
            got[at] += level * weights[at];
        }
        left -= level * total;
    }
}

fn claim(cir: BitRate, pir: Option<BitRate>, load: f64) -> Claim {
    Claim {
        guarantee: cir.0 as f64,
        wants: pir.map_or(load, |pir| load.min(pir.0 as f64)),
    }
}

/// The rate of each class of each slice, given the load on each.
pub fn rates(speed: f64, slices: &[Slice], loads: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let of_classes = |(slice, loads): (&Slice, &Vec<f64>)| -> Vec<Claim> {
        (slice.classes.iter().zip(loads))
            .map(|(class, &load)| claim(class.cir, class.pir, load))
            .collect()
    };
    let classes: Vec<_> = slices.iter().zip(loads).map(of_classes).collect();
    let of_slice = |(slice, classes): (&Slice, &Vec<Claim>)| {
        claim(slice.cir, slice.pir, classes.iter().map(|c| c.wants).sum())
    };
    let claims: Vec<_> = slices.iter().zip(&classes).map(of_slice).collect();
    let within = |((slice, mut classes), share): ((&Slice, Vec<Claim>), f64)| {
        let high = slice.classes.iter().position(|class| class.strict_high);
        let first = high.map_or(0.0, |at| std::mem::take(&mut classes[at]).wants.min(share));
        // The class for the rest, which has no load.
        classes.push(Claim::default());
        let mut rates = pour(share - first, &classes);
        rates.pop();
        if let Some(at) = high {
            rates[at] = first;
        }
        rates
    };
    let shares = pour(speed, &claims);
    (slices.iter().zip(classes).zip(shares))
        .map(within)
        .collect()
}
