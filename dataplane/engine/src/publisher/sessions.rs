//! Each session's entries and state, and replacing them without a gap.

use foldhash::HashMap;
use pipeline_spec::{
    self as spec, Check, CounterId, MeterId, RemoteTunnel, Rss, Session, SessionId, SubscriberId,
    TunnelFormat,
};
use smallvec::SmallVec;

use super::Publication;
use super::cells::{Cell, Cells};
use super::compile::{Allocator, Compiler, RuleSets, State};
use super::keys::{Keys, SessionKey, keys_of};
use super::owners::Owners;
use super::paths::Paths;
use super::reclaim::{EndMarker, Released};
use crate::tables::View;
use crate::tables::directory::{IngressKey, SessionRef};
use crate::tables::path::PathId;
use crate::tables::record::SessionRecord;
use crate::tables::rule::Action;
use crate::tables::state::{COUNTER_WORDS, Status};

#[derive(Default)]
pub(super) struct Sessions {
    installed: HashMap<SessionId, Installed>,
    /// The meters that a subscriber's sessions share, each with the number of sessions that use it.
    shared_meters: HashMap<(SubscriberId, u32), (Cell, u32)>,
    rule_sets: RuleSets,
    last_idle_period: u32,
    pub owners: Owners,
    pub cells: Cells,
    pub keys: Keys,
}

#[derive(Default)]
struct Installed {
    subscriber: SubscriberId,
    entries: SmallVec<[u32; 4]>,
    state: Box<[(State, Cell)]>,
}

type Groups<'s> = SmallVec<[(SessionKey, SmallVec<[&'s spec::Rule; 4]>); 4]>;

impl Sessions {
    pub fn len(&self) -> usize {
        self.installed.len()
    }

    pub fn lines(&self) -> usize {
        self.cells.lines()
    }

    pub fn contains(&self, id: SessionId) -> bool {
        self.installed.contains_key(&id)
    }

    pub fn counter(&self, id: SessionId, counter: CounterId) -> Option<Cell> {
        find(&self.installed.get(&id)?.state, State::Counter(counter))
    }

