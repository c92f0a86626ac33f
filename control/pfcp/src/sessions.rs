//! Establishing, modifying and deleting a session (TS 29.244 §6.3), each whole or not at all.

use kedge_core::store::Class;
use pipeline_spec::{Change, Time};

use super::associations::PeerId;
use super::dispatch::Response;
use super::fault::{Cause, Fault, Result, RuleKind};
use super::install::Held;
use super::rules::{Rules, Urr, find, flag};
use super::usage::because;
use super::watch::Watch;
use super::wire::{Group, IeType, Writer};
use super::{Count, Path, Pfcp, Plane, Seid, session_id, usage};

/// RESTI in the PFCPSEReq-Flags (§8.2.136).
const RESTORATION: u32 = 1;

pub struct Session {
    pub peer: PeerId,
    /// The peer's identifier for it.
    pub remote_seid: u64,
    /// That of its association, when the peer last named it.
    pub generation: u32,
    /// It was established anew after the node had restarted.
    pub is_restored: bool,
    pub rules: Rules,
    pub held: Held,
    pub watch: Watch,
}

impl Pfcp {
    pub(super) fn establish(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: Group,
        reply: &mut Response,
    ) -> Result<()> {
        let remote_seid = request.need(IeType::Fseid).and_then(|ie| ie.seid());
        reply.seid = *remote_seid.as_ref().unwrap_or(&0);
        let (peer, remote_seid) = (self.sender(path, request)?, remote_seid?);
        request.need(IeType::CreatePdr)?;
        request.need(IeType::CreateFar)?;
        let mut session = Box::new(Session {
            peer,
            remote_seid,
            generation: self.associations[&peer].generation,
            is_restored: request.flags(IeType::PfcpseReqFlags) & RESTORATION != 0,
            rules: Rules::default(),
            held: Held::default(),
            watch: Watch::new(plane.now),
        });
        let (mut rules, _) = session.rules.edited(request)?;
        let created = self.choose(plane, &session, &mut rules)?;
        let seid = self.last_seid + 1;
        session.held = self.install(plane, seid, &session, &mut rules)?;
        rules.urrs.iter_mut().for_each(|urr| urr.start(plane.now));
        (session.rules, self.last_seid) = (rules, seid);
        self.associations
            .entry(peer)
            .and_modify(|own| own.sessions += 1);
        self.counts.add(Count::SessionsEstablished);
        self.keep(plane, seid, session);
        reply
            .ies
            .accepted()
            .fseid(seid, path.local.ip())
            .bytes(&created.0);
        Ok(())
    }

    /// Takes a session out of the table, for its own peer only. To any other it does not exist.
    fn take(&mut self, path: Path, seid: Seid, reply: &mut Response) -> Result<Box<Session>> {
        let is_own = (self.sessions.get(&seid)).is_some_and(|own| self.is_from(own.peer, path));
        let session = is_own.then(|| self.sessions.remove(&seid)).flatten();
        let session = session.ok_or_else(|| {
            let why = format!("it has no session of SEID {seid:#x}");
            Fault::new(Cause::SessionContextNotFound, why)
        })?;
        reply.seid = session.remote_seid;
        Ok(session)
    }

    pub(super) fn modify(
        &mut self,
        plane: &mut Plane,
        path: Path,
        seid: Seid,
        request: Result<Group>,
        reply: &mut Response,
    ) -> Result<()> {
        let mut session = self.take(path, seid, reply)?;
        session.generation = self.associations[&session.peer].generation;
        let changed = request.and_then(|body| self.change(plane, seid, &mut session, body, reply));
        self.keep(plane, seid, session);
        changed
    }

