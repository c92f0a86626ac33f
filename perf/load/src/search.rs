//! The throughput test of RFC 2544 §26.1: the highest rate at which no frame is lost.

/// The search ends when it knows the rate to within this share.
const RESOLUTION: f64 = 0.02;

/// Halves the range from `least` to `most`. `None` if even `least` loses frames.
pub fn highest_rate<E>(
    least: f64,
    most: f64,
    mut is_lossless: impl FnMut(f64) -> Result<bool, E>,
) -> Result<Option<f64>, E> {
    if is_lossless(most)? {
        return Ok(Some(most));
    }
    let (mut good, mut bad) = (None, most);
    while bad > good.unwrap_or(least) * (1.0 + RESOLUTION) {
        let rate = good.unwrap_or(least).midpoint(bad);
        match is_lossless(rate)? {
            true => good = Some(rate),
            false => bad = rate,
        }
    }
    match good {
        Some(_) => Ok(good),
        None => Ok(is_lossless(least)?.then_some(least)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(capacity: f64) -> Option<f64> {
        highest_rate(1e3, 1e7, |rate| Ok::<_, ()>(rate <= capacity)).unwrap()
    }

    #[test]
    fn it_finds_the_capacity_from_below() {
        for capacity in [1e3, 1234.0, 5e5, 9.99e6] {
            let share = found(capacity).unwrap() / capacity;
            assert!((0.98..=1.0).contains(&share), "{capacity}: {share}");
        }
        assert_eq!((found(999.0), found(2e7)), (None, Some(1e7)));
    }
}
