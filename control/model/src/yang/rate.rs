//! Rates that are written with a unit, such as `100M` or `2.5 Gbit/s`.

use super::schema::{Field, Type};

/// Whether a leaf holds a rate. The drafts give rates no type of their own, but name them alike.
pub fn is_rate(field: &Field) -> bool {
    let words = ["mbr", "ambr", "gbr", "agg", "rate", "bandwidth"];
    field.kind == Type::U64 && field.name.split('-').any(|word| words.contains(&word))
}

/// In bit/s. `None` unless that is a whole number. A capital B would mean bytes.
pub fn parse(text: &str) -> Option<u64> {
    let end = text.find(|letter: char| !letter.is_ascii_digit() && letter != '.')?;
    let (number, unit) = (&text[..end], text[end..].trim());
    let suffixes = ["bit/s", "bits/s", "bit", "bps", "b/s", "b"];
    let prefix = suffixes.iter().find_map(|suffix| unit.strip_suffix(suffix));
    let mut prefixes = ["", "k", "m", "g", "t"].into_iter();
    let power = prefixes.position(|known| known.eq_ignore_ascii_case(prefix.unwrap_or(unit)))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let zeros = (3 * power).checked_sub(fraction.len())?;
    let digits: u64 = format!("{whole}{fraction}").parse().ok()?;
    digits.checked_mul(10u64.pow(zeros as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_exact_or_refused() {
        assert_eq!(parse("100M"), Some(100_000_000));
        assert_eq!(parse("2.3 Gbit/s"), Some(2_300_000_000));
        assert_eq!(parse("64kbps"), Some(64_000));
        for bad in [
            "M",
            "10MB",
            "10Mi",
            "1,5M",
            "1.2.3M",
            "0.0001k",
            "99999999T",
        ] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
