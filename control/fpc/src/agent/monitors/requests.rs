//! Registering, deregistering and probing. A request takes effect whole or not at all.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use kedge_core::store::Class;
use kedge_model::proto::notification::Kind as Notification;
use kedge_model::proto::{
    ConfigResult, ConfigureReply, DeregisterMonitorRequest, EventType, Monitor, MonitorReply,
    MonitorReport, OpResult, Outcome, ProbeRequest, RegisterMonitorRequest,
};
use kedge_model::{Error, Id, Kind, MonitorRequest, Result, limits, yang};
use pipeline_spec::Time;

use super::readings::is_counter;
use super::target::{Part, Target};
use super::turns::Level;
use super::{Asker, Entry, Number, Style, Subject};
use crate::agent::Agent;
use crate::agent::tenancy::check_quota;

/// Readings that one request may cause: many times what a full request of contexts takes, and a
/// bound on one that names large vports many times over.
const READINGS_PER_REQUEST: usize = 1 << 22;

/// A request with a delay.
pub struct Waiting {
    pub(super) due: Time,
    pub(super) asker: Asker,
    pub(super) request: MonitorRequest,
    pub(super) bytes: usize,
}

fn check_count(count: usize, list: &str) -> Result<()> {
    match count {
        0 => Err(Error::missing("there are none").at(list)),
        1..=limits::MONITORS_PER_REQUEST => Ok(()),
        _ => Err(Error::limit(
            limits::MONITORS_PER_REQUEST,
            "monitors in a request",
        )),
    }
}

fn spend(spent: &mut usize, cost: usize) -> Result<()> {
    *spent += cost;
    match *spent > READINGS_PER_REQUEST {
        true => Err(Error::limit(READINGS_PER_REQUEST, "readings for a request")),
        false => Ok(()),
    }
}

impl Agent {
    /// An operator who names a client of another tenant than `default` has that client's rights.
    pub(in crate::agent) fn monitor(
        &mut self,
        now: Time,
        mut request: MonitorRequest,
        is_operator: bool,
    ) -> Result<MonitorReply> {
        let bytes = request.check()?;
        self.run_delayed(now);
        let header = request.header();
        let tenant = self.tenant(header.client_id());
        let asker = Asker {
            is_operator: is_operator && tenant == self.default_tenant,
            client: header.client_id().into(),
            tenant,
            dpn: self.dpn().cloned(),
        };
        let mut reply = MonitorReply::default();
        if header.delay() == 0 {
            reply.reports = self.carry_out(now, &asker, request)?;
            reply.set_monitor_result(Outcome::Ok);
            return Ok(reply);
        }
        let due = now + Duration::from_millis(header.delay().into());
        self.check_room_to_wait(&asker.tenant, bytes)?;
        let number = self.monitors.next_number();
        self.core
            .journal
            .mark(Class::DelayedMonitorRequest.slot(number));
        self.add_waiting(
            number,
            Waiting {
                due,
                asker,
                request,
                bytes,
            },
        );
        reply.set_monitor_result(Outcome::OkNotifyFollows);
        Ok(reply)
    }

    pub(super) fn add_waiting(&mut self, number: Number, waiting: Waiting) {
        self.delayed.hold(&waiting.asker.tenant, waiting.bytes);
        self.monitors.delays.insert((waiting.due, number));
        self.monitors.waiting.insert(number, waiting);
    }

    pub(super) fn take_waiting(&mut self, number: Number) -> Option<Waiting> {
        let waiting = self.monitors.waiting.remove(&number)?;
        self.monitors.delays.remove(&(waiting.due, number));
        self.delayed.release(&waiting.asker.tenant, waiting.bytes);
        Some(waiting)
    }

    pub(super) fn run_waiting(&mut self, now: Time) {
        while let Some(&(due, number)) = self.monitors.delays.first()
            && due <= now
            && self.stored.rights.shared
            && let Some(Waiting {
                asker, mut request, ..
            }) = self.take_waiting(number)
        {
            self.core
                .journal
                .mark(Class::DelayedMonitorRequest.slot(number));
            let (name, op_id) = (request.name(), request.header().op_id);
            let mut body = match self.carry_out(now, &asker, request) {
                Ok(_) => ConfigureReply::default(),
                Err(error) => error.at(name).into(),
            };
            body.op_id = op_id;
            let (notification_id, timestamp) = self.next_notification(now);
            let operation = OpResult {
                op_status: body.result.take().or(Some(Outcome::Ok.into())),
                body: Some(body),
            };
            let result = Notification::ConfigResultNotification(ConfigResult {
                notification_id,
                timestamp,
                operation: Some(operation.into()),
                bundles: Vec::new(),
            });
            self.notify(Some(&asker.tenant), Some(asker.client.to_string()), result);
        }
    }

    fn carry_out(
        &mut self,
        now: Time,
        asker: &Asker,
        request: MonitorRequest,
    ) -> Result<Vec<MonitorReport>> {
        let reports = match request {
            MonitorRequest::Register(request) => self.register(now, asker, request),
            MonitorRequest::Deregister(request) => self.deregister(now, asker, &request),
            MonitorRequest::Probe(request) => self.probe(now, asker, &request),
        }?;
        for report in &reports {
            self.send_report(now, asker, report.clone());
        }
        Ok(reports)
    }

