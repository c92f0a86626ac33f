//! Each session's lanes and state, and replacing them without a gap.

use foldhash::HashMap;
use pipeline_spec::{
    self as spec, Check, CounterId, MeterId, RemoteTunnel, Rss, Session, SessionId, SubscriberId,
    TunnelFormat,
};
use smallvec::SmallVec;

use super::Press;
use super::cells::{Cell, Cells};
use super::compile::{Compiler, Shapes, State, Supplies};
use super::keys::{Entrance, Keys, keys_of};
use super::owners::Owners;
use super::paths::Paths;
use super::reclaim::{EndMarker, Spare};
use crate::tables::View;
use crate::tables::directory::{Door, Lane};
use crate::tables::lane::{COUNTER_WORDS, Status};
use crate::tables::path::PathId;
use crate::tables::program::{Action, Program};

#[derive(Default)]
pub(super) struct Sessions {
    records: HashMap<SessionId, Record>,
    /// The meters that a subscriber's sessions share, with how many do.
    shared_meters: HashMap<(SubscriberId, u32), (Cell, u32)>,
    shapes: Shapes,
    last_spell: u32,
    pub owners: Owners,
    pub cells: Cells,
    pub keys: Keys,
}

#[derive(Default)]
struct Record {
    subscriber: SubscriberId,
    lanes: SmallVec<[u32; 4]>,
    state: Box<[(State, Cell)]>,
}

type Entrances<'s> = SmallVec<[(Entrance, SmallVec<[&'s spec::Rule; 4]>); 4]>;

impl Sessions {
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn lines(&self) -> usize {
        self.cells.lines()
    }

    pub fn contains(&self, id: SessionId) -> bool {
        self.records.contains_key(&id)
    }

    pub fn counter(&self, id: SessionId, counter: CounterId) -> Option<Cell> {
        find(&self.records.get(&id)?.state, State::Counter(counter))
    }

