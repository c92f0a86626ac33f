//! Checking a commit as a whole: who gets which tunnel and prefix, and whether it all fits.

use foldhash::{HashMap, HashMapExt};
use ipnet::IpNet;
use pipeline_spec::{
    Action, Change, Check, Ingress, InstanceId, LocalTunnel, Refusal, RemoteTunnel, Route, Session,
    SessionId, Slicing, StaticNeighbor, Step, TableId, limits,
};

use super::keys::SessionKey;
use super::paths::Paths;
use super::rule_tables::TableUpdate;
use super::sessions::Sessions;
use super::{Publication, check, network, slices};
use crate::selectors::Selectors;
use crate::tables::View;
use crate::tables::directory::{IngressKey, LINES};
use crate::tables::network::Network;

/// A commit that can no longer fail.
#[derive(Default)]
pub(super) struct Commit<'c> {
    /// The sessions to write. `None` removes the session.
    pub sessions: Vec<(SessionId, Option<&'c Session>)>,
    pub end_markers: Vec<(SessionId, &'c RemoteTunnel)>,
    pub injected: Vec<(LocalTunnel, &'c [u8])>,
    pub tables: Vec<TableUpdate<'c>>,
    pub removed_tables: Vec<TableId>,
    pub network: Option<Network>,
    /// The prefixes whose routes differ in `network`. `None` means that any may.
    pub rerouted: Option<Vec<IpNet>>,
    pub statics: Option<(&'c [Route], &'c [StaticNeighbor])>,
    pub slicing: Option<(&'c Slicing, Selectors)>,
    /// The largest share of the free cache lines, or of the free paths, that the commit can take.
    pub share_of_room: f64,
}

#[derive(PartialEq, Eq, Hash)]
enum Entity {
    Session(SessionId),
    Table(TableId),
    Routing,
    Statics,
    Slicing,
}

/// A tunnel or prefix, which only one session can have at a time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Claim {
    Tunnel(LocalTunnel),
    Prefix(InstanceId, IpNet),
    /// A prefix within a tunnel that has no identifier. All routing instances share such a tunnel.
    PrefixIn(SessionKey, IpNet),
}

fn entity(change: &Change) -> Option<Entity> {
    match change {
        Change::PutSession(id, _) | Change::RemoveSession(id) => Some(Entity::Session(*id)),
        Change::PutTable(id, _) | Change::RemoveTable(id) => Some(Entity::Table(*id)),
        Change::SetRouting(_) => Some(Entity::Routing),
        Change::SetStatics { .. } => Some(Entity::Statics),
        Change::SetSlicing(_) => Some(Entity::Slicing),
        Change::AddRoutes(..)
        | Change::AddRules(..)
        | Change::EndMarker(..)
        | Change::Inject(..) => None,
    }
}

impl<'c> Commit<'c> {
    pub fn check(
        publication: &Publication<'_>,
        changes: &'c [Change],
        static_routes: &[Route],
        sessions: &Sessions,
        paths: &Paths,
    ) -> Result<Self, Refusal> {
        let (view, links) = (publication.view(), &publication.shared.tables.links);
        let last: HashMap<Entity, usize> = changes
            .iter()
            .enumerate()
            .filter_map(|(at, change)| Some((entity(change)?, at)))
            .collect();
        let mut commit = Self {
            rerouted: Some(Vec::new()),
            ..Self::default()
        };
        for (at, change) in changes.iter().enumerate() {
            if entity(change).is_some_and(|entity| last[&entity] != at) {
                continue;
            }
            let mut add = || -> check::Checked {
                match change {
                    Change::PutSession(id, session) => commit
                        .sessions
                        .push((*id, check::session(links, session).and(Ok(Some(session)))?)),
                    Change::RemoveSession(id) => commit.sessions.push((*id, None)),
                    Change::EndMarker(id, tunnel) => commit
                        .end_markers
                        .push((*id, check::tunnel(links, tunnel).and(Ok(tunnel))?)),
                    Change::Inject(tunnel, message) => commit.injected.push((*tunnel, message)),
                    Change::PutTable(id, table) => {
                        commit
                            .tables
                            .push(TableUpdate::check(view, *id, &table.rules, false)?)
                    }
                    Change::AddRules(id, rules) => {
                        let is_alone = !last.contains_key(&Entity::Table(*id))
                            && commit.tables.iter().all(|other| other.id != *id);
                        check::ensure(is_alone, || format!("table {id} is changed twice"))?;
                        commit
                            .tables
                            .push(TableUpdate::check(view, *id, rules, true)?)
                    }
                    Change::AddRoutes(instance, routes) => {
                        let old = commit.network.as_ref().unwrap_or(view.network);
                        commit.network =
                            Some(network::add(publication.shared, old, *instance, routes)?);
                        if let Some(rerouted) = &mut commit.rerouted {
                            rerouted.extend(routes.iter().map(|route| route.prefix));
                        }
                    }
                    Change::RemoveTable(id) => commit.removed_tables.push(*id),
                    Change::SetRouting(routing) => {
                        commit.rerouted = None;
                        let routes = commit.statics.map_or(static_routes, |(routes, _)| routes);
                        commit.network = Some(network::build(publication.shared, routes, routing)?)
                    }
                    Change::SetStatics {
                        routes,
                        neighbors,
                        routing,
                    } => {
                        check::neighbors(links.interfaces.len(), neighbors)?;
                        commit.network = Some(network::build(publication.shared, routes, routing)?);
                        commit.rerouted = None;
                        commit.statics = Some((routes, neighbors));
                    }
                    Change::SetSlicing(slicing) => {
                        commit.slicing = Some((slicing, slices::check(view.tables, slicing)?))
                    }
                }
                Ok(())
            };
            add().map_err(|cause| Refusal::Invalid { change: at, cause })?;
        }
        commit.check_claims(view, |id| last.contains_key(&Entity::Session(id)))?;
        commit.share_of_room = commit.check_room(view, sessions, paths)?;
        Ok(commit)
    }

    fn puts(&self) -> impl Iterator<Item = (SessionId, &'c Session)> {
        self.sessions
            .iter()
            .filter_map(|&(id, session)| Some((id, session?)))
    }

    fn check_claims(
        &self,
        view: View<'_>,
        is_changed: impl Fn(SessionId) -> bool,
    ) -> Result<(), Refusal> {
        let mut claims = HashMap::with_capacity(2 * self.sessions.len());
        for (session, wanted) in self.puts() {
            let mut claim = |claim: Claim, holder: Option<SessionId>| {
                let rival = claims
                    .insert(claim, session)
                    .or(holder.filter(|&holder| !is_changed(holder)));
                match (rival.filter(|&rival| rival != session), claim) {
                    (None, _) => Ok(()),
                    (Some(holder), Claim::Tunnel(tunnel)) => Err(Refusal::TunnelTaken {
                        session,
                        tunnel,
                        holder,
                    }),
                    (Some(holder), Claim::Prefix(_, prefix) | Claim::PrefixIn(_, prefix)) => {
                        Err(Refusal::PrefixTaken {
                            session,
                            prefix,
                            holder,
                        })
                    }
                }
            };
            for rule in &wanted.rules {
                let Ingress::Tunnel(tunnel, _) = rule.ingress else {
                    continue;
                };
                let key = SessionKey::of(view.tables, wanted.instance, rule.ingress);
                let key = key.ok_or(Refusal::NotLocal {
                    session,
                    address: tunnel.address,
                })?;
                if key.ingress.has_id() {
                    claim(Claim::Tunnel(tunnel), tunnel_holder(view, &tunnel))?;
                    continue;
                }
                for prefix in wanted.prefixes.iter().map(IpNet::trunc) {
                    let holder = view.find_by_prefix(key.ingress, key.from, prefix);
                    claim(
                        Claim::PrefixIn(key, prefix),
                        holder.map(|entry| entry.record.session),
                    )?;
                }
            }
            for prefix in wanted.prefixes.iter().map(IpNet::trunc) {
                claim(
                    Claim::Prefix(wanted.instance, prefix),
                    prefix_holder(view, wanted.instance, prefix),
                )?;
            }
        }
        Ok(())
    }

    fn check_room(
        &self,
        view: View<'_>,
        sessions: &Sessions,
        paths: &Paths,
    ) -> Result<f64, Refusal> {
        let fits = |needed: usize, limit: usize, what| {
            (needed <= limit)
                .then_some(())
                .ok_or(Refusal::Full { what, limit })
        };
        let known = self
            .sessions
            .iter()
            .filter(|change| sessions.contains(change.0))
            .count();
        fits(
            sessions.len() - known + self.puts().count(),
            view.tables.settings.max_sessions,
            "sessions",
        )?;
        // The room is checked for the worst case, in which no cache line and no path is shared.
        let rules = || self.puts().flat_map(|put| &put.1.rules);
        let cells = |rule: &pipeline_spec::Rule| {
            4 + rule.meters.len()
                + rule.counters.len()
                + rule.policy.as_ref().map_or(0, |policy| policy.meters.len())
        };
        let lines = self.sessions.len() + rules().map(cells).sum::<usize>();
        fits(sessions.lines() + lines, LINES, "lines of session state")?;
        let steps = self
            .tables
            .iter()
            .flat_map(|table| table.rules)
            .flat_map(|rule| &rule.steps);
        let tunnels = rules()
            .filter(|rule| matches!(rule.action, Action::Tunnel(_)))
            .count()
            + steps
                .filter(|step| matches!(step, Step::Encapsulate(_) | Step::Mirror { .. }))
                .count();
        let tunnels = tunnels + self.end_markers.len();
        fits(paths.len() + tunnels, limits::PATHS, "tunnel paths")?;
        let share = |needed, free: usize| needed as f64 / free.max(1) as f64;
        Ok(share(lines, LINES - sessions.lines()).max(share(tunnels, limits::PATHS - paths.len())))
    }
}

pub(super) fn tunnel_holder(view: View<'_>, tunnel: &LocalTunnel) -> Option<SessionId> {
    let key = SessionKey::of(
        view.tables,
        InstanceId::DEFAULT,
        Ingress::Tunnel(*tunnel, Check::Nothing),
    )?;
    Some(view.find_by_id(key.ingress, key.id)?.record.session)
}

pub(super) fn prefix_holder(
    view: View<'_>,
    instance: InstanceId,
    prefix: IpNet,
) -> Option<SessionId> {
    let keys = [Check::Destination, Check::Source].map(|side| IngressKey::plain(instance, side));
    Some(
        keys.into_iter()
            .find_map(|ingress| view.find_by_prefix(ingress, 0, prefix))?
            .record
            .session,
    )
}
