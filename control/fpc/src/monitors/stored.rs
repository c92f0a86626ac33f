//! Monitors in the store, and on the nodes of a cluster.

use kedge_model::proto::{EventType, Monitor, MonitorReport};
use kedge_model::{Encoded, Id, Kind, Result};
use pipeline_spec::Time;

use super::{Entry, Monitors, Number, ReportMode, Subject};
use crate::record::{Owner, Record};
use crate::view::View;

impl Monitors {
    pub fn record(&self, number: Number) -> Option<Record> {
        let entry = self.entries.get(&number)?;
        Some(Record::Monitor {
            owner: entry.owner.clone(),
            config: Encoded::new(&entry.config),
        })
    }

    /// Forgets the monitor of this number, without touching the store.
    pub fn forget(&mut self, number: Number) {
        self.last_number = self.last_number.max(number);
        self.remove(number);
    }

    pub fn restore(
        &mut self,
        view: View,
        now: Time,
        number: Number,
        owner: &Owner,
        config: Monitor,
    ) -> Result<()> {
        // It was registered anew while the older one did not fit the node.
        if let Some(older) = self.find(&owner.tenant, config.monitor_id()) {
            self.end(older);
        }
        let (mut entry, reading) = self.prepare(view, now, owner, config, &mut 0)?;
        if matches!(entry.mode, ReportMode::Once(_)) {
            entry.mode = ReportMode::Scheduled(now);
        }
        // Its client knows on which side of a threshold the value was.
        if !entry.config.per_second() {
            entry.cross(reading.value);
        }
        let due = entry.mode.first_turn(now);
        self.add(number, entry, due);
        Ok(())
    }

    /// A monitor that another node reads, with that node's DPN.
    pub fn remote_monitor(&self, view: View, tenant: &str, id: &str) -> Option<(Id, Number)> {
        let number = self.find(tenant, id)?;
        Some((reader_elsewhere(view, &self.entries[&number])?, number))
    }

    pub fn probe_for_other(&self, view: View, now: Time, number: Number) -> Option<MonitorReport> {
        let entry = self.entries.get(&number)?;
        let (reading, _) = self.reading(view, &entry.owner, &entry.target);
        Some(entry.report(now, EventType::Probed, reading))
    }
}

/// The DPN whose active node takes a monitor's readings, unless that is this node. It is the
/// first of its context, or else the one through which it was registered.
pub fn reader_elsewhere(view: View, entry: &Entry) -> Option<Id> {
    let own = view.dpn()?;
    let dpn = match &entry.target.subject {
        Subject::Entity(key) if key.kind == Kind::Context => {
            view.dpns_holding(key).into_iter().next()
        }
        _ => entry.owner.dpn.clone(),
    };
    Some(dpn.unwrap_or_else(|| own.clone())).filter(|dpn| dpn != own || !view.core.is_active())
}
