//! Reports that something else causes: an event, or the end of the target.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use kedge_model::proto::notification::Kind as Notification;
use kedge_model::proto::{Context, EventType, MonitorReport, NodeEvent};
use kedge_model::{Key, Kind, Serial, parsed};
use pipeline_spec::{SessionId, Time};

use super::readings::select;
use super::target::Part;
use super::{Entry, Number, Subject};
use crate::agent::Agent;

/// A report of the event, with what it is about.
fn about(event: &NodeEvent) -> MonitorReport {
    MonitorReport {
        context_id: event.context_id.clone(),
        peer: event.peer.clone(),
        tunnel_identifier: event.tunnel_identifier,
        port: event.port.clone(),
        packet: event.packet.clone(),
        preempted_by: event.preempted_by.clone(),
        ..MonitorReport::default()
    }
}

impl Agent {
    /// Announces an event of a context or of a port, and reports it to the monitors that want it.
    pub(in crate::agent) fn raise(&mut self, now: Time, event: NodeEvent, context: Option<&Key>) {
        self.announce(now, event.clone(), context.map(|key| &*key.tenant));
        if self.monitors.entries.is_empty() {
            return;
        }
        let mut subjects = vec![Subject::Node];
        match (context, &event.port) {
            (Some(context), _) => subjects.extend(self.subjects_around(context)),
            (None, Some(port)) => {
                subjects.push(Subject::Port(port.clone()));
                let tenants = self.monitors.by_id.keys();
                subjects.extend(tenants.map(|id| Subject::Entity(Key::of_tenant(id))));
            }
            (None, None) => {}
        }
        self.report_event(now, &event, subjects);
        let ended = self.monitors.ended.iter().map(|(entry, _)| &**entry);
        let is_its = |entry: &&Entry| {
            entry.style.wants(event.event())
                && matches!(&entry.target.subject, Subject::Entity(key) if Some(key) == context)
        };
        let report = |entry: &Entry| {
            (
                entry.owner.clone(),
                entry.report(now, event.event(), about(&event)),
            )
        };
        for (owner, report) in Vec::from_iter(ended.filter(is_its).map(report)) {
            self.send_report(now, &owner, report);
        }
    }

    /// A peer is the business of the contexts that send to it, and of their tenants. Finding them
    /// goes through every session, so it is done once for all the events, and only if it matters.
    pub(in crate::agent) fn raise_path_events(&mut self, now: Time, events: Vec<NodeEvent>) {
        let has_tenants = self.state.count(Kind::Tenant) > 1;
        let peers = events.iter().filter_map(|event| parsed(&event.peer));
        let mut senders: HashMap<IpAddr, Vec<Serial>> =
            peers.map(|peer| (peer, Vec::new())).collect();
        if !events.is_empty() && (has_tenants || !self.monitors.entries.is_empty()) {
            for bearer in self.sessions.values().flat_map(|session| &session.bearers) {
                for tunnel in bearer.sent.iter().flatten() {
                    if let Some(serials) = senders.get_mut(&tunnel.destination) {
                        serials.push(bearer.serial);
                    }
                }
            }
        }
        for event in events {
            let serials = parsed(&event.peer).and_then(|peer: IpAddr| senders.get(&peer));
            let contexts = serials
                .into_iter()
                .flatten()
                .filter_map(|&serial| self.state.key(serial));
            let (mut tenants, mut subjects) = (HashSet::default(), HashSet::default());
            for context in contexts {
                tenants.insert(context.tenant.clone());
                if !self.monitors.entries.is_empty() {
                    subjects.extend(self.subjects_around(context));
                }
            }
            subjects.insert(Subject::Node);
            let queued = self.notices.len();
            self.announce(now, event.clone(), None);
            if let Some(notice) = self.notices.get_mut(queued).filter(|_| has_tenants) {
                notice.audience = Some(tenants.iter().map(|id| id.to_string()).collect());
            }
            self.report_event(now, &event, subjects);
        }
    }

    fn announce(&mut self, now: Time, mut event: NodeEvent, tenant: Option<&str>) {
        (event.notification_id, event.timestamp) = self.next_notification(now);
        self.notify(tenant, None, Notification::Event(event));
    }