    pub fn lanes<'v>(&self, view: View<'v>, id: SessionId) -> impl Iterator<Item = Lane<'v>> {
        self.records
            .get(&id)
            .into_iter()
            .flat_map(|record| &record.lanes)
            .filter_map(move |&line| view.lane(line))
    }

    /// Call it before the session changes.
    pub fn mark_end(
        &self,
        press: &mut Press<'_>,
        paths: &mut Paths,
        id: SessionId,
        tunnel: &RemoteTunnel,
    ) {
        let TunnelFormat::Gtpu { teid, .. } = tunnel.format else {
            return;
        };
        let record = self.records.get(&id);
        let marker = EndMarker {
            owner: record
                .and_then(|record| self.owners.get(record.subscriber))
                .map_or(0, usize::from),
            lanes: record
                .map(|record| record.lanes.clone())
                .unwrap_or_default(),
            path: paths.acquire(press, tunnel),
            teid: teid.0,
        };
        press.reclaim.end_markers.push(marker);
    }

    pub fn apply(
        &mut self,
        press: &mut Press<'_>,
        paths: &mut Paths,
        changes: &[(SessionId, Option<&Session>)],
    ) {
        let mut swaps = Vec::with_capacity(2 * changes.len());
        for &(id, session) in changes {
            let old = self.records.remove(&id);
            let replaced = old.as_ref().map(|old| old.subscriber);
            let old = old.unwrap_or_default();
            let new =
                session.map(|session| self.build(press, paths, id, session, &old, &mut swaps));
            let kept = new.as_ref().map_or(&[][..], |new| &new.lanes);
            swaps.extend(
                old.lanes
                    .iter()
                    .filter(|line| !kept.contains(line))
                    .map(|&line| (line, None)),
            );
            self.give_up(press, id, &old, new.as_ref());
            if let Some(subscriber) = replaced {
                self.owners.release(subscriber);
            }
            self.records.extend(new.map(|new| (id, new)));
        }
        // Lanes that open go first and those that close go last, so that a tunnel or prefix that
        // moves between them is always in one.
        let (view, lines) = (press.view(), &press.shared.tables.directory.lines);
        swaps.sort_by_cached_key(|(line, program)| (program.is_none(), view.lane(*line).is_some()));
        for (line, program) in swaps {
            if let Some(old) = view.lane(line) {
                retire(press, old, program.as_ref());
            }
            lines.make(line).program.store(program, press.retired);
        }
    }

    fn build(
        &mut self,
        press: &mut Press<'_>,
        paths: &mut Paths,
        id: SessionId,
        session: &Session,
        old: &Record,
        swaps: &mut Vec<(u32, Option<Program>)>,
    ) -> Record {
        let (view, tables) = (press.view(), &*press.shared.tables);
        let entrances = entrances(view, session);
        let owner = self.owners.acquire(Rss::new(tables.workers), session);
        // An entrance keeps its lane. A new one takes a lane that the session no longer needs,
        // where the state that it inherits is likely to be.
        let mut spare: SmallVec<[Lane<'_>; 4]> = old
            .lanes
            .iter()
            .filter_map(|&line| view.lane(line))
            .collect();
        let mut claim = |fits: &dyn Fn(Entrance) -> bool| {
            let position = spare
                .iter()
                .position(|lane| fits(Entrance::of_program(lane.program)))?;
            Some(spare.remove(position))
        };
        let mut lanes: SmallVec<[_; 4]> = entrances
            .iter()
            .map(|(entrance, _)| claim(&|old| old == *entrance))
            .collect();
        for (lane, (entrance, _)) in lanes.iter_mut().zip(&entrances) {
            *lane = lane.or_else(|| claim(&|old| old.door == entrance.door));
        }
        let mut record = Record {
            subscriber: session.subscriber,
            ..Record::default()
        };
        let mut state = Vec::new();
        for (before, (entrance, rules)) in lanes.into_iter().zip(entrances) {
            let line = before.map_or_else(
                || self.cells.take_lane(&tables.directory.lines),
                |lane| lane.position,
            );
            let (cells, shared_meters, subscriber) =
                (&mut self.cells, &mut self.shared_meters, session.subscriber);
            let mut supplies = SessionSupplies {
                press,
                paths,
                cells,
                shared_meters,
                subscriber,
                old,
                state: &mut state,
            };
            let mut program = Compiler::new(tables, &mut supplies, line).program(
                &mut self.shapes,
                id,
                session,
                owner,
                entrance,
                &rules,
            );
            program.idle_spell = self.idle_spell(before.map(|lane| lane.program), &program);
            let known = before
                .map(|lane| keys_of(view, line, lane.program))
                .unwrap_or_default();
            let keys = keys_of(view, line, &program);
            keys.iter()
                .filter(|key| !known.contains(key))
                .for_each(|&key| self.keys.set(press, key, true));
            record.lanes.push(line);
            swaps.push((line, Some(program)));
        }
        Record {
            state: state.into(),
            ..record
        }
    }

    fn idle_spell(&mut self, old: Option<&Program>, new: &Program) -> u32 {
        fn buffering(program: &Program) -> impl Iterator<Item = (spec::RuleId, &Action)> {
            let rules = program
                .shape
                .rules
                .iter()
                .filter(|rule| matches!(rule.action, Action::Buffer { .. }));
            rules.map(|rule| (rule.id, &rule.action))
        }
        let goes_on = |old: &&Program| {
            buffering(old).eq(buffering(new))
                && old.shape.owner == new.shape.owner
                && !new.shape.drops_held
        };
        match old.filter(goes_on) {
            Some(old) => old.idle_spell,
            None if buffering(new).next().is_none() => 0,
            None => {
                self.last_spell = self.last_spell % Status::MAX_SPELL + 1;
                self.last_spell
            }
        }
    }

    /// Lets go of the state that `old` had and `new` has not.
    fn give_up(
        &mut self,
        press: &mut Press<'_>,
        id: SessionId,
        old: &Record,
        new: Option<&Record>,
    ) {
        for &(state, cell) in &old.state {
            if new.is_some_and(|new| find(&new.state, state) == Some(cell)) {
                continue;
            }
            match state {
                State::Meter(MeterId::Subscriber(meter)) => {
                    let key = (old.subscriber, meter);
                    let Some((_, users)) = self.shared_meters.get_mut(&key) else {
                        continue;
                    };
                    *users -= 1;
                    if *users > 0 {
                        continue;
                    }
                    self.shared_meters.remove(&key);
                }
                State::Counter(counter) => _ = press.reclaim.counters.insert((id, counter), cell),
                State::Meter(MeterId::Session(_)) | State::Sequence(_) => {}
            }
            press.reclaim.spare.push(Spare::Cell(cell));
        }
    }
}

