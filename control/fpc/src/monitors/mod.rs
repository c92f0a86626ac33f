//! Monitors (§4.3.3, §5.1.2): the table of them, and when each next has its turn.

mod events;
mod readings;
mod requests;
mod settings;
mod stored;
mod target;
mod tree;
mod turns;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use kedge_core::store::{Class, Slot};
use kedge_model::proto::{Monitor, MonitorNotify, MonitorReport, notification};
use kedge_model::{Id, Serial};
use pipeline_spec::Time;

pub use self::events::Orphans;
use self::settings::ReportMode;
pub use self::target::watched_context;
use self::target::{Subject, Target};
use self::turns::{Level, ReadingBudget};
use crate::notifications::Notifications;
use crate::record::Owner;

/// Counts monitors in the order of their registration.
type Number = u64;

struct Entry {
    owner: Owner,
    config: Monitor,
    target: Target,
    /// The target, if it is a context.
    context: Option<Serial>,
    mode: ReportMode,
    due: Option<Time>,
    level: Level,
    /// The last reading and its time, from which a `per-second` monitor computes its `rate`.
    last: (Time, u64),
    rate: u64,
}

#[derive(Default)]
pub struct Monitors {
    entries: HashMap<Number, Box<Entry>>,
    by_id: HashMap<Id, BTreeMap<Id, Number>>,
    by_subject: HashMap<Subject, Vec<Number>>,
    /// The turns of periodic and threshold monitors, and those of scheduled ones.
    turns: BTreeSet<(Time, Number)>,
    scheduled: BTreeSet<(Time, Number)>,
    last_number: Number,
    /// Monitors whose target the last transaction deleted, with their last values.
    ended: Vec<(Box<Entry>, MonitorReport)>,
    budgets: HashMap<Id, ReadingBudget>,
    /// The monitors that were added or ended, and whose records are yet to be stored.
    changed: Vec<Number>,
    /// When it next looks for monitors whose PFCP sessions have ended, if there are any to watch.
    next_session_check: Option<Time>,
    /// The node is finishing a replay, so each monitor reports once more and is not scheduled
    /// again.
    is_winding_down: bool,
}

impl Monitors {
    pub fn next_turn(&self) -> Option<Time> {
        self.turns.first().map(|&(due, _)| due)
    }

    pub fn total(&self) -> usize {
        self.entries.len()
    }

    pub fn next_scheduled(&self) -> Option<Time> {
        self.scheduled.first().map(|&(due, _)| due)
    }

    pub fn count(&self, tenant: &str) -> usize {
        self.by_id.get(tenant).map_or(0, BTreeMap::len)
    }

    /// How many entries all its tables have together.
    pub fn entries(&self) -> usize {
        let indexes = self.by_id.len() + self.by_subject.len() + self.budgets.len();
        self.entries.len() + indexes + self.turns.len() + self.scheduled.len()
    }

    fn find(&self, tenant: &str, id: &str) -> Option<Number> {
        self.by_id.get(tenant)?.get(id).copied()
    }

    fn of(&self, subject: &Subject) -> &[Number] {
        self.by_subject.get(subject).map_or(&[], |numbers| numbers)
    }

    fn add(&mut self, number: Number, entry: Entry, due: Option<Time>) {
        let ids = self.by_id.entry(entry.owner.tenant.clone()).or_default();
        ids.insert(entry.config.monitor_id().into(), number);
        let subject = entry.target.subject.clone();
        if let Subject::Session(_) = subject {
            self.next_session_check.get_or_insert_default();
        }
        self.by_subject.entry(subject).or_default().push(number);
        self.entries.insert(number, Box::new(entry));
        self.set_due(number, due);
    }

    /// The slots of the monitors that were added or ended since the last call.
    pub fn take_changed(&mut self) -> impl Iterator<Item = Slot> {
        self.changed
            .drain(..)
            .map(|number| Class::Monitor.slot(number))
    }

    /// Removes a monitor, from the store too.
    fn end(&mut self, number: Number) -> Option<Box<Entry>> {
        self.changed.push(number);
        self.remove(number)
    }

    fn remove(&mut self, number: Number) -> Option<Box<Entry>> {
        self.set_due(number, None);
        let entry = self.entries.remove(&number)?;
        let (tenant, subject) = (&entry.owner.tenant, &entry.target.subject);
        let ids = self.by_id.get_mut(tenant)?;
        ids.remove(entry.config.monitor_id());
        if ids.is_empty() {
            self.by_id.remove(tenant);
            self.budgets.remove(tenant);
        }
        let numbers = self.by_subject.get_mut(subject)?;
        numbers.retain(|&other| other != number);
        if numbers.is_empty() {
            self.by_subject.remove(subject);
        }
        Some(entry)
    }

    fn set_due(&mut self, number: Number, due: Option<Time>) {
        let Some(entry) = self.entries.get_mut(&number) else {
            return;
        };
        let queue = match entry.mode {
            ReportMode::Scheduled(_) => &mut self.scheduled,
            _ => &mut self.turns,
        };
        if let Some(old) = std::mem::replace(&mut entry.due, due) {
            queue.remove(&(old, number));
        }
        queue.extend(due.map(|due| (due, number)));
    }
}

fn send_report(out: &mut Notifications, now: Time, to: &Owner, report: MonitorReport) {
    let notify = MonitorNotify {
        report: Some(report),
        ..MonitorNotify::default()
    };
    out.send(
        now,
        Some(&to.tenant),
        Some(&to.client),
        notification::Kind::Notify(notify),
    );
}
