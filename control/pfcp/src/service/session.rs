//! Establishing, modifying and deleting a session (TS 29.244 §6.3), each whole or not at all.

use super::Pfcp;
use super::dispatch::Response;
use super::install::withdraw;
use crate::choose::Chooser;
use crate::counts::Count;
use crate::rules::{Rules, Urr, because, find, flag};
use crate::sessions::Session;
use crate::usage::UsageReports;
use crate::wire::fault::{Fault, Result, RuleKind};
use crate::wire::{Group, IeType, Writer};
use crate::{Path, Plane, Seid, limits};

/// RESTI in the PFCPSEReq-Flags (§8.2.136).
const RESTORATION: u32 = 1;

impl Pfcp {
    pub(super) fn establish(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: Group,
        reply: &mut Response,
    ) -> Result<()> {
        let peer = self.peers.sender(path, request)?;
        let remote_seid = request.need(IeType::Fseid)?.seid()?;
        request.need(IeType::CreatePdr)?;
        request.need(IeType::CreateFar)?;
        self.check_growth()?;
        let mut session = Session::new(plane.now, self.last_seid + 1, peer, remote_seid);
        session.generation = self.peers.associations[&peer].generation;
        session.is_restored = request.flags(IeType::PfcpseReqFlags) & RESTORATION != 0;
        let (mut rules, _) = session.rules.edited(request)?;
        let created = self.chooser(plane, &session).choose(&mut rules)?;
        self.install(plane, &mut session, &mut rules)?;
        rules.urrs.iter_mut().for_each(|urr| urr.start(plane.now));
        (session.rules, self.last_seid) = (rules, session.seid);
        self.peers.count_sessions(peer, 1);
        self.counts.add(Count::SessionsEstablished);
        reply.changed = Some(session.seid);
        let ies = reply.ies.accepted().fseid(session.seid, path.local.ip());
        ies.bytes(&created.0);
        self.keep(plane.now, session);
        Ok(())
    }

