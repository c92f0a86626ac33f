//! The front end itself: its state, and the procedures that act on it.

mod association;
mod dispatch;
mod gtpu;
mod install;
mod report;
mod session;
mod shutdown;
mod status;
mod stored;
mod triggers;

use std::net::SocketAddr;

use kedge_core::store::Class;
use kedge_core::{Core, Protocol};
use kedge_model::{DEFAULT_TENANT, Id};
use pipeline_spec::Time;

pub use self::stored::Record;
use crate::counts::{Count, Counts};
use crate::peers::Peers;
use crate::policies::Policies;
use crate::replies::Replies;
use crate::requests::Requests;
use crate::sessions::{Session, Sessions};
use crate::usage::ReportNumbers;
use crate::{Datagram, HeartbeatResponder, Plane, Pool, Seid, Settings, limits, wire};

/// What the core's rights let the node do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Serving,
    /// Nothing can be stored. The node answers heartbeats, and its usage reports wait.
    Refusing,
    /// Another node speaks for this one, or is about to.
    Silent,
}

pub struct Pfcp {
    settings: Settings,
    /// The addresses at which the kernel receives GTP-U for the node.
    kernel_tunnels: Vec<SocketAddr>,
    recovery_time_stamp: u32,
    heartbeats: HeartbeatResponder,
    standing: Standing,
    is_store_full: bool,
    peers: Peers,
    sessions: Sessions,
    last_seid: Seid,
    report_numbers: ReportNumbers,
    /// Whether the node is about to hand over, and so makes no more usage reports.
    holds_usage: bool,
    last_acknowledgement: Time,
    /// PFCP has no tenants, so its sessions belong to the default one.
    tenant: Id,
    policies: Policies,
    replies: Replies,
    counts: Counts,
    outbox: Vec<Datagram>,
}

impl Pfcp {
    pub fn new(plane: &mut Plane, settings: Settings, kernel_tunnels: Vec<SocketAddr>) -> Self {
        let (now, started) = (plane.now, wire::timestamp(plane.now));
        // A control plane restores its sessions with their old TEIDs while new ones are being
        // chosen, so each run of a node without a store starts somewhere else.
        plane.core.cursors_mut(Protocol::Pfcp).last_teid =
            started.wrapping_mul(0x9e37_79b9) >> 1 | 1 << 30;
        Self {
            tenant: DEFAULT_TENANT.into(),
            heartbeats: HeartbeatResponder::new(&settings),
            settings,
            kernel_tunnels,
            recovery_time_stamp: started,
            standing: Standing::Serving,
            is_store_full: false,
            peers: Peers::default(),
            sessions: Sessions::default(),
            // Without a store, these keep each run's numbers apart from those of the last.
            last_seid: u64::from(started & 0xfffff | 0x100000) << 32,
            report_numbers: ReportNumbers(now.0 >> 12),
            holds_usage: false,
            last_acknowledgement: Time(0),
            policies: Policies::default(),
            replies: Replies::default(),
            counts: Counts::default(),
            outbox: Vec::new(),
        }
    }

    pub fn heartbeat_responder(&self) -> HeartbeatResponder {
        self.heartbeats.clone()
    }

    /// Call it whenever datagrams that were taken have been let go, with the number that could not
    /// be sent. The Recovery Time Stamp is stored by then, so any thread may tell it.
    pub fn note_send_failures(&mut self, count: usize) {
        self.counts.add_many(Count::SendFailures, count);
        let stamp = (self.standing != Standing::Silent).then_some(self.recovery_time_stamp);
        self.heartbeats.set_recovery_time_stamp(stamp);
    }

    /// While the store is full, new sessions and new rules are refused.
    pub fn set_store_full(&mut self, is_full: bool) {
        self.is_store_full = is_full;
    }

    /// A pool that stays goes on from where it was.
    pub fn set_pools(&mut self, core: &mut Core, pools: Vec<Pool>) {
        let exists = |name: &str| pools.iter().any(|pool| pool.prefix.to_string() == name);
        (core.cursors_mut(Protocol::Pfcp)).keep_pools(&self.tenant, exists);
        self.settings.pools = pools;
    }

    /// Call it when the core's rights may have changed.
    pub fn follow_rights(&mut self, plane: &mut Plane) {
        let standing = match (plane.core.rights.own, plane.core.rights.is_refusing) {
            (false, _) => Standing::Silent,
            (true, true) => Standing::Refusing,
            (true, false) => Standing::Serving,
        };
        let before = std::mem::replace(&mut self.standing, standing);
        if before == standing {
            return;
        }
        self.peers.due = plane.now;
        if standing == Standing::Silent {
            self.heartbeats.set_recovery_time_stamp(None);
        }
        if before != Standing::Silent {
            return;
        }
        // A peer may learn the Recovery Time Stamp from a heartbeat alone.
        plane.core.journal.mark(Class::PfcpNode.slot(0));
        (self.peers.associations.values_mut())
            .for_each(|own| own.requests = Requests::new(plane.now));
        for session in self.sessions.any_from(0) {
            session.polling.restart_inactivity(plane.now);
            self.peers.note_usage(session);
        }
    }

    /// When [`advance`](Self::advance) next has work.
    pub fn deadline(&self) -> Option<Time> {
        let session = (self.sessions.next_due()).filter(|_| self.standing == Standing::Serving);
        let has_peers = !self.peers.associations.is_empty() && self.standing != Standing::Silent;
        let request = has_peers.then_some(self.peers.due);
        session.into_iter().chain(request).min()
    }

    pub fn advance(&mut self, plane: &mut Plane) {
        if self.standing == Standing::Serving {
            self.poll_sessions(plane);
        }
        if self.standing != Standing::Silent {
            self.send_requests(plane);
        }
        self.replies.expire(plane.now);
        self.policies.remove_unused(plane.core);
    }

    /// They may be sent once the pipeline has settled, and what they tell of is stored.
    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        std::mem::take(&mut self.outbox)
    }

    /// Puts a session in the table, and in line with its peer if it has usage to report.
    fn keep(&mut self, now: Time, session: Box<Session>) {
        self.peers.note_usage(&session);
        self.sessions.put(now, session);
    }

    /// Keeps a deleted session for as long as its last usage may not have reached the peer.
    fn keep_deleted(&mut self, plane: &Plane, mut session: Box<Session>) {
        let keeps_reply =
            plane.core.journal.is_on && self.sessions.deleted() < limits::DELETED_SESSIONS;
        if keeps_reply || !session.ledger.is_empty() {
            session.deleted_until = Some(plane.now + limits::REPLY_TIME);
            self.keep(plane.now, session);
        }
    }
}
