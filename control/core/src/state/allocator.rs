//! The one allocator of UE addresses and TEIDs.
//!
//! A value is free if the data plane does not have it and no context claims it, whichever protocol
//! asks. Each search goes on from where the last one ended, so what is freed rests until the search
//! comes round. Values are chosen so that a NIC's hash gives their packets to the worker that owns
//! the subscriber.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_model::Id;
use pipeline_spec::{InstanceId, LocalTunnel, Teid, TunnelKey};

use super::Core;
use crate::{Claim, Protocol};

/// A search for an address on one worker looks this far for each worker, and then takes any.
const TRIES_PER_WORKER: u128 = 64;

/// A prefix, cut into those of one length that are given out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct AddressPool {
    pub prefix: IpNet,
    /// It is at least the length of `prefix`, and at most that of an address.
    pub length: u8,
}

impl AddressPool {
    /// A pool of single IPv4 addresses, or of IPv6 prefixes of 64 bits.
    pub fn new(prefix: IpNet) -> Self {
        let length = prefix.max_prefix_len().min(64);
        Self { prefix, length }
    }

    fn count(self) -> u128 {
        1 << (self.length - self.prefix.prefix_len()).min(127)
    }

    /// `None` for the network and broadcast addresses of a pool of single addresses.
    fn nth(self, position: u128) -> Option<IpNet> {
        let host_bits = self.prefix.max_prefix_len() - self.length;
        if host_bits == 0 && self.count() > 2 && (position == 0 || position == self.count() - 1) {
            return None;
        }
        let offset = position.unbounded_shl(host_bits.into());
        let address: IpAddr = match self.prefix.network() {
            IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | offset as u32).into(),
            IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() | offset).into(),
        };
        IpNet::new(address, self.length).ok()
    }
}

/// Where the next searches start. Each protocol has its own, since a cluster shares FPC's and one
/// DPN stores PFCP's.
#[derive(Default)]
pub struct Cursors {
    pub last_teid: u32,
    /// By the tenant and the name of the pool.
    pools: HashMap<Id, HashMap<String, PoolCursor>>,
}

#[derive(Clone, Copy, Default)]
struct PoolCursor {
    next: u128,
    /// The pool, its instance and the count of releases when it was last found full.
    full: Option<(AddressPool, InstanceId, u64)>,
}

impl Cursors {
    /// The next position in each pool, in the order of the tenants and the names.
    pub fn positions(&self) -> Vec<(Id, String, u64)> {
        let all = self.pools.iter().flat_map(|(tenant, pools)| {
            (pools.iter()).map(|(name, own)| (tenant.clone(), name.clone(), own.next as u64))
        });
        let mut positions = Vec::from_iter(all);
        positions.sort_unstable();
        positions
    }

    pub fn restore(&mut self, teid: u32, positions: impl IntoIterator<Item = (Id, String, u64)>) {
        (self.last_teid, self.pools) = (teid, HashMap::default());
        for (tenant, name, next) in positions {
            let (next, full) = (next.into(), None);
            (self.pools.entry(tenant).or_default()).insert(name, PoolCursor { next, full });
        }
    }

    /// Forgets the tenant's pools that `exists` does not know.
    pub fn keep_pools(&mut self, tenant: &Id, exists: impl Fn(&str) -> bool) {
        if let Some(mut cursors) = self.pools.remove(tenant) {
            cursors.retain(|name, _| exists(name));
            (self.pools).extend((!cursors.is_empty()).then(|| (tenant.clone(), cursors)));
        }
    }
}

/// The allocator, at work for one protocol. It reserves nothing: a value is taken once a context
/// claims it or a transaction commits it.
pub struct Allocator<'a> {
    pub(crate) core: &'a mut Core,
    pub(crate) protocol: Protocol,
}

impl Allocator<'_> {
    /// The worker that will own a new subscriber with these prefixes.
    pub fn worker_of(&self, prefixes: impl IntoIterator<Item = IpNet>) -> Option<usize> {
        let addresses = prefixes.into_iter().map(|prefix| prefix.network());
        let deciding = addresses.min_by_key(IpAddr::is_ipv6)?;
        Some(self.core.pipeline().rss().worker_of_address(deciding))
    }

    /// A TEID that lands on `worker`, and that is free at `addresses`. Without any addresses, it is
    /// free at all of the node's.
    pub fn teid(&mut self, addresses: &[IpAddr], worker: Option<usize>) -> Teid {
        let rss = self.core.pipeline().rss();
        loop {
            let last = &mut self.core.cursors_mut(self.protocol).last_teid;
            *last = last.checked_add(1).unwrap_or(1);
            let teid = Teid(*last);
            let is_received = |&address: &IpAddr| {
                let key = TunnelKey::Gtpu(teid);
                (self
                    .core
                    .pipeline()
                    .tunnel_holder(&LocalTunnel { address, key }))
                .is_some()
            };
            let is_taken = || match addresses {
                [] => self.core.addresses().iter().any(is_received),
                _ => addresses.iter().any(is_received),
            };
            if worker.is_none_or(|worker| rss.worker_of_teid(teid) == worker)
                && !self.core.claims.is_claimed(Claim::teid(teid.0))
                && !is_taken()
            {
                return teid;
            }
        }
    }

    /// A prefix that is free in the routing instance, from the tenant's pool of that name. It lands
    /// on `worker` if such a one is near.
    pub fn prefix(
        &mut self,
        (tenant, name): (&Id, &str),
        pool: AddressPool,
        instance: InstanceId,
        worker: Option<usize>,
    ) -> Option<IpNet> {
        let releases = self.core.claims.released() + self.core.sessions().released();
        let full = Some((pool, instance, releases));
        let cursor = *self.cursor(tenant, name);
        if cursor.full == full {
            return None;
        }
        let (core, count) = (&*self.core, pool.count());
        let instances = core.trees().routing.iter().flat_map(|tree| &tree.instance);
        let instance_name = (instances.map(|own| own.name()))
            .find(|name| core.compiled().instance(name) == Some(instance));
        let is_free = |prefix: &IpNet| {
            core.pipeline().prefix_holder(instance, *prefix).is_none()
                && !(core.claims).is_claimed(Claim::prefix(instance_name, &prefix.to_string()))
                && !core.addresses().contains(&prefix.addr())
                && (prefix.prefix_len() == prefix.max_prefix_len()
                    || !core.addresses().iter().any(|own| prefix.contains(own)))
        };
        let search = |tries: u128, worker: Option<usize>| {
            let positions = (0..tries.min(count)).map(|step| (cursor.next + step) % count);
            let mut candidates = positions.filter_map(|at| Some((at, pool.nth(at)?)));
            candidates.find(|&(_, prefix)| {
                (worker.is_none() || self.worker_of([prefix]) == worker) && is_free(&prefix)
            })
        };
        let near = TRIES_PER_WORKER * core.pipeline().rss().workers() as u128;
        let found = (worker.and_then(|_| search(near, worker))).or_else(|| search(count, None));
        let cursor = self.cursor(tenant, name);
        match found {
            Some((position, _)) => cursor.next = position + 1,
            None => cursor.full = full,
        }
        found.map(|(_, prefix)| prefix)
    }

    fn cursor(&mut self, tenant: &Id, name: &str) -> &mut PoolCursor {
        let pools = &mut self.core.cursors_mut(self.protocol).pools;
        let of_tenant = pools.entry(tenant.clone()).or_default();
        of_tenant.entry(name.to_owned()).or_default()
    }
}
