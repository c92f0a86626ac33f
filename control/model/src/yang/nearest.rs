//! Guesses what a mistyped name was meant to be.

/// Longer than any name of the model or of the configuration. It bounds the cost of comparing.
const LONGEST: usize = 64;

/// The position of the name that is closest to `given`, if a slip of the hand explains the
/// difference. Case, and `_` for `-`, make none.
pub fn nearest<'a>(given: &str, names: impl IntoIterator<Item = &'a str>) -> Option<usize> {
    if given.len() > LONGEST {
        return None;
    }
    let plain = |name: &str| name.to_ascii_lowercase().replace('_', "-");
    let given = plain(given);
    let close = names
        .into_iter()
        .enumerate()
        .filter_map(|(position, name)| {
            let name = plain(name);
            let slips = strsim::osa_distance(&given, &name);
            let is_part = name.split('-').any(|word| word == given);
            (is_part || 3 * slips <= name.len().max(given.len())).then_some((slips, position))
        });
    close.min().map(|(_, position)| position)
}
