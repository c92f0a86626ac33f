//! Registering, deregistering and probing. A request takes effect whole or not at all.

use foldhash::{HashMap, HashSet};
use kedge_core::check_quota;
use kedge_model::proto::{
    DeregisterMonitorRequest, EventType, Monitor, MonitorReport, ProbeRequest,
    RegisterMonitorRequest,
};
use kedge_model::{Error, Id, Kind, MonitorRequest, Result, limits, yang};
use pipeline_spec::Time;

use super::readings::is_counter;
use super::stored::reader_elsewhere;
use super::target::{Part, Target, resolve_target};
use super::turns::Level;
use super::{Entry, Monitors, Number, ReportMode, Subject};
use crate::monitors::send_report;
use crate::notifications::Notifications;
use crate::record::Owner;
use crate::view::View;

/// Readings that one request may cause: many times what a full request of contexts takes, and a
/// bound on one that names large vports many times over.
const READINGS_PER_REQUEST: usize = 1 << 22;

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

impl Monitors {
    pub fn carry_out(
        &mut self,
        view: View,
        out: &mut Notifications,
        now: Time,
        requester: &Owner,
        request: MonitorRequest,
    ) -> Result<Vec<MonitorReport>> {
        let reports = match request {
            MonitorRequest::Register(request) => self.register(view, now, requester, request),
            MonitorRequest::Deregister(request) => {
                self.deregister(view, out, now, requester, &request)
            }
            MonitorRequest::Probe(request) => self.probe(view, now, requester, &request),
        }?;
        for report in &reports {
            send_report(out, now, requester, report.clone());
        }
        Ok(reports)
    }

    fn register(
        &mut self,
        view: View,
        now: Time,
        requester: &Owner,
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
            prepared.push(
                self.prepare(view, now, requester, config, &mut spent)
                    .map_err(at)?,
            );
        }
        self.check_room(view, requester, &prepared)?;

