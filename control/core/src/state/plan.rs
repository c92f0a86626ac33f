//! Cutting a large transaction into slices that can be committed one after the other.

use std::collections::BTreeMap;

use foldhash::HashSet;
use ipnet::IpNet;
use pipeline_spec::{
    Change, Ingress, InstanceId, LocalTunnel, Refusal, Session, SessionId, TunnelKey,
};

use super::{Rejection, Subject, Transaction};
use crate::ShardedMap;

/// Changes in one slice.
pub const SLICE: usize = 2048;

pub type Slices = Vec<Vec<Change>>;

#[derive(Default)]
pub struct Plan {
    pub creations: Slices,
    pub rest: Vec<Change>,
    pub updates: Slices,
    pub removals: Slices,
}

/// What only one session can have.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum IngressKey {
    Tunnel(LocalTunnel),
    Prefix(InstanceId, IpNet),
}

fn tunnels(session: &Session) -> impl Iterator<Item = LocalTunnel> {
    session.rules.iter().filter_map(|rule| match rule.ingress {
        Ingress::Tunnel(tunnel, _) => Some(tunnel),
        _ => None,
    })
}

fn has_identifier(tunnel: &LocalTunnel) -> bool {
    matches!(tunnel.key, TunnelKey::Gtpu(_) | TunnelKey::Gre { .. })
}

fn ingress_keys(session: &Session) -> impl Iterator<Item = IngressKey> {
    let tunnels = tunnels(session).filter(has_identifier);
    let prefix = |own: &IpNet| IngressKey::Prefix(session.instance, own.trunc());
    tunnels
        .map(IngressKey::Tunnel)
        .chain(session.prefixes.iter().map(prefix))
}

/// Adds a change to the last slice or to a new one, and returns that slice's position.
fn append(slices: &mut Slices, change: Change) -> usize {
    match slices.last_mut().filter(|slice| slice.len() < SLICE) {
        Some(slice) => slice.push(change),
        None => slices.push(vec![change]),
    }
    slices.len() - 1
}

/// Without `may_defer`, updates and removals stay in [`Plan::rest`].
pub fn plan(
    tx: &mut Transaction,
    changes: Vec<Change>,
    may_defer: bool,
) -> Result<Plan, Rejection> {
    let entangled = entangled_sessions(tx, &changes)?;
    let put_tables = HashSet::from_iter(changes.iter().filter_map(|change| match change {
        Change::PutTable(id, _) => Some(*id),
        _ => None,
    }));
    let (mut plan, mut unused_tables) = (Plan::default(), Vec::new());
    let mut slice_of_update = BTreeMap::new();
    let mut room = (tx.node.settings.max_sessions).saturating_sub(tx.sessions.total());
    for change in changes {
        match change {
            Change::PutSession(id, _) | Change::RemoveSession(id) if entangled.contains(&id) => {
                plan.rest.push(change)
            }
            Change::PutSession(id, _) if tx.sessions.owner(id).is_none() => match room {
                0 => plan.rest.push(change),
                _ => (room, _) = (room - 1, append(&mut plan.creations, change)),
            },
            _ if !may_defer => plan.rest.push(change),
            Change::PutSession(id, _) => {
                _ = slice_of_update.insert(id, append(&mut plan.updates, change))
            }
            Change::EndMarker(id, _) => match slice_of_update.get(&id) {
                Some(&slice) => plan.updates[slice].push(change),
                None => plan.rest.push(change),
            },
            Change::RemoveSession(_) => _ = append(&mut plan.removals, change),
            Change::RemoveTable(id) if !put_tables.contains(&id) => unused_tables.push(change),
            _ => plan.rest.push(change),
        }
        tx.step();
    }
    if room == 0 {
        // The new sessions that are left over need the room of those that go.
        plan.rest.extend(plan.removals.drain(..).flatten());
    }
    plan.removals
        .extend(Some(unused_tables).filter(|all| !all.is_empty()));
    Ok(plan)
}

/// The sessions that must change in one commit: those that change twice, those that pass a tunnel
/// or a prefix between them, and old ones that need a new one. It also refuses two sessions that
/// want the same, which the check of a single slice would not see.
fn entangled_sessions(
    tx: &mut Transaction,
    changes: &[Change],
) -> Result<HashSet<SessionId>, Rejection> {
    let (mut last, mut entangled) = (BTreeMap::new(), HashSet::default());
    for (position, change) in changes.iter().enumerate() {
        if let Change::PutSession(id, _) | Change::RemoveSession(id) = change {
            entangled.extend(last.insert(*id, position).map(|_| *id));
        }
        tx.step();
    }
    let mut instances = tx.trees.routing.iter().flat_map(|tree| &tree.instance);
    let has_instances = instances.any(|own| own.name() != "default");
    let mut wanted = ShardedMap::default();
    for (position, change) in changes.iter().enumerate() {
        tx.step();
        let (session, rules) = match change {
            Change::PutSession(id, rules) if last[id] == position => (*id, rules),
            _ => continue,
        };
        let is_new = tx.sessions.owner(session).is_none();
        // Routing instances share the tunnels that have no identifier, and only the data plane
        // knows who has what in those. So a transaction with one is not cut up at all.
        if has_instances && tunnels(rules).any(|own| !has_identifier(&own)) {
            return Ok(last.into_keys().collect());
        }
        for key in ingress_keys(rules) {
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
            if holder.map_or(!is_new, |holder| holder != session) {
                entangled.extend(holder.into_iter().chain([session]));
            }
        }
    }
    Ok(entangled)
}
