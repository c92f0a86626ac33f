//! Monitors in the store, and on the nodes of a cluster.

use kedge_model::proto::{EventType, Monitor, MonitorReport};
use kedge_model::{Encoded, Id, Key, Kind, MonitorRequest, Result};
use pipeline_spec::Time;

use super::requests::Waiting;
use super::{Asker, Entry, Number, Style, Subject};
use crate::agent::Agent;
use crate::record::{MonitorCall, Record};

impl Agent {
    pub(in crate::agent) fn monitor_record(&self, number: Number) -> Option<Record> {
        let entry = self.monitors.entries.get(&number)?;
        Some(Record::Monitor {
            owner: entry.owner.clone(),
            config: Encoded::new(&entry.config),
        })
    }

    pub(in crate::agent) fn waiting_record(&self, number: Number) -> Option<Record> {
        let waiting = self.monitors.waiting.get(&number)?;
        Some(Record::DelayedMonitorRequest {
            owner: waiting.asker.clone(),
            due: waiting.due,
            request: match &waiting.request {
                MonitorRequest::Register(own) => MonitorCall::Register(Encoded::new(own)),
                MonitorRequest::Deregister(own) => MonitorCall::Deregister(Encoded::new(own)),
                MonitorRequest::Probe(own) => MonitorCall::Probe(Encoded::new(own)),
            },
        })
    }

    /// Forgets the monitor or the delayed request of this number.
    pub(in crate::agent) fn disown_monitor(&mut self, number: Number) {
        self.monitors.last_number = self.monitors.last_number.max(number);
        self.monitors.remove(number);
        self.take_waiting(number);
    }

    pub(in crate::agent) fn adopt_monitor(
        &mut self,
        now: Time,
        number: Number,
        owner: &Asker,
        config: Monitor,
    ) -> Result<()> {
        // It was registered anew while the older one did not fit the node.
        if let Some(older) = self.monitors.find(&owner.tenant, config.monitor_id()) {
            self.monitors.end(older, &mut self.core.journal);
        }
        let (mut entry, reading) = self.prepare(now, owner, config, &mut 0)?;
        if matches!(entry.style, Style::Once(_)) {
            entry.style = Style::Scheduled(now);
        }
        // Its client knows on which side of a threshold the value was.
        if !entry.config.per_second() {
            entry.cross(reading.value);
        }
        let due = entry.style.first_turn(now);
        self.monitors.add(number, entry, due);
        Ok(())
    }

    pub(in crate::agent) fn adopt_waiting(
        &mut self,
        number: Number,
        asker: Asker,
        due: Time,
        call: &MonitorCall,
    ) -> Result<()> {
        let mut request = match call {
            MonitorCall::Register(own) => MonitorRequest::Register(own.get()?),
            MonitorCall::Deregister(own) => MonitorRequest::Deregister(own.get()?),
            MonitorCall::Probe(own) => MonitorRequest::Probe(own.get()?),
        };
        let bytes = request.check()?;
        self.add_waiting(
            number,
            Waiting {
                due,
                asker,
                request,
                bytes,
            },
        );
        Ok(())
    }

    /// The DPN whose active node takes a monitor's readings, unless that is this node. It is the
    /// first of its context, or else the one through which it was registered.
    pub(super) fn reader_elsewhere(&self, entry: &Entry) -> Option<Id> {
        let own = self.dpn()?;
        let dpn = match &entry.target.subject {
            Subject::Entity(key) if key.kind == Kind::Context => {
                self.dpns_holding(key).into_iter().next()
            }
            _ => entry.owner.dpn.clone(),
        };
        Some(dpn.unwrap_or_else(|| own.clone())).filter(|dpn| dpn != own || !self.stored.is_active)
    }

    /// A monitor that another node reads, with that node's DPN.
    pub(in crate::agent) fn remote_monitor(&self, tenant: &str, id: &str) -> Option<(Id, Number)> {
        let number = self.monitors.find(tenant, id)?;
        Some((
            self.reader_elsewhere(&self.monitors.entries[&number])?,
            number,
        ))
    }

    /// The context that a monitor with this target would watch.
    pub(in crate::agent) fn watched_context(&self, tenant: &Id, target: &str) -> Option<Key> {
        let asker = Asker {
            tenant: tenant.clone(),
            client: "".into(),
            is_operator: false,
            dpn: None,
        };
        match self.target(&asker, target).ok()?.0.subject {
            Subject::Entity(key) if key.kind == Kind::Context => Some(key),
            _ => None,
        }
    }

    pub(in crate::agent) fn probe_for_other(
        &self,
        now: Time,
        number: Number,
    ) -> Option<MonitorReport> {
        let entry = self.monitors.entries.get(&number)?;
        let (reading, _) = self.reading(&entry.owner, &entry.target);
        Some(entry.report(now, EventType::Probed, reading))
    }
}