    fn change(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        session: &mut Session,
        request: Group,
        reply: &mut Response,
    ) -> Result<()> {
        let remote_seid = request.get(IeType::Fseid).map(|ie| ie.seid()).transpose()?;
        let (mut rules, mut removed) = session.rules.edited(request)?;
        let flags = request.flags(IeType::PfcpsmReqFlags);
        let queried = queried(request, &rules, &removed)?;
        rules
            .fars
            .iter_mut()
            .for_each(|far| far.marks_end |= flags & flag::END_MARKER != 0);
        rules.drops_buffered = flags & flag::DROP_BUFFERED != 0;
        let created = self.choose(plane, session, &mut rules)?;
        let held = self.install(plane, seid, session, &mut rules)?;

        // What was counted up to here belongs to the URRs that the PDRs had.
        let is_gone = |id: u16| find(&rules.pdrs, id.into()).is_none();
        if session.rules.pdrs.iter().any(|pdr| is_gone(pdr.id)) {
            plane.pipeline.settle();
        }
        let mut old = std::mem::take(&mut session.rules);
        let first_kept = removed.len();
        removed.append(&mut rules.urrs);
        session.watch.collect(plane, seid, &mut old, &mut removed);
        rules.urrs = removed.split_off(first_kept);
        for pdr in &mut rules.pdrs {
            pdr.counted =
                find(&old.pdrs, pdr.id.into()).map_or_else(Default::default, |was| was.counted);
        }
        let replaced = std::mem::replace(&mut session.held, held);
        self.let_go(plane, replaced);

        let now = plane.now;
        let mut reports = usage::reports(&mut removed, now, Vec::new(), |_| because::TERMINATION);
        let ended = removed.iter().map(|urr| urr.id).collect();
        let mut answers = usage::reports(&mut rules.urrs, now, ended, |urr| {
            let is_asked = flags & flag::QUERY_ALL != 0 || queried.contains(&urr.id);
            if is_asked { because::QUERY } else { 0 }
        });
        if let Some(reference) = request.get(IeType::QueryUrrReference) {
            let reference = &reference.rest[..reference.rest.len().min(4)];
            for answer in &mut answers {
                answer.ie(IeType::QueryUrrReference, reference);
            }
        }
        reports.append(&mut answers);
        rules.urrs.iter_mut().for_each(|urr| urr.start(now));
        if request.has(IeType::UserPlaneInactivityTimer) {
            session.watch.restart_inactivity(now);
        }
        session.rules = rules;
        session.remote_seid = remote_seid.unwrap_or(session.remote_seid);
        reply.seid = session.remote_seid;
        reply.ies.accepted().bytes(&created.0);
        let kind = IeType::UsageReportWithinSessionModificationResponse;
        self.answer_with_usage(now, seid, session, kind, reports, &mut reply.ies);
        Ok(())
    }

    pub(super) fn delete(
        &mut self,
        plane: &mut Plane,
        path: Path,
        seid: Seid,
        request: Result<Group>,
        reply: &mut Response,
    ) -> Result<()> {
        let mut session = self.take(path, seid, reply)?;
        if let Err(fault) = request {
            self.sessions.insert(seid, session);
            return Err(fault);
        }
        withdraw(plane, &[seid]);
        let (mut urrs, mut reports) = (
            std::mem::take(&mut session.rules.urrs),
            Vec::<Writer>::new(),
        );
        if !urrs.is_empty() {
            plane.pipeline.settle();
            session
                .watch
                .collect(plane, seid, &mut session.rules, &mut urrs);
            reports = usage::reports(&mut urrs, plane.now, Vec::new(), |_| because::TERMINATION);
        }
        let kind = IeType::UsageReportWithinSessionDeletionResponse;
        self.answer_with_usage(
            plane.now,
            seid,
            &session,
            kind,
            reports,
            reply.ies.accepted(),
        );
        self.forget(plane, seid, *session);
        Ok(())
    }

    /// Deletes sessions that their peer has lost, so that nobody is left to report to.
    pub(super) fn discard(&mut self, plane: &mut Plane, seids: &[Seid]) {
        withdraw(plane, seids);
        for &seid in seids {
            if let Some(session) = self.sessions.remove(&seid) {
                self.counts.add(Count::SessionsDiscarded);
                self.forget(plane, seid, *session);
            }
        }
    }

    pub(super) fn forget(&mut self, plane: &mut Plane, seid: Seid, session: Session) {
        plane.journal.mark(Class::PfcpSession.slot(seid));
        self.timers
            .remove(&(session.watch.due.unwrap_or(Time(0)), seid));
        (self.associations.entry(session.peer)).and_modify(|own| own.sessions -= 1);
        self.let_go(plane, session.held);
    }
}

pub(super) fn withdraw(plane: &mut Plane, seids: &[Seid]) {
    let ids = seids.iter().map(|&seid| session_id(seid));
    if let Err(refusal) = plane
        .pipeline
        .commit(ids.clone().map(Change::RemoveSession).collect())
    {
        tracing::error!("PFCP: the data plane keeps a deleted session: {refusal}");
    }
    ids.for_each(|id| _ = plane.ledger.book(&plane.compiled.slices, id, Vec::new()));
    plane.ledger.commit();
}

fn queried(request: Group, rules: &Rules, removed: &[Urr]) -> Result<Vec<u32>> {
    let ids = request.all(IeType::QueryUrr).map(|query| {
        let id = query.group()?.need(IeType::UrrId)?.u32()?;
        match find(&rules.urrs, id).or_else(|| find(removed, id)) {
            Some(_) => Ok(id),
            None => Err(Fault::rule("it does not exist").in_rule(RuleKind::Urr, id)),
        }
    });
    ids.collect()
}