    /// The context, and what it is a part of: its parent, vports, slice and tenant.
    fn subjects_around(&self, key: &Key) -> Vec<Subject> {
        let entity = |kind, id: &String| Subject::Entity(Key::new(&key.tenant, kind, id));
        let own: Context = self.state.get(key).unwrap_or_default();
        let parent = self
            .parent_of(key)
            .and_then(|parent| self.state.get::<Context>(&parent));
        let root = parent.as_ref().unwrap_or(&own);
        let vports = if own.vports.is_empty() {
            &root.vports
        } else {
            &own.vports
        };
        let slice =
            (own.nrp_id.or(root.nrp_id)).and_then(|id| self.core.compiled.slices.ids.name_of(id));
        let mut subjects = vec![
            Subject::Entity(key.clone()),
            Subject::Entity(Key::of_tenant(&key.tenant)),
        ];
        subjects.extend(
            own.parent_context
                .iter()
                .map(|id| entity(Kind::Context, id)),
        );
        subjects.extend(vports.iter().map(|id| entity(Kind::Vport, id)));
        subjects.extend(slice.map(|name| Subject::Slice(name.into())));
        subjects
    }

    fn report_event(
        &mut self,
        now: Time,
        event: &NodeEvent,
        subjects: impl IntoIterator<Item = Subject>,
    ) {
        let mut numbers: Vec<Number> = Vec::new();
        for subject in subjects {
            numbers.extend(self.monitors.of(&subject));
        }
        numbers.sort_unstable();
        for number in numbers {
            let entry = &self.monitors.entries[&number];
            let owner = entry.owner.clone();
            // Tenants may share a slice.
            let is_foreign = event
                .tenant_id
                .as_ref()
                .is_some_and(|id| **id != *owner.tenant);
            if entry.style.wants(event.event()) && (owner.is_operator || !is_foreign) {
                let report = entry.report(now, event.event(), about(event));
                self.send_report(now, &owner, report);
            }
        }
    }

    /// After a commit, and before the next: until then a removed bearer's counters can be read.
    pub(in crate::agent) fn end_orphaned_monitors(&mut self, written: &[Key]) {
        if self.monitors.entries.is_empty() {
            return;
        }
        let gone = written
            .iter()
            .filter(|key| self.state.record(key).is_none());
        let mut orphans: Vec<Number> = Vec::new();
        for key in gone {
            match key.kind {
                Kind::Tenant => orphans.extend(
                    self.monitors
                        .by_id
                        .get(&key.tenant)
                        .into_iter()
                        .flat_map(|ids| ids.values()),
                ),
                _ => orphans.extend(self.monitors.of(&Subject::Entity(key.clone()))),
            }
        }
        if self.replaced_trees.is_some() || written.iter().any(|key| key.kind == Kind::Tenant) {
            for (subject, numbers) in &self.monitors.by_subject {
                if let Subject::Slice(name) = subject {
                    let owner = |number| &self.monitors.entries[number].owner;
                    orphans.extend(
                        numbers
                            .iter()
                            .filter(|number| !self.may_watch_slice(owner(*number), name)),
                    );
                }
            }
        }
        if orphans.is_empty() {
            return;
        }
        self.settle();
        let mut bearers = HashMap::default();
        for (&session, old) in self.sessions.replaced() {
            bearers.extend(
                old.bearers
                    .iter()
                    .map(|own| (own.serial, (SessionId(session), own.slot))),
            );
        }
        orphans.sort_unstable();
        for number in orphans {
            let Some(entry) = self.monitors.end(number, &mut self.core.journal) else {
                continue;
            };
            let reading = match (entry.context, &entry.target.part) {
                // Another node has counted it, and zeros from this one would be wrong.
                (Some(serial), _) if self.remote.is_some() && !bearers.contains_key(&serial) => {
                    MonitorReport::default()
                }
                (Some(serial), Part::Values(part)) => select(
                    self.last_values(serial, bearers.get(&serial).copied()),
                    part,
                ),
                _ => MonitorReport::default(),
            };
            self.monitors.ended.push((entry, reading));
        }
    }

    pub(in crate::agent) fn announce_endings(&mut self, now: Time) {
        for (entry, reading) in std::mem::take(&mut self.monitors.ended) {
            self.send_report(
                now,
                &entry.owner,
                entry.report(now, EventType::TargetDeleted, reading),
            );
        }
    }
}
