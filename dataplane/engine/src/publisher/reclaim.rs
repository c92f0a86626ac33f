//! What is left to do after a commit, once workers have moved on.

use std::collections::VecDeque;

use foldhash::HashMap;
use pipeline_spec::{CounterId, SessionId};
use smallvec::SmallVec;

use super::Publication;
use super::cells::Cell;
use super::keys::Key;
use super::paths::Paths;
use super::sessions::Sessions;
use crate::notices::Notice;
use crate::tables::path::PathId;
use crate::tables::state::QueuedIn;

#[derive(Default)]
pub(super) struct Reclaim {
    /// Index entries that lead to nothing now.
    pub keys: Vec<Key>,
    /// Entries that may hold packets and have stopped buffering, each with the worker that has them.
    pub woken: Vec<(usize, u32)>,
    pub end_markers: Vec<EndMarker>,
    pub spare: Vec<Released>,
    /// Counters that are gone, but can still be read.
    pub counters: HashMap<(SessionId, CounterId), Cell>,
    is_settled: bool,
    /// Positions that may be reused once each worker has read its notices up to the mark.
    waiting: VecDeque<(SmallVec<[u64; 4]>, Vec<Released>)>,
}

pub(super) struct EndMarker {
    pub owner: usize,
    pub entries: SmallVec<[u32; 4]>,
    pub path: PathId,
    pub teid: u32,
}

pub(super) enum Released {
    Entry(u32),
    Cell(Cell),
    Path(PathId),
}

impl Reclaim {
    pub fn counter(&self, session: SessionId, counter: CounterId) -> Option<Cell> {
        self.counters.get(&(session, counter)).copied()
    }
}

/// Finishes a commit. Call it when no worker still uses a record that the commit has replaced.
pub(super) fn after_grace(publication: &mut Publication<'_>, sessions: &mut Sessions) {
    for key in std::mem::take(&mut publication.reclaim.keys) {
        sessions.keys.set(publication, key, false);
    }
    let (outboxes, reclaim) = (&publication.shared.outboxes, &mut *publication.reclaim);
    let status = |line| {
        publication
            .shared
            .tables
            .directory
            .lines
            .make(line)
            .status()
    };
    for EndMarker {
        owner,
        entries,
        path,
        teid,
    } in reclaim.end_markers.drain(..)
    {
        let queued_in = entries
            .into_iter()
            .map(|line| status(line).queued_in())
            .fold(QueuedIn::None, QueuedIn::and);
        outboxes[owner].lock().post(Notice::EndMarker {
            path,
            teid,
            queued_in,
        });
        reclaim.spare.push(Released::Path(path));
    }
    for (owner, line) in reclaim.woken.drain(..) {
        if let Some(list) = status(line).list() {
            outboxes[owner].lock().post(Notice::Resume { list });
        }
    }
    if !reclaim.spare.is_empty() {
        let marks = outboxes
            .iter()
            .map(|outbox| outbox.lock().posted())
            .collect();
        reclaim
            .waiting
            .push_back((marks, std::mem::take(&mut reclaim.spare)));
    }
    reclaim.is_settled = true;
}

/// Makes what earlier commits gave up available to this one.
pub(super) fn reuse(publication: &mut Publication<'_>, sessions: &mut Sessions, paths: &mut Paths) {
    if std::mem::take(&mut publication.reclaim.is_settled)
        && !publication.reclaim.counters.is_empty()
    {
        publication.reclaim.counters = HashMap::default();
    }
    let outboxes = &publication.shared.outboxes;
    let is_read = |marks: &[u64]| {
        outboxes
            .iter()
            .zip(marks)
            .all(|(outbox, &mark)| outbox.lock().has_passed(mark))
    };
    while publication
        .reclaim
        .waiting
        .front()
        .is_some_and(|(marks, _)| is_read(marks))
    {
        for spare in publication
            .reclaim
            .waiting
            .pop_front()
            .into_iter()
            .flat_map(|batch| batch.1)
        {
            match spare {
                Released::Entry(line) => sessions.cells.free_entry(line),
                Released::Cell(cell) => sessions.cells.free(cell),
                Released::Path(path) => paths.release(publication, path),
            }
        }
    }
}