    pub fn entries<'v>(
        &self,
        view: View<'v>,
        id: SessionId,
    ) -> impl Iterator<Item = SessionRef<'v>> {
        self.installed
            .get(&id)
            .into_iter()
            .flat_map(|installed| &installed.entries)
            .filter_map(move |&line| view.entry(line))
    }

    /// Call it before the session changes.
    pub fn mark_end(
        &self,
        publication: &mut Publication<'_>,
        paths: &mut Paths,
        id: SessionId,
        tunnel: &RemoteTunnel,
    ) {
        let TunnelFormat::Gtpu { teid, .. } = tunnel.format else {
            return;
        };
        let installed = self.installed.get(&id);
        let marker = EndMarker {
            owner: installed
                .and_then(|installed| self.owners.get(installed.subscriber))
                .map_or(0, usize::from),
            entries: installed
                .map(|installed| installed.entries.clone())
                .unwrap_or_default(),
            path: paths.acquire(publication, tunnel),
            teid: teid.0,
        };
        publication.reclaim.end_markers.push(marker);
    }

    pub fn apply(
        &mut self,
        publication: &mut Publication<'_>,
        paths: &mut Paths,
        changes: &[(SessionId, Option<&Session>)],
    ) {
        let (mut swaps, mut replaced) = (Vec::with_capacity(2 * changes.len()), Vec::new());

        for &(id, session) in changes {
            let old = self.installed.remove(&id);
            let (existed, old) = (old.is_some(), old.unwrap_or_default());

            let new = session
                .map(|session| self.build(publication, paths, id, session, &old, &mut swaps));
            let kept = new.as_ref().map_or(&[][..], |new| &new.entries);
            swaps.extend(
                old.entries
                    .iter()
                    .filter(|line| !kept.contains(line))
                    .map(|&line| (line, None)),
            );
            if existed {
                let mut lost = old.state.into_vec();
                let kept = new.as_ref().map_or(&[][..], |new| &new.state);
                lost.retain(|entry| !kept.contains(entry));
                replaced.push((id, old.subscriber, lost));
            }
            self.installed.extend(new.map(|new| (id, new)));
        }
        // A subscriber keeps its owner and its meters if one commit passes them between sessions.
        for (id, subscriber, lost) in replaced {
            self.give_up(publication, id, subscriber, &lost);
            self.owners.release(subscriber);
        }

        // Entries that open go first and those that close go last, so that a tunnel or prefix that
        // moves between them is always in one.
        let (view, lines) = (
            publication.view(),
            &publication.shared.tables.directory.lines,
        );
        swaps.sort_by_cached_key(|(line, record)| (record.is_none(), view.entry(*line).is_some()));
        for (line, record) in swaps {
            if let Some(old) = view.entry(line) {
                retire(publication, old, record.as_ref());
            }
            lines.make(line).record.store(record, publication.retired);
        }
    }

    fn build(
        &mut self,
        publication: &mut Publication<'_>,
        paths: &mut Paths,
        id: SessionId,
        session: &Session,
        old: &Installed,
        swaps: &mut Vec<(u32, Option<SessionRecord>)>,
    ) -> Installed {
        let (view, tables) = (publication.view(), &*publication.shared.tables);
        let session_keys = session_keys(view, session);
        let owner = self.owners.acquire(Rss::new(tables.workers), session);
        // A key keeps its entry. A new key takes an entry that the session no longer needs,
        // where the state that it inherits is likely to be.
        let mut spare: SmallVec<[SessionRef<'_>; 4]> = old
            .entries
            .iter()
            .filter_map(|&line| view.entry(line))
            .collect();
        let mut claim = |fits: &dyn Fn(SessionKey) -> bool| {
            let position = spare
                .iter()
                .position(|entry| fits(SessionKey::of_record(entry.record)))?;
            Some(spare.remove(position))
        };
        let mut entries: SmallVec<[_; 4]> = session_keys
            .iter()
            .map(|(key, _)| claim(&|old| old == *key))
            .collect();
        for (entry, (key, _)) in entries.iter_mut().zip(&session_keys) {
            *entry = entry.or_else(|| claim(&|old| old.ingress == key.ingress));
        }
        let mut installed = Installed {
            subscriber: session.subscriber,
            ..Installed::default()
        };
        let mut state = Vec::new();
        for (before, (key, rules)) in entries.into_iter().zip(session_keys) {
            let line = before.map_or_else(
                || self.cells.take_entry(&tables.directory.lines),
                |entry| entry.position,
            );
            let (cells, shared_meters, subscriber) =
                (&mut self.cells, &mut self.shared_meters, session.subscriber);
            let mut allocator = SessionAllocator {
                publication,
                paths,
                cells,
                shared_meters,
                subscriber,
                old,
                state: &mut state,
            };
            let mut record = Compiler::new(tables, &mut allocator, line, session).record(
                &mut self.rule_sets,
                id,
                owner,
                key,
                &rules,
            );
            record.idle_period = self.idle_period(before.map(|entry| entry.record), &record);
            let known = before
                .map(|entry| keys_of(view, line, entry.record))
                .unwrap_or_default();
            let keys = keys_of(view, line, &record);
            keys.iter()
                .filter(|key| !known.contains(key))
                .for_each(|&key| self.keys.set(publication, key, true));
            installed.entries.push(line);
            swaps.push((line, Some(record)));
        }
        Installed {
            state: state.into(),
            ..installed
        }
    }

    fn idle_period(&mut self, old: Option<&SessionRecord>, new: &SessionRecord) -> u32 {
        fn buffering(record: &SessionRecord) -> impl Iterator<Item = (spec::RuleId, &Action)> {
            let rules = record
                .rule_set
                .rules
                .iter()
                .filter(|rule| matches!(rule.action, Action::Buffer { .. }));
            rules.map(|rule| (rule.id, &rule.action))
        }
        let goes_on = |old: &&SessionRecord| {
            buffering(old).eq(buffering(new))
                && old.rule_set.owner == new.rule_set.owner
                && !new.rule_set.drops_held
        };
        match old.filter(goes_on) {
            Some(old) => old.idle_period,
            None if buffering(new).next().is_none() => 0,
            None => {
                self.last_idle_period = self.last_idle_period % Status::MAX_IDLE_PERIOD + 1;
                self.last_idle_period
            }
        }
    }

    /// Lets go of the state that a session no longer has.
    fn give_up(
        &mut self,
        publication: &mut Publication<'_>,
        id: SessionId,
        subscriber: SubscriberId,
        lost: &[(State, Cell)],
    ) {
        for &(state, cell) in lost {
            match state {
                State::Meter(MeterId::Subscriber(meter)) => {
                    let key = (subscriber, meter);
                    let Some((_, users)) = self.shared_meters.get_mut(&key) else {
                        continue;
                    };
                    *users -= 1;
                    if *users > 0 {
                        continue;
                    }
                    self.shared_meters.remove(&key);
                }
                State::Counter(counter) => {
                    _ = publication.reclaim.counters.insert((id, counter), cell)
                }
                State::Meter(MeterId::Session(_)) | State::Sequence(_) => {}
            }
            publication.reclaim.spare.push(Released::Cell(cell));
        }
    }
}

