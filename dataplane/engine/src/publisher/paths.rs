//! The paths in use, each resolved against the present routes.

use foldhash::HashMap;
use ipnet::IpNet;
use pipeline_spec::RemoteTunnel;

use super::Publication;
use crate::tables::arena::Positions;
use crate::tables::neighbors::NeighborKey;
use crate::tables::network::{Hop, Hops};
use crate::tables::path::{Path, PathId, PathKey};

#[derive(Default)]
pub(super) struct Paths {
    ids: HashMap<PathKey, PathId>,
    /// How many records use each path, indexed by the path's id.
    users: Vec<u32>,
    positions: Positions,
}

impl Paths {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn acquire(&mut self, publication: &mut Publication<'_>, tunnel: &RemoteTunnel) -> PathId {
        let id = *self.ids.entry(tunnel.into()).or_insert_with_key(|key| {
            let id = PathId(self.positions.take());
            publish(publication, id, key);
            let mut peers = publication.shared.peers.lock();
            peers.paths.entry(key.destination).or_default().push(id);
            if key.gtpu_port.is_some() && publication.shared.tables.settings.echo.is_some() {
                peers.new.push(key.destination);
            }
            id
        });
        self.users
            .resize(self.users.len().max(id.0 as usize + 1), 0);
        self.users[id.0 as usize] += 1;
        id
    }

    pub fn release(&mut self, publication: &mut Publication<'_>, id: PathId) {
        self.users[id.0 as usize] -= 1;
        let Some(path) = publication
            .view()
            .path(id)
            .filter(|_| self.users[id.0 as usize] == 0)
        else {
            return;
        };
        self.ids.remove(&path.key);
        let mut peers = publication.shared.peers.lock();
        let siblings = peers.paths.entry(path.key.destination).or_default();
        siblings.retain(|other| *other != id);
        if siblings.is_empty() {
            peers.paths.remove(&path.key.destination);
        }
        publication
            .shared
            .tables
            .paths
            .make(id.0)
            .store(None, publication.retired);
        self.positions.give_back(id.0);
    }

    /// Resolves the paths again that lead into these prefixes, or else all of them.
    pub fn reroute(&self, publication: &mut Publication<'_>, prefixes: Option<&[IpNet]>) {
        // To test many prefixes would cost more than to resolve the path.
        let prefixes = prefixes.filter(|prefixes| prefixes.len() <= 64);
        for (key, &id) in &self.ids {
            let target = key.next_hop.target(key.destination);
            if prefixes.is_none_or(|all| all.iter().any(|prefix| prefix.contains(&target))) {
                publish(publication, id, key);
            }
        }
    }
}

fn publish(publication: &mut Publication<'_>, id: PathId, key: &PathKey) {
    let (view, target) = (publication.view(), key.next_hop.target(key.destination));
    let mut neighbors = publication.shared.neighbors.lock();
    let mut resolve = |hop: &Hop| {
        let on_link = || {
            neighbors.hold(NeighborKey {
                interface: hop.interface,
                address: target,
            })
        };
        Hop {
            interface: hop.interface,
            neighbor: Some(hop.neighbor.clone().unwrap_or_else(on_link)),
        }
    };
    let routed = view.network.hops(key.instance, target);
    let hops: Hops = routed
        .iter()
        .filter(|_| key.next_hop.mac.is_none())
        .map(&mut resolve)
        .collect();
    let interface = key
        .next_hop
        .interface
        .or(routed.first().map(|hop| hop.interface));
    let source = key
        .source
        .or_else(|| view.tables.links.source_for(interface?, key.destination));
    view.tables.paths.make(id.0).store(
        Some(Path::new(key.clone(), source, hops)),
        publication.retired,
    );
}
