//! PFCP's state in the store.
//!
//! A report is sent only once the counts that it has used up are stored, so none is reported twice.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_core::store::{Class, Slot};
use kedge_model::Error;
use pipeline_spec::CounterId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::associations::{Association, PeerId};
use super::install::Held;
use super::replies::Replies;
use super::requests::Requests;
use super::rules::Rules;
use super::sessions::{Session, withdraw};
use super::watch::Watch;
use super::wire::{IeType, Message};
use super::{NodeId, Path, Pfcp, Plane, Seid, replies, session_id};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Serving,
    /// Nothing can be stored. It answers heartbeats, and its usage reports wait.
    Refusing,
    /// Another node speaks for it, or is about to.
    Silent,
}

#[derive(Default)]
pub(super) struct Storing {
    pub standing: Standing,
    pub checkpoint: Duration,
    /// Each goes into its session's next record, for a peer whose reply a crash has cut off.
    replies: HashMap<Seid, (replies::Key, ByteBuf)>,
}

/// PFCP's records. The names of the variants are stored.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Record {
    PfcpNode(StoredNode),
    PfcpAssociation(Box<StoredAssociation>),
    PfcpSession(Box<StoredSession>),
}

impl kedge_core::store::Record for Record {
    fn class(&self) -> Class {
        match self {
            Self::PfcpNode(_) => Class::PfcpNode,
            Self::PfcpAssociation(_) => Class::PfcpAssociation,
            Self::PfcpSession(_) => Class::PfcpSession,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredNode {
    recovery_time_stamp: u32,
    last_seid: Seid,
    last_peer: PeerId,
    last_teid: u32,
    pools: Vec<(IpNet, u64)>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredAssociation {
    node_id: NodeId,
    path: Path,
    others: Vec<IpAddr>,
    recovery_time_stamp: u32,
    generation: u32,
}

#[derive(Serialize, Deserialize)]
pub struct StoredSession {
    peer: PeerId,
    remote_seid: u64,
    generation: u32,
    is_restored: bool,
    rules: Rules,
    last_reply: Option<(replies::Key, ByteBuf)>,
}

impl Pfcp {
    pub fn set_checkpoint(&mut self, interval: Duration) {
        self.storing.checkpoint = interval;
    }

    pub fn set_standing(&mut self, plane: &mut Plane, standing: Standing) {
        let before = std::mem::replace(&mut self.storing.standing, standing);
        for own in self.associations.values_mut() {
            if standing == Standing::Silent {
                self.waiting_bytes -= own.requests.clear();
            } else if before == Standing::Silent {
                own.requests.start(plane.now);
                own.requests.renumber(plane.now);
            }
        }
        self.next_request = plane.now;
        if before == Standing::Silent {
            // A peer may learn the recovery time stamp from a heartbeat alone.
            plane.journal.mark(Class::PfcpNode.slot(0));
            for session in self.sessions.values_mut() {
                session.watch.restart_inactivity(plane.now);
            }
        }
    }

    /// For the header of a refusal.
    pub(super) fn peers_seid(&self, path: Path, request: &Message) -> u64 {
        let known = self.sessions.get(&request.header.seid.0);
        let known = known.filter(|own| self.is_from(own.peer, path));
        let stated = || request.body().ok()?.get(IeType::Fseid)?.seid().ok();
        known
            .map(|own| own.remote_seid)
            .or_else(stated)
            .unwrap_or(0)
    }

    /// For an accepted establishment or modification.
    pub(super) fn store_reply(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        key: replies::Key,
        reply: &[u8],
    ) {
        plane.journal.mark(Class::PfcpNode.slot(0));
        plane.journal.mark(Class::PfcpSession.slot(seid));
        self.storing
            .replies
            .insert(seid, (key, ByteBuf::from(reply)));
    }

    pub fn record(&mut self, Slot(class, number, _): Slot) -> Option<Record> {
        Some(match class {
            Class::PfcpNode => {
                let pools = self.settings.pools.iter().zip(&self.cursors.pools);
                Record::PfcpNode(StoredNode {
                    recovery_time_stamp: self.started,
                    last_seid: self.last_seid,
                    last_peer: self.last_peer,
                    last_teid: self.cursors.last_teid,
                    pools: pools
                        .map(|(pool, (next, _))| (pool.prefix, *next))
                        .collect(),
                })
            }
            Class::PfcpAssociation => {
                let own = self.associations.get(&(number as PeerId))?;
                Record::PfcpAssociation(Box::new(StoredAssociation {
                    node_id: own.node_id.clone(),
                    path: own.path,
                    others: own.others.clone(),
                    recovery_time_stamp: own.started,
                    generation: own.generation,
                }))
            }
            _ => {
                let last_reply = self.storing.replies.remove(&number);
                let own = self.sessions.get_mut(&number)?;
                own.watch.unsaved_since = None;
                Record::PfcpSession(Box::new(StoredSession {
                    peer: own.peer,
                    remote_seid: own.remote_seid,
                    generation: own.generation,
                    is_restored: own.is_restored,
                    rules: own.rules.clone(),
                    last_reply,
                }))
            }
        })
    }

    pub fn adopt(
        &mut self,
        plane: &mut Plane,
        slot: Slot,
        record: Option<Record>,
    ) -> kedge_model::Result<()> {
        match (slot.0, record) {
            (_, Some(Record::PfcpNode(stored))) => {
                (self.started, self.last_seid) = (stored.recovery_time_stamp, stored.last_seid);
                (self.last_peer, self.cursors.last_teid) = (stored.last_peer, stored.last_teid);
                for (pool, (next, _)) in self.settings.pools.iter().zip(&mut self.cursors.pools) {
                    let known = stored
                        .pools
                        .iter()
                        .find(|(prefix, _)| *prefix == pool.prefix);
                    *next = known.map_or(0, |(_, next)| *next);
                }
            }
            (_, Some(Record::PfcpAssociation(stored))) => {
                self.adopt_association(plane, slot.1 as PeerId, *stored)
            }
            (_, Some(Record::PfcpSession(stored))) => {
                return self.adopt_session(plane, slot.1, *stored);
            }
            (Class::PfcpAssociation, _) => {
                let gone = self.associations.remove(&(slot.1 as PeerId));
                self.waiting_bytes -= gone.map_or(0, |mut own| own.requests.clear());
            }
            (Class::PfcpSession, _) => {
                self.storing.replies.remove(&slot.1);
                if let Some(session) = self.sessions.remove(&slot.1) {
                    withdraw(plane, &[slot.1]);
                    self.forget(plane, slot.1, *session);
                    plane.journal.unmark(slot);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn adopt_association(&mut self, plane: &Plane, peer: PeerId, stored: StoredAssociation) {
        let old = self
            .associations
            .remove(&peer)
            .map(|old| (old.sessions, old.requests));
        let (sessions, requests) = old.unwrap_or_else(|| {
            let mut requests = Requests::default();
            requests.start(plane.now);
            requests.renumber(plane.now);
            (0, requests)
        });
        let association = Association {
            node_id: stored.node_id,
            path: stored.path,
            others: stored.others,
            started: stored.recovery_time_stamp,
            generation: stored.generation,
            sessions,
            requests,
        };
        self.associations.insert(peer, association);
        self.next_request = plane.now;
    }

    /// One that does not fit the node stays in the table, so that its peer can change or delete it.
    fn adopt_session(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        stored: StoredSession,
    ) -> kedge_model::Result<()> {
        let unfit = |cause: &dyn std::fmt::Display| {
            Error::invalid(format_args!("PFCP session {seid:#x}: {cause}"))
        };
        let association = self.associations.get_mut(&stored.peer);
        let association = association.ok_or_else(|| unfit(&"it has no association"))?;
        let old = self.sessions.remove(&seid);
        association.sessions += usize::from(old.is_none());
        let (held, watch) = old.map_or((Held::default(), Watch::new(plane.now)), |old| {
            (old.held, old.watch)
        });
        let mut rules = stored.rules;
        let mut session = Box::new(Session {
            peer: stored.peer,
            remote_seid: stored.remote_seid,
            // With none it evicts nobody.
            generation: 0,
            is_restored: stored.is_restored,
            rules: Rules::default(),
            held,
            watch,
        });
        let installed = self.install(plane, seid, &session, &mut rules).map(|held| {
            let replaced = std::mem::replace(&mut session.held, held);
            self.let_go(plane, replaced);
        });
        for pdr in &mut rules.pdrs {
            let counted = plane
                .pipeline
                .usage(session_id(seid), CounterId(pdr.id.into()));
            pdr.counted = counted.unwrap_or_default();
        }
        (session.rules, session.generation) = (rules, stored.generation);
        self.keep(plane, seid, session);
        self.storing.replies.remove(&seid);
        if let Some((key, reply)) = stored.last_reply {
            self.replies.put(plane.now, key, &reply);
        }
        installed.map_err(|fault| unfit(&fault))
    }

    /// Forgets what it was about to say of changes that were undone.
    pub fn take_back(&mut self, slots: impl Iterator<Item = Slot>) {
        let sessions = slots.filter(|slot| slot.0 == Class::PfcpSession);
        let undone: BTreeSet<_> = sessions.map(|slot| slot.1).collect();
        for own in self.associations.values_mut() {
            self.waiting_bytes -= own.requests.withdraw(|seid| undone.contains(&seid));
        }
        (self.replies, self.outbox) = (Replies::default(), Vec::new());
    }

    pub fn checkpoint(&mut self, plane: &mut Plane) {
        for (&seid, session) in &mut self.sessions {
            let mut urrs = std::mem::take(&mut session.rules.urrs);
            session
                .watch
                .collect(plane, seid, &mut session.rules, &mut urrs);
            session.rules.urrs = urrs;
            if session.watch.unsaved_since.is_some() {
                plane.journal.mark(Class::PfcpSession.slot(seid));
            }
        }
    }
}
