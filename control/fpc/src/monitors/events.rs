//! Reports that something else causes: an event, or the end of the target.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use kedge_model::proto::notification::Kind as Notification;
use kedge_model::proto::{Context, EventType, MonitorReport, NodeEvent};
use kedge_model::{Key, Kind, Serial, parsed};
use pipeline_spec::{SessionId, Time};

use super::readings::{last_values, select};
use super::target::{Part, may_watch_slice};
use super::{Entry, Monitors, Number, Subject};
use crate::monitors::send_report;
use crate::monitors::stored::reader_elsewhere;
use crate::notifications::Notifications;
use crate::view::View;

/// Monitors that end with a transaction, because it deletes their targets.
#[derive(Default)]
pub struct Orphans {
    numbers: Vec<Number>,
    /// The session and the slot that each context had before the transaction.
    bearers: HashMap<Serial, (SessionId, u32)>,
}

impl Orphans {
    pub fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }
}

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

impl Monitors {
    /// Announces an event of a context or of a port, and reports it to the monitors that want it.
    pub fn raise(
        &mut self,
        view: View,
        out: &mut Notifications,
        now: Time,
        event: NodeEvent,
        context: Option<&Key>,
    ) {
        let tenant = context.map(|key| &*key.tenant);
        out.send(now, tenant, None, Notification::Event(event.clone()));
        if self.entries.is_empty() {
            return;
        }
        let mut subjects = vec![Subject::Node];
        match (context, &event.port) {
            (Some(context), _) => subjects.extend(subjects_around(view, context)),
            (None, Some(port)) => {
                subjects.push(Subject::Port(port.clone()));
                let tenants = self.by_id.keys();
                subjects.extend(tenants.map(|id| Subject::Entity(Key::of_tenant(id))));
            }
            (None, None) => {}
        }
        self.report_event(out, now, &event, subjects);
        let ended = self.ended.iter().map(|(entry, _)| &**entry);
        let is_its = |entry: &&Entry| {
            entry.mode.wants(event.event())
                && matches!(&entry.target.subject, Subject::Entity(key) if Some(key) == context)
        };
        let report = |entry: &Entry| {
            (
                entry.owner.clone(),
                entry.report(now, event.event(), about(&event)),
            )
        };
        for (owner, report) in Vec::from_iter(ended.filter(is_its).map(report)) {
            send_report(out, now, &owner, report);
        }
    }

