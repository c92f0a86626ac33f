//! The control side of the tables: it checks changes, builds records and publishes them.
//!
//! A commit first does everything that can fail, then only what cannot. What it replaces is
//! retired in steps: records and index entries once every worker has passed a quiescent point,
//! and the numbers of lines and paths once every worker has also read its notices.

mod cells;
mod check;
mod claims;
mod compile;
mod keys;
mod network;
mod owners;
mod paths;
mod reclaim;
mod rule_tables;
mod sessions;
mod slices;
mod statistics;

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use pipeline_spec::{
    Change, ClassStatistics, CounterId, Event, EventWaker, InstanceId, Load, LocalTunnel,
    NeighborStatus, Node, Pipeline, Refusal, Route, Routing, Rss, SessionId, Slicing, Statistics,
    SubscriberId, TableId, Trace, TraceFilter, Usage, Volume,
};

pub use self::check::BadNode;
pub(crate) use self::check::check_node;
use self::claims::Commit;
use self::paths::Paths;
use self::reclaim::Reclaim;
use self::rule_tables::RuleTables;
use self::sessions::Sessions;
use self::slices::SlicePlanner;
use crate::budget::Budget;
use crate::publish::{Guard, Reader, Retired};
use crate::shared::Shared;
use crate::tables::View;

pub struct Publisher {
    shared: Arc<Shared>,
    reader: RefCell<Reader>,
    static_routes: Vec<Route>,
    sessions: Sessions,
    paths: Paths,
    rule_tables: RuleTables,
    slices: SlicePlanner,
    reclaim: Reclaim,
    retired: Retired,
}

/// What each part of the publisher needs to publish.
struct Publication<'a> {
    shared: &'a Shared,
    guard: &'a Guard<'a>,
    retired: &'a mut Retired,
    reclaim: &'a mut Reclaim,
}

impl<'a> Publication<'a> {
    /// The tables as they are now.
    fn view(&self) -> View<'a> {
        self.shared.tables.view(self.guard)
    }
}

impl Publisher {
    pub(crate) fn new(shared: Arc<Shared>, node: &Node, budget: &Budget) -> Result<Self, BadNode> {
        let mut retired = Retired::default();
        let network =
            network::build(&shared, &node.routes, &Routing::default()).map_err(BadNode)?;
        shared.tables.network.store(Some(network), &mut retired);
        let mut slices = SlicePlanner::new(&shared.tables, budget.queued);
        let (none, mut reader) = (Slicing::default(), Reader::new());
        let selectors = slices::check(&shared.tables, &none).map_err(BadNode)?;
        slices.publish(&shared, &reader.pin(), &mut retired, &none, selectors);
        Ok(Self {
            shared,
            reader: RefCell::new(reader),
            static_routes: node.routes.clone(),
            sessions: Sessions::default(),
            paths: Paths::default(),
            rule_tables: RuleTables::default(),
            slices,
            reclaim: Reclaim::default(),
            retired,
        })
    }

    fn read<T>(&self, read: impl FnOnce(View<'_>) -> T) -> T {
        let mut reader = self.reader.borrow_mut();
        read(self.shared.tables.view(&reader.pin()))
    }
}

impl Pipeline for Publisher {
    fn commit(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        let (shared, guard) = (&*self.shared, &self.reader.get_mut().pin());
        let publication = &mut Publication {
            shared,
            guard,
            retired: &mut self.retired,
            reclaim: &mut self.reclaim,
        };
        reclaim::reuse(publication, &mut self.sessions, &mut self.paths);
        let commit = Commit::check(
            publication,
            &changes,
            &self.static_routes,
            &self.sessions,
            &self.paths,
        )?;
        // Tables that sessions refer to are published before the sessions, and removed after them.
        for update in commit.tables {
            (self.rule_tables).put(publication, &mut self.paths, &self.sessions, update);
        }
        if let Some((routes, neighbors)) = commit.statics {
            self.static_routes = routes.to_vec();
            shared.neighbors.lock().set_statics(neighbors);
        }
        if let Some(network) = commit.network {
            shared
                .tables
                .network
                .store(Some(network), publication.retired);
            self.paths.reroute(publication, commit.rerouted.as_deref());
        }
        if let Some((slicing, selectors)) = commit.slicing {
            self.slices
                .publish(shared, guard, publication.retired, slicing, selectors);
        }
        for &(id, tunnel) in &commit.end_markers {
            self.sessions
                .mark_end(publication, &mut self.paths, id, tunnel);
        }
        self.sessions
            .apply(publication, &mut self.paths, &commit.sessions);
        self.rule_tables.follow(
            publication,
            &self.sessions,
            commit.sessions.iter().map(|change| change.0),
        );
        commit
            .removed_tables
            .into_iter()
            .for_each(|id| self.rule_tables.remove(publication, id));
        for (tunnel, message) in commit.injected {
            shared.inject(tunnel.address, message);
        }
        Ok(())
    }

