//! From the hashes of a burst to its lines, for usual packets and all others.

use super::{Fate, Glance, rarely};
use crate::BURST;
use crate::tables::directory::IndexValue;
use crate::tables::state::SessionState;
use crate::tables::{View, prefetch};

/// How many packets before its turn a record is fetched again. A line is twice as far ahead.
const AHEAD: usize = 8;

/// Only a session's owner touches its line, and `own` is this worker.
#[inline(never)]
pub(in crate::worker) fn fetch_lanes<'a>(
    view: &View<'a>,
    own: usize,
    glances: &mut [Glance],
    lines: &mut [Option<&'a SessionState>; BURST],
) {
    let arena = &view.tables.directory.lines;
    for (glance, place) in glances.iter_mut().zip(lines.iter_mut()) {
        let index = view.index_of(glance.ingress);
        let Some(value) = glance
            .hash
            .and_then(|hash| index.first(hash))
            .map(IndexValue)
        else {
            rarely();
            continue;
        };
        if value.owner() != own {
            glance.fate = Fate::Away(value.owner() as u8);
        } else if let Some(line) = arena.get(value.line()) {
            (glance.position, *place) = (value.line(), Some(line));
            prefetch(line);
        }
    }
    for line in lines[..glances.len()].iter().flatten() {
        fetch_program(view, line);
    }
}

/// Fetches again for the packets that follow the one `at`, which is being served. Some processors
/// drop most prefetches that come as close together as those of [`fetch_lanes`].
#[inline(always)]
pub(super) fn fetch_ahead(view: &View<'_>, lines: &[Option<&SessionState>], at: usize) {
    if let Some(&Some(line)) = lines.get(at + 2 * AHEAD) {
        prefetch(line);
    }
    if let Some(Some(line)) = lines.get(at + AHEAD) {
        fetch_program(view, line);
    }
}

#[inline(always)]
fn fetch_program(view: &View<'_>, line: &SessionState) {
    if let Some(record) = line.record.load(view.guard) {
        prefetch(record);
    }
}