fn find(state: &[(State, Cell)], wanted: State) -> Option<Cell> {
    state
        .iter()
        .find(|entry| entry.0 == wanted)
        .map(|entry| entry.1)
}

fn session_keys<'s>(view: View<'_>, session: &'s Session) -> Groups<'s> {
    let mut session_keys = Groups::new();
    for rule in &session.rules {
        let Some(key) = SessionKey::of(view.tables, session.instance, rule.ingress) else {
            continue;
        };
        match session_keys.iter_mut().find(|known| known.0 == key) {
            Some((_, rules)) => rules.push(rule),
            None => session_keys.push((key, [rule].into_iter().collect())),
        }
    }
    // The index is also the record of who has which prefix, so prefixes need an entry even
    // without rules.
    let home = IngressKey::plain(session.instance, Check::Nothing).facing_ue(view.tables.role);
    if !session.prefixes.is_empty()
        && !session_keys
            .iter()
            .any(|known| [home, home.opposite()].contains(&known.0.ingress))
    {
        session_keys.push((SessionKey::plain(home), SmallVec::new()));
    }
    session_keys
}

/// Notes what is left to do once no worker uses the entry's present record.
fn retire(publication: &mut Publication<'_>, old: SessionRef<'_>, new: Option<&SessionRecord>) {
    let view = publication.view();
    let kept = new
        .map(|new| keys_of(view, old.position, new))
        .unwrap_or_default();
    let reclaim = &mut *publication.reclaim;
    reclaim.keys.extend(
        keys_of(view, old.position, old.record)
            .into_iter()
            .filter(|key| !kept.contains(key)),
    );
    reclaim
        .spare
        .extend(old.record.tunnels().map(|(.., path)| Released::Path(path)));
    if old.record.idle_period != 0
        && new.is_none_or(|new| new.idle_period != old.record.idle_period)
    {
        reclaim
            .woken
            .push((old.record.rule_set.owner.into(), old.position));
    }
    if new.is_none() {
        reclaim.spare.push(Released::Entry(old.position));
    }
}

struct SessionAllocator<'s, 'p> {
    publication: &'s mut Publication<'p>,
    paths: &'s mut Paths,
    cells: &'s mut Cells,
    shared_meters: &'s mut HashMap<(SubscriberId, u32), (Cell, u32)>,
    subscriber: SubscriberId,
    old: &'s Installed,
    state: &'s mut Vec<(State, Cell)>,
}

impl Allocator for SessionAllocator<'_, '_> {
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
                .take(&self.publication.shared.tables.directory.lines, near, words)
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
        self.paths.acquire(self.publication, tunnel)
    }
}