fn find(state: &[(State, Cell)], wanted: State) -> Option<Cell> {
    state
        .iter()
        .find(|entry| entry.0 == wanted)
        .map(|entry| entry.1)
}

fn entrances<'s>(view: View<'_>, session: &'s Session) -> Entrances<'s> {
    let mut entrances = Entrances::new();
    for rule in &session.rules {
        let Some(entrance) = Entrance::of(view.tables, session.instance, rule.ingress) else {
            continue;
        };
        match entrances.iter_mut().find(|known| known.0 == entrance) {
            Some((_, rules)) => rules.push(rule),
            None => entrances.push((entrance, [rule].into_iter().collect())),
        }
    }
    // The index is also the record of who has which prefix, so prefixes need a lane even
    // without rules.
    let home = Door::plain(session.instance, Check::Nothing).usual(view.tables.role);
    if !session.prefixes.is_empty()
        && !entrances
            .iter()
            .any(|known| [home, home.opposite()].contains(&known.0.door))
    {
        entrances.push((Entrance::plain(home), SmallVec::new()));
    }
    entrances
}

/// Notes what is left to do once no worker uses the lane's present program.
fn retire(press: &mut Press<'_>, old: Lane<'_>, new: Option<&Program>) {
    let view = press.view();
    let kept = new
        .map(|new| keys_of(view, old.position, new))
        .unwrap_or_default();
    let reclaim = &mut *press.reclaim;
    reclaim.keys.extend(
        keys_of(view, old.position, old.program)
            .into_iter()
            .filter(|key| !kept.contains(key)),
    );
    reclaim
        .spare
        .extend(old.program.tunnels().map(|(.., path)| Spare::Path(path)));
    if old.program.idle_spell != 0 && new.is_none_or(|new| new.idle_spell != old.program.idle_spell)
    {
        reclaim
            .woken
            .push((old.program.shape.owner.into(), old.position));
    }
    if new.is_none() {
        reclaim.spare.push(Spare::Lane(old.position));
    }
}

struct SessionSupplies<'s, 'p> {
    press: &'s mut Press<'p>,
    paths: &'s mut Paths,
    cells: &'s mut Cells,
    shared_meters: &'s mut HashMap<(SubscriberId, u32), (Cell, u32)>,
    subscriber: SubscriberId,
    old: &'s Record,
    state: &'s mut Vec<(State, Cell)>,
}

impl Supplies for SessionSupplies<'_, '_> {
    fn cell(&mut self, state: State, line: u32) -> Cell {
        if let Some(cell) = find(self.state, state) {
            return cell;
        }
        let mut take = || {
            let near = [line]
                .into_iter()
                .chain(self.state.iter().rev().take(4).map(|entry| entry.1.line()));
            let words = if matches!(state, State::Counter(_)) {
                COUNTER_WORDS
            } else {
                1
            };
            self.cells
                .take(&self.press.shared.tables.directory.lines, near, words)
        };
        let cell = match (state, find(&self.old.state, state)) {
            (State::Meter(MeterId::Subscriber(meter)), old)
                if old.is_none() || self.old.subscriber != self.subscriber =>
            {
                let (cell, users) = self
                    .shared_meters
                    .entry((self.subscriber, meter))
                    .or_insert_with(|| (take(), 0));
                *users += 1;
                *cell
            }
            (_, old) => old.unwrap_or_else(take),
        };
        self.state.push((state, cell));
        cell
    }

    fn path(&mut self, tunnel: &RemoteTunnel) -> PathId {
        self.paths.acquire(self.press, tunnel)
    }
}
