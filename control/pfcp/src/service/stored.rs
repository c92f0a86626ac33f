//! PFCP's state as records in the store. The names and the order of the fields are stored.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use kedge_core::store::{Class, Slot};
use kedge_core::{Core, Protocol};
use kedge_model::Error;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Pfcp;
use super::install::withdraw;
use crate::peers::{Association, PeerId};
use crate::requests::Requests;
use crate::rules::Rules;
use crate::sessions::Session;
use crate::usage::Report;
use crate::{NodeId, Path, Plane, Seid, limits, replies};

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
    /// Format 1 lacks it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_report: Option<u64>,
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
    /// Format 1 lacks it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    unacknowledged: Option<Unacknowledged>,
}

#[derive(Default, Serialize, Deserialize)]
struct Unacknowledged {
    reports: Vec<Report>,
    is_deleted: bool,
}

impl Pfcp {
    pub fn record(&mut self, core: &Core, Slot(class, number, _): Slot) -> Option<Record> {
        Some(match class {
            Class::PfcpNode => {
                let cursors = core.cursors(Protocol::Pfcp);
                let pools = cursors.positions().into_iter();
                Record::PfcpNode(StoredNode {
                    recovery_time_stamp: self.recovery_time_stamp,
                    last_seid: self.last_seid,
                    last_peer: self.peers.last_id,
                    last_teid: cursors.last_teid,
                    pools: pools
                        .filter_map(|(_, prefix, next)| Some((prefix.parse().ok()?, next)))
                        .collect(),
                    last_report: Some(self.report_numbers.0),
                })
            }
            Class::PfcpAssociation => {
                let own = self.peers.associations.get(&(number as PeerId))?;
                Record::PfcpAssociation(Box::new(StoredAssociation {
                    node_id: own.node_id.clone(),
                    path: own.path,
                    others: own.others.clone(),
                    recovery_time_stamp: own.recovery_time_stamp,
                    generation: own.generation,
                }))
            }
            _ => {
                let own = self.sessions.get_mut(number)?;
                own.polling.unsaved_since = None;
                let reply = |key| Some((key, self.replies.get(&key)?.to_vec().into()));
                let unacknowledged = Unacknowledged {
                    reports: own.ledger.reports().to_vec(),
                    is_deleted: own.is_deleted(),
                };
                Record::PfcpSession(Box::new(StoredSession {
                    peer: own.peer,
                    remote_seid: own.remote_seid,
                    generation: own.generation,
                    is_restored: own.is_restored,
                    rules: own.rules.clone(),
                    last_reply: own.last_request.and_then(reply),
                    unacknowledged: Some(unacknowledged),
                }))
            }
        })
    }

    /// Forgets what the node was about to say of changes that could not be stored. Call it before
    /// their slots are taken up again, and [`resume_reports`](Self::resume_reports) afterwards.
    pub fn take_back(&mut self, slots: impl Iterator<Item = Slot>) {
        let sessions = slots.filter(|slot| slot.0 == Class::PfcpSession);
        let undone: BTreeSet<_> = sessions.map(|slot| slot.1).collect();
        (self.replies).forget(|_, session| session.is_none_or(|seid| undone.contains(&seid)));
        self.outbox.clear();
    }

    /// Stops sending the usage reports that the stored sessions do not have.
    pub fn resume_reports(&mut self) {
        for association in self.peers.associations.values_mut() {
            association.requests.retain_usage(|seid, sequence| {
                let first =
                    (self.sessions.get_any(seid)).and_then(|own| own.ledger.reports().first());
                first.is_some_and(|report| report.sequence == sequence)
            });
        }
    }

