//! Whole or not at all: the commit to the data plane, and the way back.

use kedge_core::{network, slicing};
use kedge_model::{Error, Key, Result, Serial};
use pipeline_spec::{Change, Ingress, Refusal, SessionId, TableId};

use super::Agent;
use crate::compile::{Bearer, Family, Way};

/// Why a transaction changed nothing.
pub struct Failure {
    pub error: Error,
    /// The sessions that the data plane found fault with.
    pub sessions: Vec<Serial>,
}

/// What a change is about.
#[derive(Clone, Copy)]
enum Subject {
    Session(Serial),
    Table(TableId),
    Tree(&'static str),
    Other,
}

impl From<&Change> for Subject {
    fn from(change: &Change) -> Self {
        match change {
            Change::PutSession(id, _) | Change::EndMarker(id, _) => Self::Session(id.0),
            Change::PutTable(id, _) => Self::Table(*id),
            Change::SetRouting(_) => Self::Tree(network::ROUTING),
            Change::SetSlicing(_) => Self::Tree(slicing::ROOT),
            _ => Self::Other,
        }
    }
}

impl Agent {
    /// Runs `work`, which calls [`derive`](Self::derive) after its writes, and commits it. Returns
    /// its result, and the key of each write.
    pub(super) fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Vec<Key>), Failure> {
        let sessions = Vec::new();
        let worked = work(self).map_err(|error| Failure { error, sessions });
        match worked.and_then(|result| self.publish().map(|()| result)) {
            Ok(result) => Ok((result, self.keep())),
            Err(failure) => {
                self.roll_back();
                Err(failure)
            }
        }
    }

    fn publish(&mut self) -> Result<(), Failure> {
        let mut changes = std::mem::take(&mut self.changes);
        changes.extend(self.end_markers());
        if changes.is_empty() {
            return Ok(());
        }
        let subjects: Vec<_> = changes.iter().map(Subject::from).collect();
        let committed = self.core.pipeline.commit(changes);
        committed.map_err(|refusal| self.explain(&refusal, &subjects))
    }

    fn keep(&mut self) -> Vec<Key> {
        self.mark_writes();
        self.remember_writes();
        let written = self.state.commit();
        self.end_orphaned_monitors(&written);
        self.forget_deleted_ports(&written);
        self.replaced_trees = None;
        self.stored.misfits.commit();
        self.tenancy.commit();
        self.sessions.commit();
        self.subscribers.commit();
        self.policy_sets.commit();
        self.core.reservations.commit();
        self.repeats.forget_changed(&written);
        written
    }

    fn roll_back(&mut self) {
        self.changes = Vec::new();
        if let Some(before) = self.replaced_trees.take() {
            (self.core.trees, self.core.compiled) = before;
        }
        self.stored.misfits.roll_back();
        self.tenancy.roll_back();
        self.sessions.roll_back();
        self.subscribers.roll_back();
        self.policy_sets.roll_back();
        self.core.reservations.roll_back();
        self.preemptions.clear();
        self.state.roll_back();
    }

    /// Turns the data plane's refusal into an error with a path. `subjects` has that of each change.
    fn explain(&self, refusal: &Refusal, subjects: &[Subject]) -> Failure {
        let (error, sessions) = match *refusal {
            Refusal::TunnelTaken {
                session,
                tunnel,
                holder,
            } => {
                let leaf = |bearer: &Bearer| {
                    Way::BOTH.into_iter().find_map(|way| {
                        let leg = &bearer.legs[way as usize];
                        let is_it =
                            matches!(leg.ingress, Some(Ingress::Tunnel(own, _)) if own == tunnel);
                        is_it.then(|| format!("{}/{}", way.name(), leg.arrival.identifier_path()))
                    })
                };
                (
                    self.taken(refusal, session, holder, leaf),
                    vec![session.0, holder.0],
                )
            }
            Refusal::PrefixTaken {
                session,
                prefix,
                holder,
            } => {
                let leaf = |bearer: &Bearer| {
                    let is_it = bearer.prefixes.contains(&prefix);
                    is_it.then(|| "delegated-ip-prefixes".to_owned())
                };
                (
                    self.taken(refusal, session, holder, leaf),
                    vec![session.0, holder.0],
                )
            }
            Refusal::NotLocal { session, .. } => {
                self.about(Error::invalid(refusal), Subject::Session(session.0))
            }
            Refusal::Full { .. } => (Error::full(refusal), Vec::new()),
            Refusal::Invalid { change, .. } => self.about(
                Error::invalid(refusal),
                subjects.get(change).copied().unwrap_or(Subject::Other),
            ),
        };
        Failure { error, sessions }
    }

    fn about(&self, error: Error, subject: Subject) -> (Error, Vec<Serial>) {
        let (path, session) = match subject {
            Subject::Session(serial) => (self.state.key(serial).map(Key::path), Some(serial)),
            Subject::Table(id) => {
                let of_vport = || Some(self.policy_sets.last_vport(id)?.path());
                (self.core.compiled.table_path(id).or_else(of_vport), None)
            }
            Subject::Tree(root) => (Some(root.into()), None),
            Subject::Other => (None, None),
        };
        (error.at(path.unwrap_or_default()), Vec::from_iter(session))
    }

    /// `leaf` gives the path of the value in the bearer that has it.
    fn taken(
        &self,
        refusal: &Refusal,
        session: SessionId,
        holder: SessionId,
        leaf: impl Fn(&Bearer) -> Option<String>,
    ) -> Error {
        let locate = |session: SessionId| {
            let parent = self.state.key(session.0)?;
            let family = Family::load(&self.state, parent).ok()?;
            let bearers = self.compiler().bearers(&family).ok()?;
            let found = bearers
                .iter()
                .find_map(|bearer| Some((bearer.key.clone(), leaf(bearer)?)));
            Some(found.unwrap_or_else(|| (parent.clone(), String::new())))
        };
        let Some((key, leaf)) = locate(session) else {
            return Error::in_use(refusal);
        };
        let holder = locate(holder).map(|(holder, _)| holder.as_seen_by(&key.tenant));
        let holder = holder.unwrap_or_else(|| "another protocol's session".into());
        Error::in_use(format_args!("{refusal} by {holder}"))
            .at(leaf)
            .at(key.path())
    }
}