    fn register(
        &mut self,
        now: Time,
        asker: &Asker,
        request: RegisterMonitorRequest,
    ) -> Result<Vec<MonitorReport>> {
        let first = request
            .monitor
            .filter(|monitor| *monitor != Monitor::default());
        let is_list = !request.monitors.is_empty();
        let configs: Vec<_> = first.into_iter().chain(request.monitors).collect();
        check_count(configs.len(), "monitor-id")?;
        let (mut prepared, mut ids, mut spent) = (Vec::new(), HashSet::default(), 0);
        for config in configs {
            let id = config.monitor_id().to_owned();
            let at = |error: Error| match is_list {
                true => error.at_entry("kedge:monitors", "monitor-id", &id),
                false => error,
            };
            if !ids.insert(id.clone()) {
                return Err(at(Error::invalid("it is given twice").at("monitor-id")));
            }
            prepared.push(self.prepare(now, asker, config, &mut spent).map_err(at)?);
        }
        self.check_room(asker, &prepared)?;

        let mut reports = Vec::new();
        for (mut entry, reading) in prepared {
            if let Style::Once(trigger) = entry.style {
                reports.push(entry.report(now, trigger, reading));
                continue;
            }
            if let Some(old) = self.monitors.find(&asker.tenant, entry.config.monitor_id()) {
                self.monitors.end(old, &mut self.core.journal);
            }
            let due = entry.style.first_turn(now);
            // As in RMON, a value that starts beyond a threshold is reported. A rate has none yet.
            if matches!(entry.style, Style::Threshold(_)) && !entry.config.per_second() {
                let crossed = entry.cross(reading.value);
                reports.extend(crossed.map(|trigger| entry.report(now, trigger, reading)));
            }
            let number = self.monitors.next_number();
            self.core.journal.mark(Class::Monitor.slot(number));
            self.monitors.add(number, entry, due);
        }
        Ok(reports)
    }

    /// Checks a monitor, and takes its first reading.
    pub(super) fn prepare(
        &self,
        now: Time,
        asker: &Asker,
        config: Monitor,
        spent: &mut usize,
    ) -> Result<(Entry, MonitorReport)> {
        if config.monitor_id().is_empty() {
            return Err(Error::missing("it is needed").at("monitor-id"));
        }
        let (target, named) =
            (self.target(asker, config.target())).map_err(|error| error.at("target"))?;
        let style = Style::of(&config, named, now)?;
        let (reading, cost) = self.reading(asker, &target);
        spend(spent, cost)?;
        (self.check_fit(asker, &config, &style, &target, &reading))
            .map_err(|error| error.at("target"))?;
        if !matches!(style, Style::Once(_))
            && let Some(old) = self.monitors.find(&asker.tenant, config.monitor_id())
            && self.monitors.entries[&old].owner.client != asker.client
        {
            return Err(Error::in_use("another client has a monitor with this id").at("monitor-id"));
        }
        let context = match &target.subject {
            Subject::Entity(key) if key.kind == Kind::Context => self.state.record(key),
            _ => None,
        };
        let entry = Entry {
            context: context.map(|record| record.serial),
            owner: asker.clone(),
            style: style.when(config.admin_state()),
            config,
            target,
            due: None,
            level: Level::Between,
            last: (now, reading.value()),
            rate: 0,
        };
        Ok((entry, reading))
    }

    /// §4.3.3: the configuration must be applicable to the target.
    fn check_fit(
        &self,
        asker: &Asker,
        config: &Monitor,
        style: &Style,
        target: &Target,
        reading: &MonitorReport,
    ) -> Result<()> {
        if let Part::Values(part) = &target.part
            && reading.value.is_none()
            && reading.values.is_empty()
        {
            let (values, _) = self.values(asker, &target.subject);
            let names: Vec<_> = values.into_iter().map(|(name, _)| name).take(12).collect();
            let cause = format!("it has no value '{part}', but has {}", names.join(", "));
            return Err(Error::missing(cause));
        }
        if (matches!(style, Style::Threshold(_)) || config.per_second()) && reading.value.is_none()
        {
            let example = reading
                .values
                .first()
                .map(|value| format!(", such as its {}", value.name()));
            return Err(Error::invalid(format_args!(
                "a threshold or a rate needs a target that is one number{}",
                example.unwrap_or_default()
            )));
        }
        if config.per_second() && !matches!(&target.part, Part::Values(name) if is_counter(name)) {
            return Err(Error::invalid("only a counter has a rate"));
        }
        if let Style::Events(events) = style
            && let Some(&event) = events.iter().find(|&&event| !target.can_have(event))
        {
            let name = yang::value_name("kedge.v1.EventType", event.into());
            return Err(Error::invalid(format_args!("{name} does not happen to it")));
        }
        Ok(())
    }