    pub fn adopt(
        &mut self,
        plane: &mut Plane,
        slot: Slot,
        record: Option<Record>,
    ) -> kedge_model::Result<()> {
        match (slot.0, record) {
            // The numbers that the active node has given out stay used, whatever was undone.
            (Class::PfcpNode, _) if plane.core.usage.is_in_term() => plane.core.journal.mark(slot),
            (_, Some(Record::PfcpNode(stored))) => self.adopt_node(plane.core, stored),
            (_, Some(Record::PfcpAssociation(stored))) => {
                self.adopt_association(plane, slot.1 as PeerId, *stored);
            }
            (_, Some(Record::PfcpSession(stored))) => {
                return self.adopt_session(plane, slot.1, *stored).map_err(|cause| {
                    Error::invalid(format_args!("PFCP session {:#x}: {cause}", slot.1))
                });
            }
            (Class::PfcpAssociation, _) => _ = self.peers.associations.remove(&(slot.1 as PeerId)),
            (Class::PfcpSession, _) => {
                if let Some(mut session) = self.sessions.take(slot.1) {
                    withdraw(plane, [&*session]);
                    self.peers.recall_usage(&session);
                    self.retire(&mut session);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn adopt_node(&mut self, core: &mut Core, stored: StoredNode) {
        (self.recovery_time_stamp, self.last_seid) = (stored.recovery_time_stamp, stored.last_seid);
        self.peers.last_id = stored.last_peer;
        self.report_numbers.0 = stored.last_report.unwrap_or(self.report_numbers.0);
        let position = |(prefix, next): (IpNet, _)| (self.tenant.clone(), prefix.to_string(), next);
        let positions = stored.pools.into_iter().map(position);
        (core.cursors_mut(Protocol::Pfcp)).restore(stored.last_teid, positions);
    }

    fn adopt_association(&mut self, plane: &Plane, peer: PeerId, stored: StoredAssociation) {
        let old = self.peers.associations.remove(&peer);
        let association = Association {
            node_id: stored.node_id,
            path: stored.path,
            others: stored.others,
            recovery_time_stamp: stored.recovery_time_stamp,
            generation: stored.generation,
            sessions: old.as_ref().map_or(0, |old| old.sessions),
            requests: old.map_or_else(|| Requests::new(plane.now), |old| old.requests),
        };
        self.peers.associations.insert(peer, association);
        self.peers.due = plane.now;
    }

    /// One that does not fit the node stays in the table, so that its peer can change or delete it.
    /// The error is the cause.
    fn adopt_session(
        &mut self,
        plane: &mut Plane,
        seid: Seid,
        stored: StoredSession,
    ) -> Result<(), String> {
        if !self.peers.associations.contains_key(&stored.peer) {
            return Err("it has no association".into());
        }
        let old = self.sessions.take(seid);
        if old.as_ref().is_none_or(|old| old.is_deleted()) {
            self.peers.count_sessions(stored.peer, 1);
        }
        let mut session = old.unwrap_or_else(|| Session::new(plane.now, seid, stored.peer, 0));
        // In generation zero it takes the place of no other session.
        (session.generation, session.deleted_until) = (0, None);
        (session.remote_seid, session.is_restored) = (stored.remote_seid, stored.is_restored);
        let unacknowledged = stored.unacknowledged.unwrap_or_default();
        let mut installed = Ok(());
        if unacknowledged.is_deleted {
            withdraw(plane, [&*session]);
            self.retire(&mut session);
            session.deleted_until = Some(plane.now + limits::REPLY_TIME);
        } else {
            let mut rules = stored.rules;
            rules.find_twins();
            installed = self.install(plane, &mut session, &mut rules);
            // The old URRs put the traffic into the accounts, where the stored ones will find it.
            let mut old_urrs = std::mem::take(&mut session.rules.urrs);
            session.replace_rules(plane, rules, &mut old_urrs);
        }
        if session.ledger.restore(unacknowledged.reports) {
            session.store(plane);
        }
        session.generation = stored.generation;
        // The record that this one replaces may be of a request that the active node has undone.
        (session.last_request.iter()).for_each(|key| self.replies.remove(key));
        session.last_request = stored.last_reply.map(|(key, reply)| {
            self.replies.put(plane.now, key, Some(seid), &reply);
            key
        });
        self.keep(plane.now, session);
        installed.map_err(|fault| fault.to_string())
    }
}
