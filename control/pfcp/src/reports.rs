//! Session reports (TS 29.244 §6.3.5): from the data plane's events, and from reading its counters.

use kedge_core::store::Class;
use pipeline_spec::{Event, Time};

use super::fault::Cause;
use super::rules::{FarAction, Rule, Urr, find, flag};
use super::sessions::Session;
use super::wire::{Group, IeType, MsgType, Writer};
use super::{OWN, Pfcp, Plane, Seid, limits, usage};

/// The Report Type (§8.2.21).
const DOWNLINK_DATA: u8 = 1;
const USAGE: u8 = 2;
const ERROR_INDICATION: u8 = 4;
const INACTIVITY: u8 = 8;

/// Readings between two batches of requests.
const POLLS_AT_ONCE: usize = 512;

impl Pfcp {
    /// Puts a session in the table, with its timer.
    pub(super) fn keep(&mut self, plane: &Plane, seid: Seid, mut session: Box<Session>) {
        self.schedule(plane.now, seid, &mut session);
        self.sessions.insert(seid, session);
    }

    fn schedule(&mut self, now: Time, seid: Seid, session: &mut Session) {
        let due = session.watch.next(now, &session.rules, self.timers.len());
        if let Some(old) = std::mem::replace(&mut session.watch.due, due) {
            self.timers.remove(&(old, seid));
        }
        self.timers.extend(due.map(|due| (due, seid)));
    }

    pub(super) fn poll_sessions(&mut self, plane: &mut Plane) {
        for _ in 0..POLLS_AT_ONCE {
            if self.timers.first().is_none_or(|&(due, _)| due > plane.now) {
                break;
            }
            if let Some((_, seid)) = self.timers.pop_first()
                && let Some(mut session) = self.sessions.remove(&seid)
            {
                session.watch.due = None;
                self.poll(plane, seid, &mut session);
                self.keep(plane, seid, session);
            }
        }
    }

    fn poll(&mut self, plane: &mut Plane, seid: Seid, session: &mut Session) {
        let (now, mut urrs) = (plane.now, std::mem::take(&mut session.rules.urrs));
        session
            .watch
            .collect(plane, seid, &mut session.rules, &mut urrs);
        let blocked = |urrs: &[Urr]| urrs.iter().filter(|urr| urr.count.is_blocked).count();
        let before = blocked(&urrs);
        let reports = usage::reports(&mut urrs, now, Vec::new(), |urr| urr.due(now));
        let has_run_out = blocked(&urrs) != before;
        session.rules.urrs = urrs;
        if has_run_out {
            self.reinstall(plane, seid, session);
        }
        let is_old = |since: Time| since + self.storing.checkpoint <= now;
        if has_run_out || !reports.is_empty() || session.watch.unsaved_since.is_some_and(is_old) {
            plane.journal.mark(Class::PfcpSession.slot(seid));
        }
        self.report_usage(now, seid, session, reports);

        let (watch, inactivity) = (&mut session.watch, session.rules.inactivity);
        let is_over = |last: &mut Time| inactivity.is_some_and(|time| *last + time <= now);
        let is_inactive = watch.last_active.take_if(is_over).is_some();
        if let Some((_, pdr)) = watch.paging.take_if(|(at, _)| *at <= now) {
            self.report_downlink_data(now, seid, session, pdr);
        }
        if is_inactive {
            self.report(now, seid, session, INACTIVITY, &Writer::default());
        }
    }

    fn reinstall(&mut self, plane: &mut Plane, seid: Seid, session: &mut Session) {
        let mut rules = session.rules.clone();
        // If the FAR for the lack of quota cannot be carried out, the packets are dropped.
        let installed = self.install(plane, seid, session, &mut rules).or_else(|_| {
            rules.urrs.iter_mut().for_each(|urr| urr.quota_far = None);
            self.install(plane, seid, session, &mut rules)
        });
        match installed {
            Ok(held) => {
                let replaced = std::mem::replace(&mut session.held, held);
                self.let_go(plane, replaced);
                plane.pipeline.settle();
            }
            Err(fault) => tracing::error!("PFCP: session {seid:#x} outruns its quota: {fault}"),
        }
    }

    fn report(&mut self, now: Time, seid: Seid, session: &Session, kind: u8, content: &Writer) {
        let mut ies = Writer::default();
        ies.ie(IeType::ReportType, &[kind]).bytes(&content.0);
        let seids = Some((seid, session.remote_seid));
        self.request(now, session.peer, MsgType::SessionReportRequest, seids, ies);
    }

    fn report_usage(&mut self, now: Time, seid: Seid, session: &Session, mut reports: Vec<Writer>) {
        while !reports.is_empty() {
            let mut ies = Writer::default();
            fill(
                &mut ies,
                IeType::UsageReportWithinSessionReportRequest,
                &mut reports,
            );
            self.report(now, seid, session, USAGE, &ies);
        }
    }