        let mut reports = Vec::new();
        for (mut entry, reading) in prepared {
            if let ReportMode::Once(trigger) = entry.mode {
                reports.push(entry.report(now, trigger, reading));
                continue;
            }
            if let Some(old) = self.find(&requester.tenant, entry.config.monitor_id()) {
                self.end(old);
            }
            let due = entry.mode.first_turn(now);
            // As in RMON, a value that starts beyond a threshold is reported. A rate has none yet.
            if matches!(entry.mode, ReportMode::Threshold(_)) && !entry.config.per_second() {
                let crossed = entry.cross(reading.value);
                reports.extend(crossed.map(|trigger| entry.report(now, trigger, reading)));
            }
            self.last_number += 1;
            self.changed.push(self.last_number);
            self.add(self.last_number, entry, due);
        }
        Ok(reports)
    }

    /// Checks a monitor, and takes its first reading.
    pub(super) fn prepare(
        &self,
        view: View,
        now: Time,
        requester: &Owner,
        config: Monitor,
        spent: &mut usize,
    ) -> Result<(Entry, MonitorReport)> {
        if config.monitor_id().is_empty() {
            return Err(Error::missing("it is needed").at("monitor-id"));
        }
        let (target, named) = (resolve_target(view, requester, config.target()))
            .map_err(|error| error.at("target"))?;
        let mode = ReportMode::of(&config, named, now)?;
        let (reading, cost) = self.reading(view, requester, &target);
        spend(spent, cost)?;
        (self.check_fit(view, requester, &config, &mode, &target, &reading))
            .map_err(|error| error.at("target"))?;
        if !matches!(mode, ReportMode::Once(_))
            && let Some(old) = self.find(&requester.tenant, config.monitor_id())
            && self.entries[&old].owner.client != requester.client
        {
            return Err(Error::in_use("another client has a monitor with this id").at("monitor-id"));
        }
        let context = match &target.subject {
            Subject::Entity(key) if key.kind == Kind::Context => view.state.record(key),
            _ => None,
        };
        let entry = Entry {
            context: context.map(|record| record.serial),
            owner: requester.clone(),
            mode: mode.when(config.admin_state()),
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
        view: View,
        requester: &Owner,
        config: &Monitor,
        mode: &ReportMode,
        target: &Target,
        reading: &MonitorReport,
    ) -> Result<()> {
        if let Part::Values(part) = &target.part
            && reading.value.is_none()
            && reading.values.is_empty()
        {
            let (values, _) = self.values(view, requester, &target.subject);
            let names: Vec<_> = values.into_iter().map(|(name, _)| name).take(12).collect();
            let cause = format!("it has no value '{part}', but has {}", names.join(", "));
            return Err(Error::missing(cause));
        }
        if (matches!(mode, ReportMode::Threshold(_)) || config.per_second())
            && reading.value.is_none()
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
        if let ReportMode::Events(events) = mode
            && let Some(&event) = events.iter().find(|&&event| !target.can_have(event))
        {
            let name = yang::value_name("kedge.v1.EventType", event.into());
            return Err(Error::invalid(format_args!("{name} does not happen to it")));
        }
        Ok(())
    }

    fn check_room(
        &self,
        view: View,
        requester: &Owner,
        prepared: &[(Entry, MonitorReport)],
    ) -> Result<()> {
        let (mut added, mut by_subject) = (0, HashMap::default());
        for (entry, _) in prepared
            .iter()
            .filter(|(entry, _)| !matches!(entry.mode, ReportMode::Once(_)))
        {
            let (subject, old) = (
                &entry.target.subject,
                self.find(&requester.tenant, entry.config.monitor_id()),
            );
            added += usize::from(old.is_none());
            let of_tenant =
                |number: &&Number| self.entries[*number].owner.tenant == requester.tenant;
            let count = by_subject
                .entry(subject)
                .or_insert_with(|| self.of(subject).iter().filter(of_tenant).count());
            *count +=
                usize::from(old.is_none_or(|old| self.entries[&old].target.subject != *subject));
            if *count > limits::MONITORS_PER_TARGET {
                return Err(Error::limit(
                    limits::MONITORS_PER_TARGET,
                    "monitors of one target",
                ));
            }
        }
        let quota = view.core.grants().quota(&requester.tenant).monitors;
        check_quota(self.count(&requester.tenant) + added, quota, "monitors")?;
        if self.entries.len() + added > limits::MONITORS {
            return Err(Error::limit(limits::MONITORS, "monitors"));
        }
        Ok(())
    }

    /// The monitors with these ids, each with a report.
    fn look_up<'a>(
        &self,
        view: View,
        now: Time,
        requester: &Owner,
        ids: impl ExactSizeIterator<Item = &'a str>,
        (list, key): (&str, &str),
        trigger: EventType,
    ) -> Result<Vec<(Number, MonitorReport)>> {
        check_count(ids.len(), list)?;
        let mut spent = 0;
        let one = |id| {
            // An operator's monitor is in the tenant `default`, but may show the whole node.
            let is_visible = |number: &Number| {
                let entry = &self.entries[number];
                let is_own = matches!(entry.target.subject, Subject::Entity(_));
                requester.is_operator || is_own || !entry.owner.is_operator
            };
            let number = self.find(&requester.tenant, id).filter(is_visible);
            let number = number
                .ok_or_else(|| Error::missing("no monitor has this id").at_entry(list, key, id))?;
            let entry = &self.entries[&number];
            if let Some(dpn) = reader_elsewhere(view, entry) {
                let silent = || Error::missing(format_args!("DPN '{dpn}' has not given a reading"));
                let mut report = match view.fetched.reading(number) {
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
            let (reading, cost) = self.reading(view, &entry.owner, &entry.target);
            spend(&mut spent, cost)?;
            Ok((number, entry.report(now, trigger, reading)))
        };
        ids.map(one).collect()
    }

    fn deregister(
        &mut self,
        view: View,
        out: &mut Notifications,
        now: Time,
        requester: &Owner,
        request: &DeregisterMonitorRequest,
    ) -> Result<Vec<MonitorReport>> {
        let ids = request.monitors.iter().map(|monitor| monitor.monitor_id());
        let found = self.look_up(
            view,
            now,
            requester,
            ids,
            ("monitors", "monitor-id"),
            EventType::DeregFinalValue,
        )?;
        let mut reports = Vec::new();
        for (number, report) in found {
            let entry = self.end(number);
            // Its own client learns that it has ended, whoever ended it.
            if let Some(entry) = entry.filter(|entry| entry.owner.client != requester.client) {
                send_report(out, now, &entry.owner, report.clone());
            }
            reports.extend(request.final_report.unwrap_or(true).then_some(report));
        }
        Ok(reports)
    }

    fn probe(
        &self,
        view: View,
        now: Time,
        requester: &Owner,
        request: &ProbeRequest,
    ) -> Result<Vec<MonitorReport>> {
        for dpn in request.targets.iter().flat_map(|target| &target.dpn_id) {
            (view.compiler().check_dpn(&requester.tenant, dpn))
                .map_err(|error| error.at("targets"))?;
        }
        let ids = request.targets.iter().map(|target| target.target());
        let found = self.look_up(
            view,
            now,
            requester,
            ids,
            ("targets", "target"),
            EventType::Probed,
        )?;
        Ok(found.into_iter().map(|(_, report)| report).collect())
    }

    /// Ends a client's monitors, without reports.
    pub fn end_monitors_of(&mut self, tenant: &Id, client: &str) {
        let numbers = self
            .by_id
            .get(tenant)
            .into_iter()
            .flat_map(|ids| ids.values());
        let is_own = |number: &Number| *self.entries[number].owner.client == *client;
        for number in Vec::from_iter(numbers.copied().filter(is_own)) {
            self.end(number);
        }
    }
}
