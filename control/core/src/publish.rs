//! Handing a transaction's changes to the data plane.
//!
//! Most transactions are one commit of the pipeline. A large one would hold the thread for seconds
//! that way, so it goes in three stages, with pauses between their slices:
//!
//! 1. New sessions whose tunnels and prefixes were found free. A later refusal removes them again.
//! 2. All other changes that the data plane can refuse, in one commit.
//! 3. Removals that nothing else waits for. The data plane never refuses those.

use foldhash::{HashMap, HashMapExt, HashSet};
use ipnet::IpNet;
use pipeline_spec::{
    Change, Ingress, InstanceId, LocalTunnel, Refusal, Session, SessionId, TableId, TunnelKey,
};

use crate::{Rejection, Transaction, network, slicing};

/// Sessions in one commit of a large transaction.
const SLICE: usize = 2048;

/// What a change is about.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    Session(SessionId),
    Table(TableId),
    /// One of the node's own trees, by its path.
    Tree(&'static str),
    Other,
}

impl From<&Change> for Subject {
    fn from(change: &Change) -> Self {
        match change {
            Change::PutSession(id, _) | Change::RemoveSession(id) => Self::Session(*id),
            Change::EndMarker(id, _) => Self::Session(*id),
            Change::PutTable(id, _) | Change::AddRules(id, _) => Self::Table(*id),
            Change::SetRouting(_) | Change::AddRoutes(..) => Self::Tree(network::ROUTING),
            Change::SetSlicing(_) => Self::Tree(slicing::ROOT),
            _ => Self::Other,
        }
    }
}

/// What only one session can have.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum IngressKey {
    Tunnel(LocalTunnel),
    Prefix(InstanceId, IpNet),
}

fn ingress_keys(session: &Session) -> impl Iterator<Item = IngressKey> {
    let tunnels = session.rules.iter().filter_map(|rule| match rule.ingress {
        Ingress::Tunnel(tunnel, _) => Some(tunnel),
        _ => None,
    });
    let tunnels =
        tunnels.filter(|own| matches!(own.key, TunnelKey::Gtpu(_) | TunnelKey::Gre { .. }));
    let prefix = |own: &IpNet| IngressKey::Prefix(session.instance, own.trunc());
    tunnels
        .map(IngressKey::Tunnel)
        .chain(session.prefixes.iter().map(prefix))
}

fn commit(tx: &mut Transaction, changes: Vec<Change>) -> Result<(), Rejection> {
    if changes.is_empty() {
        return Ok(());
    }
    let subjects = Vec::from_iter(changes.iter().map(Subject::from));
    tx.pipeline.commit(changes).map_err(|refusal| {
        let subject = match refusal {
            Refusal::Invalid { change, .. } => subjects.get(change).copied(),
            Refusal::NotLocal { session, .. } => Some(Subject::Session(session)),
            _ => None,
        };
        Rejection::Refused(refusal, subject.unwrap_or(Subject::Other))
    })
}

/// Runs stages 1 and 2, and returns the sessions for stage 3 if it `may_defer` any.
pub(crate) fn all_that_can_fail(
    tx: &mut Transaction,
    changes: Vec<Change>,
    may_defer: bool,
) -> Result<Vec<SessionId>, Rejection> {
    if changes.len() <= SLICE || !tx.may_pause() {
        return commit(tx, changes).map(|()| Vec::new());
    }
    let entangled = entangled_sessions(tx, &changes)?;
    let is_new = |tx: &Transaction, id| tx.sessions.owner(id).is_none();
    let (mut early, mut rest, mut removals) = (Vec::<Vec<_>>::new(), Vec::new(), Vec::new());
    let mut room = (tx.node.settings.max_sessions).saturating_sub(tx.sessions.total());
    for change in changes {
        match change {
            Change::RemoveSession(id) if may_defer && !entangled.contains(&id) => removals.push(id),
            Change::PutSession(id, _) if room > 0 && is_new(tx, id) && !entangled.contains(&id) => {
                room -= 1;
                match early.last_mut().filter(|slice| slice.len() < SLICE) {
                    Some(slice) => slice.push(change),
                    None => early.push(vec![change]),
                }
            }
            _ => rest.push(change),
        }
        tx.step();
    }
    if room == 0 {
        // New sessions that are left over need the room of those that go.
        rest.extend(removals.drain(..).map(Change::RemoveSession));
    }
    let mut created = Vec::new();
    for slice in early.into_iter().chain([rest]) {
        tx.pause();
        let ids = Vec::from_iter(slice.iter().filter_map(|change| match change {
            Change::PutSession(id, _) => Some(*id),
            _ => None,
        }));
        if let Err(rejection) = commit(tx, slice) {
            remove(tx, &created);
            return Err(rejection);
        }
        created.extend(ids);
    }
    Ok(removals)
}

/// The sessions that must change in one commit: those that change twice, and those that pass a
/// tunnel or a prefix between them. It refuses the conflicts that the data plane would, and so
/// keeps a request that has one from forwarding any packet.
fn entangled_sessions(
    tx: &mut Transaction,
    changes: &[Change],
) -> Result<HashSet<SessionId>, Rejection> {
    let (mut last, mut entangled) = (HashMap::with_capacity(changes.len()), HashSet::default());
    for (position, change) in changes.iter().enumerate() {
        if let Change::PutSession(id, _) | Change::RemoveSession(id) = change {
            entangled.extend(last.insert(*id, position).map(|_| *id));
        }
        tx.step();
    }
    let mut wanted = HashMap::with_capacity(2 * changes.len());
    for (position, change) in changes.iter().enumerate() {
        tx.step();
        let (session, keys) = match change {
            Change::PutSession(id, session) if last[id] == position => (*id, ingress_keys(session)),
            _ => continue,
        };
        for key in keys {
            let holder = match key {
                IngressKey::Tunnel(tunnel) => tx.pipeline.tunnel_holder(&tunnel),
                IngressKey::Prefix(instance, prefix) => tx.pipeline.prefix_holder(instance, prefix),
            };
            let unchanged = holder.filter(|holder| !last.contains_key(holder));
            let rival = wanted.insert(key, session).or(unchanged);
            if let Some(holder) = rival.filter(|rival| *rival != session) {
                let refusal = match key {
                    IngressKey::Tunnel(tunnel) => Refusal::TunnelTaken {
                        session,
                        tunnel,
                        holder,
                    },
                    IngressKey::Prefix(_, prefix) => Refusal::PrefixTaken {
                        session,
                        prefix,
                        holder,
                    },
                };
                return Err(Rejection::Refused(refusal, Subject::Other));
            }
            if let Some(holder) = holder.filter(|holder| *holder != session) {
                entangled.extend([session, holder]);
            }
        }
    }
    Ok(entangled)
}

/// Removes sessions in slices.
pub(crate) fn remove(tx: &mut Transaction, sessions: &[SessionId]) {
    for slice in sessions.chunks(SLICE) {
        tx.pause();
        let changes = slice.iter().copied().map(Change::RemoveSession);
        if let Err(refusal) = tx.pipeline.commit(changes.collect()) {
            tracing::error!("the data plane keeps sessions that were removed: {refusal}");
        }
    }
}