    fn check(&mut self, changes: &[Change]) -> Result<f64, Refusal> {
        let publication = &Publication {
            shared: &self.shared,
            guard: &self.reader.get_mut().pin(),
            retired: &mut self.retired,
            reclaim: &mut self.reclaim,
        };
        let (routes, sessions) = (&self.static_routes, &self.sessions);
        Ok(Commit::check(publication, changes, routes, sessions, &self.paths)?.share_of_room)
    }

    fn settle(&mut self) {
        self.retired.synchronize();
        let guard = &self.reader.get_mut().pin();
        let publication = &mut Publication {
            shared: &self.shared,
            guard,
            retired: &mut self.retired,
            reclaim: &mut self.reclaim,
        };
        reclaim::after_grace(publication, &mut self.sessions);
    }

    fn tunnel_holder(&self, tunnel: &LocalTunnel) -> Option<SessionId> {
        self.read(|view| claims::tunnel_holder(view, tunnel))
    }

    fn prefix_holder(&self, instance: InstanceId, prefix: IpNet) -> Option<SessionId> {
        self.read(|view| claims::prefix_holder(view, instance, prefix))
    }

    fn rss(&self) -> Rss {
        Rss::new(self.shared.tables.workers)
    }

    fn owner(&self, subscriber: SubscriberId) -> Option<usize> {
        self.sessions.owners.get(subscriber).map(usize::from)
    }

    fn usage(&self, session: SessionId, counter: CounterId) -> Option<Usage> {
        let cell = self
            .sessions
            .counter(session, counter)
            .or_else(|| self.reclaim.counter(session, counter))?;
        Some(
            self.shared
                .tables
                .directory
                .lines
                .get(cell.line())?
                .usage(cell.word()),
        )
    }

    fn table_counts(&self, table: TableId) -> Vec<(u64, Volume)> {
        self.read(|view| statistics::table_counts(view, table))
    }

    fn statistics(&self) -> Statistics {
        statistics::node(&self.shared, self.sessions.len())
    }

    fn class_statistics(&self) -> Vec<ClassStatistics> {
        self.read(|view| self.slices.statistics(view))
    }

    fn load(&self) -> Load {
        statistics::load(&self.shared, self.sessions.len(), self.paths.len())
    }

    fn neighbors(&self) -> Vec<NeighborStatus> {
        self.shared.neighbors.lock().statuses()
    }

    fn next_event(&mut self) -> Option<Event> {
        self.shared.events.lock().pop_front()
    }

    fn wake_on_event(&mut self, waker: EventWaker) {
        self.shared.set_event_waker(waker);
    }

    fn set_passive(&mut self, is_passive: bool) {
        self.shared.tables.passive.store(is_passive, Relaxed);
    }

    fn set_trace(&mut self, filter: Option<TraceFilter>) {
        self.shared.tables.tracer.set(filter, &mut self.retired);
    }

    fn take_trace(&mut self) -> Trace {
        self.shared.tables.tracer.take()
    }
}
