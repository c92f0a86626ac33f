//! A session, and the table of all sessions with their timers.

use std::collections::{BTreeMap, BTreeSet};

use kedge_core::Resource;
use kedge_core::store::Class;
use pipeline_spec::{SessionId, Time};

use super::peers::PeerId;
use super::policies::Treatment;
use super::replies;
use super::rules::{Rules, Urr, find};
use super::usage::{Ledger, Polling, Report, ReportNumbers, UsageReports};
use super::{Plane, Seid, seid_of};

/// What a session keeps from being removed.
#[derive(Default)]
pub struct Held {
    pub resources: Vec<Resource>,
    pub treatments: Vec<Treatment>,
}

pub struct Session {
    pub seid: Seid,
    pub peer: PeerId,
    /// The peer's identifier for the session.
    pub remote_seid: u64,
    /// The generation that its association had when the peer last named the session.
    pub generation: u32,
    /// Whether the peer established it anew after the node had restarted.
    pub is_restored: bool,
    pub rules: Rules,
    pub held: Held,
    pub polling: Polling,
    pub ledger: Ledger,
    /// The last request that changed it. The reply is stored with the session, for a peer that asks
    /// again after a restart or a failover.
    pub last_request: Option<replies::Key>,
    /// A deleted session has no rules. It stays until its reports are acknowledged, and then until
    /// this time, in case the response with its last usage was lost.
    pub deleted_until: Option<Time>,
    /// Its entry in the timers.
    due: Option<Time>,
}

impl Session {
    pub fn new(now: Time, seid: Seid, peer: PeerId, remote_seid: u64) -> Box<Self> {
        Box::new(Self {
            seid,
            peer,
            remote_seid,
            generation: 0,
            is_restored: false,
            rules: Rules::default(),
            held: Held::default(),
            polling: Polling::new(now),
            ledger: Ledger::default(),
            last_request: None,
            deleted_until: None,
            due: None,
        })
    }

    pub fn is_deleted(&self) -> bool {
        self.deleted_until.is_some()
    }

    /// Has its record written with the next group of changes.
    pub fn store(&self, plane: &mut Plane) {
        plane.core.journal.mark(Class::PfcpSession.slot(self.seid));
    }

    /// Brings its URRs up to date with the data plane's counters.
    pub fn measure(&mut self, plane: &mut Plane) {
        let mut urrs = std::mem::take(&mut self.rules.urrs);
        (self.polling).measure(plane, self.seid, &mut self.rules, &mut urrs);
        self.rules.urrs = urrs;
    }

    /// Takes the rules that have just been installed. What was counted up to here belongs to the
    /// URRs that the old PDRs had, which are among `urrs`.
    pub fn replace_rules(&mut self, plane: &mut Plane, mut rules: Rules, urrs: &mut [Urr]) {
        let old = &mut self.rules;
        if (old.pdrs.iter()).any(|pdr| find(&rules.pdrs, pdr.id.into()).is_none()) {
            plane.core.settle();
        }
        self.polling.measure(plane, self.seid, old, urrs);
        for pdr in &mut rules.pdrs {
            let was = find(&old.pdrs, pdr.id.into());
            pdr.counted = was.map(|was| was.counted).unwrap_or_default();
        }
        self.rules = rules;
    }

    pub fn has_usage_to_report(&self) -> bool {
        !self.ledger.is_empty() || self.rules.urrs.iter().any(Urr::owes_report)
    }

    /// The usage report to send next. It is made only now, so it has all the usage and all the
    /// triggers that have come up while the session waited for its turn.
    pub fn next_report(
        &mut self,
        plane: &mut Plane,
        numbers: &mut ReportNumbers,
    ) -> Option<&Report> {
        if self.ledger.is_empty() && self.has_usage_to_report() {
            self.measure(plane);
            let mut usage = UsageReports::default();
            usage.add(plane.now, &mut self.rules.urrs, Urr::take_triggers);
            self.ledger.add(numbers, usage);
            self.store(plane);
            plane.core.journal.mark(Class::PfcpNode.slot(0));
        }
        self.ledger.reports().first()
    }
}

#[derive(Default)]
pub struct Sessions {
    all: BTreeMap<Seid, Box<Session>>,
    /// How many of them are deleted.
    deleted: usize,
    /// When each session is next looked at.
    timers: BTreeSet<(Time, Seid)>,
}

impl Sessions {
    /// How many are in force.
    pub fn len(&self) -> usize {
        self.all.len() - self.deleted
    }

    pub fn deleted(&self) -> usize {
        self.deleted
    }

    /// A session that is in force.
    pub fn get(&self, seid: Seid) -> Option<&Session> {
        self.get_any(seid).filter(|session| !session.is_deleted())
    }

    /// The session in force that has this id in the data plane.
    pub fn by_id(&self, id: SessionId) -> Option<&Session> {
        self.get(seid_of(id)?)
    }

    /// A session, even a deleted one.
    pub fn get_any(&self, seid: Seid) -> Option<&Session> {
        self.all.get(&seid).map(|session| &**session)
    }

    /// For a change that leaves its timer, and whether it is deleted, as they are.
    pub fn get_mut(&mut self, seid: Seid) -> Option<&mut Session> {
        self.all.get_mut(&seid).map(|session| &mut **session)
    }

    /// The sessions in force, from this SEID on.
    pub fn from(&self, first: Seid) -> impl Iterator<Item = &Session> {
        let all = self.all.range(first..).map(|(_, session)| &**session);
        all.filter(|session| !session.is_deleted())
    }

    /// All sessions from this SEID on, for changes as with [`get_mut`](Self::get_mut).
    pub fn any_from(&mut self, first: Seid) -> impl Iterator<Item = &mut Session> {
        self.all.range_mut(first..).map(|(_, own)| &mut **own)
    }

    /// Takes a session out, to change it and [`put`](Self::put) it back, or to drop it.
    pub fn take(&mut self, seid: Seid) -> Option<Box<Session>> {
        let mut session = self.all.remove(&seid)?;
        self.deleted -= usize::from(session.is_deleted());
        if let Some(due) = session.due.take() {
            self.timers.remove(&(due, seid));
        }
        Some(session)
    }

    pub fn put(&mut self, now: Time, mut session: Box<Session>) {
        session.due = match session.deleted_until {
            Some(until) => session.ledger.is_empty().then_some(until),
            None => (session.polling).next(now, &session.rules, self.timers.len()),
        };
        (self.timers).extend(session.due.map(|due| (due, session.seid)));
        self.deleted += usize::from(session.is_deleted());
        self.all.insert(session.seid, session);
    }

    pub fn next_due(&self) -> Option<Time> {
        self.timers.first().map(|&(due, _)| due)
    }

    pub fn take_due(&mut self, now: Time) -> Option<Box<Session>> {
        let &(_, seid) = self.timers.first().filter(|(due, _)| *due <= now)?;
        self.take(seid)
    }
}
