//! The index entries that lead to a record, and keeping the directory in step with them.

use foldhash::HashMap;
use ipnet::IpNet;
use pipeline_spec::{Check, Ingress, InstanceId, TunnelKey};
use smallvec::SmallVec;

use super::Publication;
use crate::tables::directory::{IndexValue, IngressKey, Kind, hash_remote};
use crate::tables::index::{Hash, IndexWriter};
use crate::tables::record::SessionRecord;
use crate::tables::{Tables, View};
use crate::wire::ip;

/// Rules with the same key share an entry.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct SessionKey {
    pub ingress: IngressKey,
    pub from: u128,
    pub id: u32,
}

impl SessionKey {
    pub fn plain(ingress: IngressKey) -> Self {
        Self {
            ingress,
            from: 0,
            id: 0,
        }
    }

    /// The key of a rule's packets, or `None` for a tunnel to an address that is not the node's.
    pub fn of(tables: &Tables, instance: InstanceId, ingress: Ingress) -> Option<Self> {
        let (tunnel, side) = match ingress {
            Ingress::ToUe => {
                return Some(Self::plain(IngressKey::plain(instance, Check::Destination)));
            }
            Ingress::FromUe => {
                return Some(Self::plain(IngressKey::plain(instance, Check::Source)));
            }
            Ingress::Tunnel(tunnel, side) => (tunnel, side),
        };
        let endpoint = tables.links.endpoints.find(tunnel.address)?;
        let with_id = |kind, id| Self {
            ingress: IngressKey::tunnel(kind, endpoint),
            from: 0,
            id,
        };
        let with_peer = |kind, from| Self {
            ingress: IngressKey::tunnel(kind, endpoint).facing(side),
            from: ip::bits(from),
            id: 0,
        };
        Some(match tunnel.key {
            TunnelKey::Gtpu(teid) => with_id(Kind::Gtpu, teid.0),
            TunnelKey::Gre { key } => with_id(Kind::Gre, key),
            TunnelKey::KeylessGre { from } => with_peer(Kind::KeylessGre, from),
            TunnelKey::IpInIp { from } => with_peer(Kind::IpInIp, from),
            TunnelKey::Udp { from } => with_peer(Kind::Udp, from),
        })
    }

    pub fn of_record(record: &SessionRecord) -> Self {
        Self {
            ingress: record.rule_set.ingress,
            from: record.rule_set.from,
            id: record.id,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key {
    index: Which,
    hash: Hash,
    value: IndexValue,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Which {
    Id,
    Prefix(IngressKey, IpNet),
    Remote,
}

pub(super) fn keys_of(view: View<'_>, line: u32, record: &SessionRecord) -> SmallVec<[Key; 4]> {
    let SessionKey { ingress, from, id } = SessionKey::of_record(record);
    let key = |index, hash| Key {
        index,
        hash,
        value: IndexValue::new(record.rule_set.owner, line),
    };
    let mut keys = SmallVec::new();
    if ingress.has_id() {
        keys.push(key(Which::Id, ingress.hash_id(id)));
    } else {
        keys.extend(record.prefixes().map(|prefix| {
            let hash = ingress.hash_prefix(
                from,
                prefix.addr().is_ipv6(),
                ip::bits(prefix.addr()),
                prefix.prefix_len(),
            );
            key(Which::Prefix(ingress, prefix), hash)
        }));
    }
    for (path, teid) in record.remote_teids() {
        let remote = view
            .path(path)
            .map(|path| key(Which::Remote, hash_remote(path.key.destination, teid)));
        keys.extend(remote.filter(|remote| !keys.contains(remote)));
    }
    keys
}

#[derive(Default)]
pub(super) struct Keys {
    by_id: IndexWriter,
    by_prefix: IndexWriter,
    by_remote: IndexWriter,
    /// How many prefixes of each length each group has.
    lengths: HashMap<(usize, u8), u32>,
}

impl Keys {
    pub fn set(&mut self, publication: &mut Publication<'_>, key: Key, present: bool) {
        let directory = &publication.shared.tables.directory;
        let (writer, index) = match key.index {
            Which::Id => (&mut self.by_id, &directory.by_id),
            Which::Prefix(..) => (&mut self.by_prefix, &directory.by_prefix),
            Which::Remote => (&mut self.by_remote, &directory.by_remote),
        };
        if present {
            writer.insert(
                index,
                publication.guard,
                publication.retired,
                key.hash,
                key.value.0,
            );
        } else {
            writer.remove(index, publication.guard, key.hash, key.value.0);
        }
        let Which::Prefix(ingress, prefix) = key.index else {
            return;
        };
        for group in ingress.groups(prefix) {
            let count = self
                .lengths
                .entry((group, prefix.prefix_len()))
                .or_default();
            *count = if present { *count + 1 } else { *count - 1 };
            if *count == u32::from(present) {
                directory.lengths(group).set(prefix.prefix_len(), present);
            }
        }
    }
}