    /// Reports that do not fit the response follow it in requests (§5.2.2.3.1).
    pub(super) fn answer_with_usage(
        &mut self,
        now: Time,
        seid: Seid,
        session: &Session,
        kind: IeType,
        mut reports: Vec<Writer>,
        reply: &mut Writer,
    ) {
        fill(reply, kind, &mut reports);
        if !reports.is_empty() {
            let count = (reports.len() as u16).to_be_bytes();
            reply.ie(IeType::AdditionalUsageReportsInformation, &count);
            self.report_usage(now, seid, session, reports);
        }
    }

    fn report_downlink_data(&mut self, now: Time, seid: Seid, session: &Session, pdr: u16) {
        let rules = &session.rules;
        let notifies = FarAction::Buffer { notify: true };
        let pdr = find(&rules.pdrs, pdr.into());
        let Some(pdr) = pdr.filter(|pdr| {
            rules
                .acting_far(pdr)
                .is_some_and(|far| far.action == notifies)
        }) else {
            return;
        };
        let mut ies = Writer::default();
        ies.with(IeType::DownlinkDataReport, |report| {
            report.ie(IeType::PdrId, &pdr.id.to_be_bytes());
            // With a QFI, and without a paging policy value, which Open5GS would refuse.
            match rules.qfi(pdr) {
                Some(qfi) => report.ie(IeType::DownlinkDataServiceInformation, &[2, qfi]),
                None => report,
            }
        });
        self.report(now, seid, session, DOWNLINK_DATA, &ies);
    }

    /// Takes an event of the data plane, if it is about PFCP's sessions or all of them.
    pub fn notice(&mut self, now: Time, event: &Event) {
        let seid = match *event {
            Event::PathFailed { peer } => return self.report_path(now, peer, false),
            Event::PathRestored { peer } => return self.report_path(now, peer, true),
            Event::Packet {
                session,
                rule,
                ref bytes,
            } if session.0 & OWN != 0 => {
                return self.send_gtpu(session.0 ^ OWN, rule, bytes);
            }
            Event::DownlinkData { session, .. } | Event::ErrorIndication { session, .. } => {
                session.0 ^ OWN
            }
            _ => return,
        };
        let Some(mut session) = self.sessions.remove(&seid) else {
            return;
        };
        if let Event::DownlinkData { rule, .. } = *event {
            let rules = &session.rules;
            let bar = find(&rules.pdrs, rule.0)
                .and_then(|pdr| find(&rules.bars, rules.acting_far(pdr)?.bar?));
            match bar
                .map(|bar| bar.notification_delay)
                .filter(|delay| !delay.is_zero())
            {
                Some(delay) => {
                    session
                        .watch
                        .paging
                        .get_or_insert((now + delay, rule.0 as u16));
                }
                None => self.report_downlink_data(now, seid, &session, rule.0 as u16),
            }
            self.schedule(now, seid, &mut session);
        } else if let Event::ErrorIndication { peer, teid, .. } = *event {
            let mut ies = Writer::default();
            ies.with(IeType::ErrorIndicationReport, |report| {
                report.fteid(teid, &[peer])
            });
            self.report(now, seid, &session, ERROR_INDICATION, &ies);
        }
        self.sessions.insert(seid, session);
    }

    pub(super) fn take_report_response(&mut self, plane: &mut Plane, seid: Seid, response: Group) {
        let Some(session) = self.sessions.get_mut(&seid) else {
            return;
        };
        if response.flags(IeType::Cause) as u8 == Cause::SessionContextNotFound as u8 {
            return self.discard(plane, &[seid]);
        }
        let update = response.get(IeType::UpdateBarWithinSessionReportResponse);
        if let Some(Ok(group)) = update.map(|field| field.group()) {
            plane.journal.mark(Class::PfcpSession.slot(seid));
            let id = group.flags(IeType::BarId) & 0xff;
            for bar in session.rules.bars.iter_mut().filter(|bar| bar.id() == id) {
                // A response cannot be refused, and a bad one changes nothing.
                let _ = bar.update(id, group);
            }
        }
        if response.flags(IeType::PfcpsrrspFlags) & flag::DROP_BUFFERED != 0
            && let Some(mut session) = self.sessions.remove(&seid)
        {
            session.rules.drops_buffered = true;
            self.reinstall(plane, seid, &mut session);
            session.rules.drops_buffered = false;
            self.sessions.insert(seid, session);
        }
    }
}

/// Moves as many reports as one message has room for.
fn fill(ies: &mut Writer, kind: IeType, reports: &mut Vec<Writer>) {
    // The header, and the IEs that come after the reports or before them.
    const ROOM: usize = limits::MESSAGE_BYTES - 32;
    let mut moved = 0;
    while let Some(report) = reports
        .get(moved)
        .filter(|own| ies.0.len() + own.0.len() + 4 <= ROOM)
    {
        ies.ie(kind, &report.0);
        moved += 1;
    }
    reports.drain(..moved);
}
