//! What is left to do after a commit, once workers have moved on.

use std::collections::VecDeque;

use foldhash::HashMap;
use pipeline_spec::{CounterId, SessionId};
use smallvec::SmallVec;

use super::Press;
use super::cells::Cell;
use super::keys::Key;
use super::paths::Paths;
use super::sessions::Sessions;
use crate::notices::Notice;
use crate::tables::lane::Fed;
use crate::tables::path::PathId;

#[derive(Default)]
pub(super) struct Reclaim {
    /// Index entries that lead to nothing now.
    pub keys: Vec<Key>,
    /// Lanes that may hold packets and have stopped buffering, each with the worker that has them.
    pub woken: Vec<(usize, u32)>,
    pub end_markers: Vec<EndMarker>,
    pub spare: Vec<Spare>,
    /// Counters that are gone, but can still be read.
    pub counters: HashMap<(SessionId, CounterId), Cell>,
    is_settled: bool,
    /// Free for reuse once each worker has read its notices up to the mark.
    waiting: VecDeque<(SmallVec<[u64; 4]>, Vec<Spare>)>,
}

pub(super) struct EndMarker {
    pub owner: usize,
    pub lanes: SmallVec<[u32; 4]>,
    pub path: PathId,
    pub teid: u32,
}

pub(super) enum Spare {
    Lane(u32),
    Cell(Cell),
    Path(PathId),
}

impl Reclaim {
    pub fn counter(&self, session: SessionId, counter: CounterId) -> Option<Cell> {
        self.counters.get(&(session, counter)).copied()
    }
}

/// No worker still uses a record that a commit has replaced.
pub(super) fn after_grace(press: &mut Press<'_>, sessions: &mut Sessions) {
    for key in std::mem::take(&mut press.reclaim.keys) {
        sessions.keys.set(press, key, false);
    }
    let (outboxes, reclaim) = (&press.shared.outboxes, &mut *press.reclaim);
    let status = |line| press.shared.tables.directory.lines.make(line).status();
    for EndMarker {
        owner,
        lanes,
        path,
        teid,
    } in reclaim.end_markers.drain(..)
    {
        let fed = lanes
            .into_iter()
            .map(|line| status(line).fed())
            .fold(Fed::None, Fed::and);
        outboxes[owner]
            .lock()
            .post(Notice::EndMarker { path, teid, fed });
        reclaim.spare.push(Spare::Path(path));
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
pub(super) fn reuse(press: &mut Press<'_>, sessions: &mut Sessions, paths: &mut Paths) {
    if std::mem::take(&mut press.reclaim.is_settled) && !press.reclaim.counters.is_empty() {
        press.reclaim.counters = HashMap::default();
    }
    let outboxes = &press.shared.outboxes;
    let is_read = |marks: &[u64]| {
        outboxes
            .iter()
            .zip(marks)
            .all(|(outbox, &mark)| outbox.lock().has_passed(mark))
    };
    while press
        .reclaim
        .waiting
        .front()
        .is_some_and(|(marks, _)| is_read(marks))
    {
        for spare in press
            .reclaim
            .waiting
            .pop_front()
            .into_iter()
            .flat_map(|batch| batch.1)
        {
            match spare {
                Spare::Lane(line) => sessions.cells.free_lane(line),
                Spare::Cell(cell) => sessions.cells.free(cell),
                Spare::Path(path) => paths.release(press, path),
            }
        }
    }
}