    /// A peer is the business of the contexts that send to it, and of their tenants. Finding them
    /// goes through every session, so it is done once for all the events, and only if it matters.
    pub fn raise_path_events(
        &mut self,
        view: View,
        out: &mut Notifications,
        now: Time,
        events: Vec<NodeEvent>,
    ) {
        let has_tenants = view.state.count(Kind::Tenant) > 1;
        let peers = events.iter().filter_map(|event| parsed(&event.peer));
        let mut senders: HashMap<IpAddr, Vec<Serial>> =
            peers.map(|peer| (peer, Vec::new())).collect();
        if !events.is_empty() && (has_tenants || !self.entries.is_empty()) {
            for bearer in view
                .installed
                .sessions
                .values()
                .flat_map(|session| &session.bearers)
            {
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
                .filter_map(|&serial| view.state.key(serial));
            let (mut tenants, mut subjects) = (HashSet::default(), HashSet::default());
            for context in contexts {
                tenants.insert(context.tenant.clone());
                if !self.entries.is_empty() {
                    subjects.extend(subjects_around(view, context));
                }
            }
            subjects.insert(Subject::Node);
            let notice = out.send(now, None, None, Notification::Event(event.clone()));
            if let Some(notice) = notice.filter(|_| has_tenants) {
                notice.audience = Some(tenants.iter().map(|id| id.to_string()).collect());
            }
            self.report_event(out, now, &event, subjects);
        }
    }

    fn report_event(
        &mut self,
        out: &mut Notifications,
        now: Time,
        event: &NodeEvent,
        subjects: impl IntoIterator<Item = Subject>,
    ) {
        let mut numbers: Vec<Number> = Vec::new();
        for subject in subjects {
            numbers.extend(self.of(&subject));
        }
        numbers.sort_unstable();
        for number in numbers {
            let entry = &self.entries[&number];
            let owner = entry.owner.clone();
            // Tenants may share a slice.
            let is_foreign = event
                .tenant_id
                .as_ref()
                .is_some_and(|id| **id != *owner.tenant);
            if entry.mode.wants(event.event()) && (owner.is_operator || !is_foreign) {
                let report = entry.report(now, event.event(), about(event));
                send_report(out, now, &owner, report);
            }
        }
    }

    /// The monitors whose targets the open transaction deletes.
    pub fn orphans(&self, view: View, has_new_trees: bool) -> Orphans {
        if self.entries.is_empty() {
            return Orphans::default();
        }
        let written = || view.state.writes().iter().map(|(key, _)| key);
        let gone = written().filter(|key| view.state.record(key).is_none());
        let mut orphans: Vec<Number> = Vec::new();
        for key in gone {
            match key.kind {
                Kind::Tenant => orphans.extend(
                    self.by_id
                        .get(&key.tenant)
                        .into_iter()
                        .flat_map(|ids| ids.values()),
                ),
                _ => orphans.extend(self.of(&Subject::Entity(key.clone()))),
            }
        }
        if has_new_trees || written().any(|key| key.kind == Kind::Tenant) {
            for (subject, numbers) in &self.by_subject {
                if let Subject::Slice(name) = subject {
                    let owner = |number| &self.entries[number].owner;
                    orphans.extend(
                        numbers
                            .iter()
                            .filter(|number| !may_watch_slice(view, owner(*number), name)),
                    );
                }
            }
        }

        let mut bearers = HashMap::default();
        for (&session, old) in view
            .installed
            .sessions
            .replaced()
            .take_while(|_| !orphans.is_empty())
        {
            bearers.extend(
                old.bearers
                    .iter()
                    .map(|own| (own.serial, (SessionId(session), own.slot))),
            );
        }
        orphans.sort_unstable();
        Orphans {
            numbers: orphans,
            bearers,
        }
    }

    /// Call it once the workers have settled, and before the next commit. Until then the counters
    /// of a removed bearer can be read.
    pub fn end_orphans(&mut self, view: View, Orphans { numbers, bearers }: Orphans) {
        for number in numbers {
            let Some(entry) = self.end(number) else {
                continue;
            };
            let reading = match (entry.context, &entry.target.part) {
                // Another node has counted it, and zeros from this one would be wrong.
                (Some(serial), _) if view.site.is_some() && !bearers.contains_key(&serial) => {
                    MonitorReport::default()
                }
                (Some(serial), Part::Values(part)) => select(
                    last_values(view, serial, bearers.get(&serial).copied()),
                    part,
                ),
                _ => MonitorReport::default(),
            };
            self.ended.push((entry, reading));
        }
    }

    /// Ends the monitors of PFCP sessions that have gone. It looks once a second.
    pub(super) fn end_with_sessions(&mut self, view: View, out: &mut Notifications, now: Time) {
        if view.core.rights.is_refusing
            || self.next_session_check.take_if(|due| *due <= now).is_none()
        {
            return;
        }
        let mut ended = Vec::<Number>::new();
        for (subject, numbers) in &self.by_subject {
            let Subject::Session(id) = subject else {
                continue;
            };
            self.next_session_check = Some(now + Duration::from_secs(1));
            let is_here = |own: &&Number| reader_elsewhere(view, &self.entries[*own]).is_none();
            if view.core.sessions().owner(*id).is_none() {
                ended.extend(numbers.iter().filter(is_here));
            }
        }
        ended.sort_unstable();
        let bearers = HashMap::default();
        self.end_orphans(
            view,
            Orphans {
                numbers: ended,
                bearers,
            },
        );
        self.announce_endings(out, now);
    }

    pub fn announce_endings(&mut self, out: &mut Notifications, now: Time) {
        for (entry, reading) in std::mem::take(&mut self.ended) {
            send_report(
                out,
                now,
                &entry.owner,
                entry.report(now, EventType::TargetDeleted, reading),
            );
        }
    }
}

/// The context, and what it is a part of: its parent, vports, slice and tenant.
fn subjects_around(view: View, key: &Key) -> Vec<Subject> {
    let entity = |kind, id: &String| Subject::Entity(Key::new(&key.tenant, kind, id));
    let own: Context = view.state.get(key).unwrap_or_default();
    let parent = view
        .state
        .parent_of(key)
        .and_then(|parent| view.state.get::<Context>(&parent));
    let root = parent.as_ref().unwrap_or(&own);
    let vports = if own.vports.is_empty() {
        &root.vports
    } else {
        &own.vports
    };
    let slice =
        (own.nrp_id.or(root.nrp_id)).and_then(|id| view.core.compiled().slices.ids.name_of(id));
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