    fn chooser<'a>(&'a self, plane: &'a mut Plane, session: &'a Session) -> Chooser<'a> {
        let path = self.peers.associations[&session.peer].path;
        let has_kernel_tunnel = (self.kernel_tunnels.iter()).any(|own| own.ip() == path.local.ip());
        Chooser {
            core: plane.core,
            settings: &self.settings,
            tenant: &self.tenant,
            session,
            kernel_path: has_kernel_tunnel.then_some(path),
        }
    }

    /// Refuses new sessions and rules while what is needed for usage takes up the room.
    fn check_growth(&self) -> Result<()> {
        if self.is_store_full {
            return Err(Fault::full("`max_bytes` in [cluster] is reached"));
        }
        match self.sessions.deleted() < 2 * limits::DELETED_SESSIONS {
            true => Ok(()),
            false => Err(Fault::full(
                "too many deleted sessions have usage to report",
            )),
        }
    }

    pub(super) fn modify(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        request: Result<Group>,
        reply: &mut Response,
    ) -> Result<()> {
        let mut session = self.sessions.take(seid).expect("the caller has found it");
        session.generation = self.peers.associations[&session.peer].generation;
        let changed = request.and_then(|request| self.change(plane, &mut session, request, reply));
        self.keep(plane.now, session);
        changed
    }

    fn change(
        &mut self,
        plane: &mut Plane,
        session: &mut Session,
        request: Group,
        reply: &mut Response,
    ) -> Result<()> {
        let remote_seid = request.get(IeType::Fseid).map(|ie| ie.seid()).transpose()?;
        let (mut rules, mut removed) = session.rules.edited(request)?;
        let flags = request.flags(IeType::PfcpsmReqFlags);
        let queried = queried(request, flags, &rules, &removed)?;
        if rules.len() > session.rules.len() {
            self.check_growth()?;
        }
        let has_reports = !queried.is_empty() || !removed.is_empty();
        if has_reports && session.ledger.reports().len() >= limits::UNANSWERED_PER_SESSION {
            return Err(Fault::full("too many of its usage reports are unanswered"));
        }
        (rules.fars.iter_mut()).for_each(|far| far.marks_end |= flags & flag::END_MARKER != 0);
        rules.drops_buffered = flags & flag::DROP_BUFFERED != 0;
        let created = self.chooser(plane, session).choose(&mut rules)?;
        self.install(plane, session, &mut rules)?;

        if has_reports {
            // A packet that has left is counted once its worker has finished the burst.
            plane.core.settle();
        }
        // The removed URRs come first, since a new one may have the id of one of them.
        let first_kept = removed.len();
        removed.append(&mut rules.urrs);
        session.replace_rules(plane, rules, &mut removed);
        session.rules.urrs = removed.split_off(first_kept);

        let (now, urrs, mut usage) = (plane.now, &mut session.rules.urrs, UsageReports::default());
        usage.add(now, &mut removed, |_| because::TERMINATION);
        let query = |urr: &mut Urr| because::QUERY * u32::from(queried.contains(&urr.id));
        let answers = usage.add(now, urrs, query);
        if let Some(reference) = request.get(IeType::QueryUrrReference) {
            let reference = &reference.rest[..reference.rest.len().min(4)];
            for answer in answers {
                answer.ie(IeType::QueryUrrReference, reference);
            }
        }
        urrs.iter_mut().for_each(|urr| urr.start(now));
        if request.has(IeType::UserPlaneInactivityTimer) {
            session.polling.restart_inactivity(now);
        }
        if let Some(new) = remote_seid.filter(|&new| new != session.remote_seid) {
            // The report that is on its way is sent again with the new SEID.
            session.remote_seid = new;
            self.peers.recall_usage(session);
        }
        (reply.remote_seid, reply.changed) = (session.remote_seid, Some(session.seid));
        let ies = reply.ies.accepted().bytes(&created.0);
        usage.fill(ies, IeType::UsageReportWithinSessionModificationResponse);
        announce(ies, usage.len());
        session.ledger.add(&mut self.report_numbers, usage);
        Ok(())
    }

    pub(super) fn delete(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        request: Result<Group>,
        reply: &mut Response,
    ) -> Result<()> {
        request?;
        let mut session = self.sessions.take(seid).expect("the caller has found it");
        withdraw(plane, [&*session]);
        let (has_urrs, mut usage) = (!session.rules.urrs.is_empty(), UsageReports::default());
        if has_urrs {
            plane.core.settle();
            session.measure(plane);
            usage.add(plane.now, &mut session.rules.urrs, |_| because::TERMINATION);
        }
        self.retire(&mut session);
        reply.changed = Some(seid);
        let ies = reply.ies.accepted();
        usage.fill(ies, IeType::UsageReportWithinSessionDeletionResponse);
        session.ledger.add(&mut self.report_numbers, usage);
        announce(ies, session.ledger.count());
        if has_urrs || !session.ledger.is_empty() {
            self.keep_deleted(plane, session);
        }
        Ok(())
    }
}

/// Tells the peer that so many usage reports are still to come in requests (§5.2.2.3.1).
fn announce(ies: &mut Writer, reports: usize) {
    if reports > 0 {
        let count = (reports.min(0x7fff) as u16).to_be_bytes();
        ies.ie(IeType::AdditionalUsageReportsInformation, &count);
    }
}

/// The ids of the URRs that a modification asks about.
fn queried(request: Group, flags: u32, rules: &Rules, removed: &[Urr]) -> Result<Vec<u32>> {
    let named = request.all(IeType::QueryUrr).map(|query| {
        let id = query.group()?.need(IeType::UrrId)?.u32()?;
        match find(&rules.urrs, id).or_else(|| find(removed, id)) {
            Some(_) => Ok(id),
            None => Err(Fault::rule("it does not exist").in_rule(RuleKind::Urr, id)),
        }
    });
    let all = rules.urrs.iter().filter(|_| flags & flag::QUERY_ALL != 0);
    named.chain(all.map(|urr| Ok(urr.id))).collect()
}
