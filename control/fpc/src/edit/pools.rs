//! Free addresses and TEIDs. Each search goes on from where the last one ended, so what is freed is
//! not used again until the search comes round.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_core::Claim;
use kedge_core::store::Class;
use kedge_model::proto::{AddressPool, Tenant};
use kedge_model::{Error, Id, Result, parsed};
use pipeline_spec::{LocalTunnel, Teid, TunnelKey};

use super::Edit;
use crate::record::Record;

#[derive(Default)]
pub struct Cursors {
    last_teid: u32,
    pools: HashMap<Id, HashMap<String, PoolCursor>>,
}

#[derive(Clone, Copy, Default)]
struct PoolCursor {
    next: u128,
    /// The pool, and the count of released claims, when it was last found full.
    full: Option<(Blocks, u64)>,
}

impl Cursors {
    pub fn record(&self) -> Record {
        let of_tenants = self.pools.iter().flat_map(|(tenant, pools)| {
            (pools.iter()).map(|(name, own)| (tenant.clone(), name.clone(), own.next as u64))
        });
        let mut pools: Vec<_> = of_tenants.collect();
        pools.sort_unstable();
        Record::Cursors {
            teid: self.last_teid,
            pools,
        }
    }

    pub fn adopt(&mut self, teid: u32, pools: Vec<(Id, String, u64)>) {
        (self.last_teid, self.pools) = (teid, HashMap::default());
        for (tenant, name, next) in pools {
            let (next, full) = (next.into(), None);
            (self.pools.entry(tenant).or_default()).insert(name, PoolCursor { next, full });
        }
    }

    /// Forgets the tenant's other pools.
    pub fn keep_pools(&mut self, tenant: &Id, pools: &[AddressPool]) {
        if let Some(mut cursors) = self.pools.remove(tenant).filter(|_| !pools.is_empty()) {
            cursors.retain(|name, _| pools.iter().any(|pool| pool.name() == name));
            self.pools.insert(tenant.clone(), cursors);
        }
    }
}

/// A pool's prefix, cut into those that are assigned.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Blocks {
    prefix: IpNet,
    length: u8,
}

impl Blocks {
    fn of(pool: &AddressPool) -> Result<Self> {
        let prefix: IpNet =
            parsed(&pool.prefix).ok_or_else(|| Error::missing("a pool needs it").at("prefix"))?;
        let length = pool
            .assigned_length
            .map_or(prefix.max_prefix_len().min(64), |length| length as u8);
        let (shortest, longest) = (prefix.prefix_len(), prefix.max_prefix_len());
        if !(shortest..=longest).contains(&length) {
            let cause = format!("{length} is outside the range {shortest} to {longest}");
            return Err(Error::invalid(cause).at("assigned-length"));
        }
        Ok(Self { prefix, length })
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

pub(super) fn check_pools(tenant: &Tenant) -> Result<()> {
    let mut ranges = Vec::new();
    for pool in &tenant.pools {
        let at = |error: Error| error.at_entry("kedge:pools", "name", pool.name());
        ranges.push((
            &pool.instance,
            Blocks::of(pool).map_err(at)?.prefix,
            pool.name(),
        ));
    }
    ranges.sort_unstable();
    let overlap =
        |pair: &&[(_, IpNet, _)]| pair[0].0 == pair[1].0 && pair[0].1.contains(&pair[1].1);
    match ranges.windows(2).find(overlap) {
        Some(pair) => Err(
            Error::invalid(format_args!("it overlaps the pool '{}'", pair[0].2)).at_entry(
                "kedge:pools",
                "name",
                pair[1].2,
            ),
        ),
        None => Ok(()),
    }
}

/// A prefix of the pool that no context states and no session has.
pub fn free_prefix(edit: &mut Edit, tenant: &Id, pool: &AddressPool) -> Option<IpNet> {
    let blocks = Blocks::of(pool).ok()?;
    let instance = edit.compiler().instance(pool.instance.as_deref()).ok()?;
    edit.tx.journal.mark(Class::Cursors.slot(0));
    let cursors = edit.cursors.pools.entry(tenant.clone()).or_default();
    let cursor = cursors.entry(pool.name().to_owned()).or_default();
    let mut full = Some((blocks, edit.tx.claims.released()));
    if cursor.full == full {
        return None;
    }
    for _ in 0..blocks.count() {
        let position = cursor.next % blocks.count();
        cursor.next = position + 1;
        let Some(prefix) = blocks.nth(position) else {
            continue;
        };
        let claim = Claim::prefix(pool.instance.as_deref(), &prefix.to_string());
        if edit.tx.claims.is_claimed(claim) || edit.tx.addresses().contains(&prefix.addr()) {
            continue;
        }
        let Some(holder) = edit.tx.pipeline().prefix_holder(instance, prefix) else {
            return Some(prefix);
        };
        // The index will not show when another front end's session gives it up.
        full = full.filter(|_| edit.installed.sessions.contains_key(&holder.0));
    }
    cursor.full = full;
    None
}

/// A TEID that no context states and that no session receives at `address`.
pub fn free_teid(edit: &mut Edit, address: Option<IpAddr>) -> Teid {
    edit.tx.journal.mark(Class::Cursors.slot(0));
    loop {
        edit.cursors.last_teid = edit.cursors.last_teid.checked_add(1).unwrap_or(1);
        let teid = Teid(edit.cursors.last_teid);
        let is_received = |address| {
            let key = TunnelKey::Gtpu(teid);
            edit.tx
                .pipeline()
                .tunnel_holder(&LocalTunnel { address, key })
                .is_some()
        };
        let is_taken =
            address.map_or_else(|| edit.tx.node().addresses().any(is_received), is_received);
        if !is_taken && !edit.tx.claims.is_claimed(Claim::teid(teid.0)) {
            return teid;
        }
    }
}
