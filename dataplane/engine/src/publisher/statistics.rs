//! Adding up the threads' counts.

use pipeline_spec::{
    Consumed, DropReason, Fill, Generated, Load, PortStatistics, Statistics, TableId, Volume,
    WorkerLoad, limits,
};

use crate::counts::Counts;
use crate::shared::Shared;
use crate::tables::View;
use crate::tally::{Tally, VolumeTally};

fn total<'a>(parts: impl Iterator<Item = &'a VolumeTally>) -> Volume {
    let mut total = Volume::default();
    parts.for_each(|part| total += part.get());
    total
}

pub(super) fn node(shared: &Shared, sessions: usize) -> Statistics {
    let threads = || shared.counts.iter();
    let sum = |tally: &dyn Fn(&Counts) -> &Tally| threads().map(|counts| tally(counts).get()).sum();
    let ports = shared
        .tables
        .links
        .ports
        .iter()
        .enumerate()
        .map(|(at, port)| PortStatistics {
            up: port.is_up(),
            received: total(threads().map(|counts| &counts.received[at])),
            sent: total(threads().map(|counts| &counts.sent[at])),
            ..PortStatistics::default()
        });
    Statistics {
        ports: ports.collect(),
        drops: DropReason::ALL
            .iter()
            .map(|&kind| (kind, sum(&|counts| &counts.drops[kind as usize])))
            .collect(),
        consumed: Consumed::ALL
            .iter()
            .map(|&kind| (kind, sum(&|counts| &counts.consumed[kind as usize])))
            .collect(),
        generated: Generated::ALL
            .iter()
            .map(|&kind| (kind, sum(&|counts| &counts.generated[kind as usize])))
            .collect(),
        sessions,
        handed_off: sum(&|counts| &counts.handed_off),
        events_lost: shared.events_lost.get(),
    }
}

pub(super) fn load(shared: &Shared, sessions: usize, paths: usize) -> Load {
    let workers = shared.counts[..shared.outboxes.len()].iter();
    let workers = workers.map(|counts| WorkerLoad {
        received: total(counts.received.iter()).packets,
        handed_off: counts.handed_off.get(),
        ..WorkerLoad::default()
    });
    let most_sessions = shared.tables.settings.max_sessions;
    let neighbors = shared.neighbors.lock().statuses().len();
    Load {
        workers: workers.collect(),
        tables: vec![
            Fill::new("sessions", sessions, most_sessions),
            Fill::new("paths", paths, limits::PATHS),
            Fill::new("neighbors", neighbors, limits::NEIGHBORS),
        ],
        pools: Vec::new(),
    }
}

pub(super) fn table_counts(view: View<'_>, table: TableId) -> Vec<(u64, Volume)> {
    let rules = view
        .rule_table(table)
        .into_iter()
        .flat_map(|table| table.rules());
    rules
        .map(|rule| (rule.key, total(rule.counts.iter().map(|count| &**count))))
        .collect()
}