    fn check_room(&self, asker: &Asker, prepared: &[(Entry, MonitorReport)]) -> Result<()> {
        let (monitors, mut added, mut by_subject) = (&self.monitors, 0, HashMap::default());
        for (entry, _) in prepared
            .iter()
            .filter(|(entry, _)| !matches!(entry.style, Style::Once(_)))
        {
            let (subject, old) = (
                &entry.target.subject,
                monitors.find(&asker.tenant, entry.config.monitor_id()),
            );
            added += usize::from(old.is_none());
            let of_tenant =
                |number: &&Number| monitors.entries[*number].owner.tenant == asker.tenant;
            let count = by_subject
                .entry(subject)
                .or_insert_with(|| monitors.of(subject).iter().filter(of_tenant).count());
            *count += usize::from(
                old.is_none_or(|old| monitors.entries[&old].target.subject != *subject),
            );
            if *count > limits::MONITORS_PER_TARGET {
                return Err(Error::limit(
                    limits::MONITORS_PER_TARGET,
                    "monitors of one target",
                ));
            }
        }
        let quota = self.tenancy.quota(&asker.tenant).monitors;
        check_quota(monitors.count(&asker.tenant) + added, quota, "monitors")?;
        if monitors.entries.len() + added > limits::MONITORS {
            return Err(Error::limit(limits::MONITORS, "monitors"));
        }
        Ok(())
    }

    /// The monitors with these ids, each with a report.
    fn look_up<'a>(
        &self,
        now: Time,
        asker: &Asker,
        ids: impl ExactSizeIterator<Item = &'a str>,
        (list, key): (&str, &str),
        trigger: EventType,
    ) -> Result<Vec<(Number, MonitorReport)>> {
        check_count(ids.len(), list)?;
        let mut spent = 0;
        let one = |id| {
            // An operator's monitor is in the tenant `default`, but may show the whole node.
            let is_visible = |number: &Number| {
                let entry = &self.monitors.entries[number];
                let is_own = matches!(entry.target.subject, Subject::Entity(_));
                asker.is_operator || is_own || !entry.owner.is_operator
            };
            let number = self.monitors.find(&asker.tenant, id).filter(is_visible);
            let number = number
                .ok_or_else(|| Error::missing("no monitor has this id").at_entry(list, key, id))?;
            let entry = &self.monitors.entries[&number];
            if let Some(dpn) = self.reader_elsewhere(entry) {
                let silent = || Error::missing(format_args!("DPN '{dpn}' has not given a reading"));
                let mut report = match self.fetched_reading(number) {
                    None if trigger == EventType::Probed => {
                        return Err(silent().at_entry(list, key, id));
                    }
                    fetched => {
                        fetched.unwrap_or_else(|| entry.report(now, trigger, Default::default()))
                    }
                };
                (report.trigger, report.event) = (Some(trigger as u32), Some(trigger.into()));
                return Ok((number, report));
            }
            let (reading, cost) = self.reading(&entry.owner, &entry.target);
            spend(&mut spent, cost)?;
            Ok((number, entry.report(now, trigger, reading)))
        };
        ids.map(one).collect()
    }

    fn deregister(
        &mut self,
        now: Time,
        asker: &Asker,
        request: &DeregisterMonitorRequest,
    ) -> Result<Vec<MonitorReport>> {
        let ids = request.monitors.iter().map(|monitor| monitor.monitor_id());
        let found = self.look_up(
            now,
            asker,
            ids,
            ("monitors", "monitor-id"),
            EventType::DeregFinalValue,
        )?;
        let mut reports = Vec::new();
        for (number, report) in found {
            let entry = self.monitors.end(number, &mut self.core.journal);
            // Its own client learns that it has ended, whoever ended it.
            if let Some(entry) = entry.filter(|entry| entry.owner.client != asker.client) {
                self.send_report(now, &entry.owner, report.clone());
            }
            reports.extend(request.final_report.unwrap_or(true).then_some(report));
        }
        Ok(reports)
    }

    fn probe(
        &self,
        now: Time,
        asker: &Asker,
        request: &ProbeRequest,
    ) -> Result<Vec<MonitorReport>> {
        for dpn in request.targets.iter().flat_map(|target| &target.dpn_id) {
            (self.compiler().check_dpn(&asker.tenant, dpn)).map_err(|error| error.at("targets"))?;
        }
        let ids = request.targets.iter().map(|target| target.target());
        let found = self.look_up(now, asker, ids, ("targets", "target"), EventType::Probed)?;
        Ok(found.into_iter().map(|(_, report)| report).collect())
    }

    /// Ends a client's monitors, without reports.
    pub(in crate::agent) fn end_monitors_of(&mut self, tenant: &Id, client: &str) {
        let numbers = self
            .monitors
            .by_id
            .get(tenant)
            .into_iter()
            .flat_map(|ids| ids.values());
        let is_own = |number: &Number| *self.monitors.entries[number].owner.client == *client;
        for number in Vec::from_iter(numbers.copied().filter(is_own)) {
            self.monitors.end(number, &mut self.core.journal);
        }
    }
}
