//! A tenant's address pools, and the addresses and TEIDs that contexts get from the allocator.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_core::Protocol;
use kedge_core::store::Class;
use kedge_model::proto::{AddressPool, Context, Tenant};
use kedge_model::{Error, Id, Result, parsed};
use pipeline_spec::Teid;

use super::Edit;
use crate::state::subscriber;

fn blocks(pool: &AddressPool) -> Result<kedge_core::AddressPool> {
    let prefix: IpNet =
        parsed(&pool.prefix).ok_or_else(|| Error::missing("a pool needs it").at("prefix"))?;
    let mut blocks = kedge_core::AddressPool::new(prefix);
    let length = pool
        .assigned_length
        .map_or(blocks.length, |length| length as u8);
    let (shortest, longest) = (prefix.prefix_len(), prefix.max_prefix_len());
    if !(shortest..=longest).contains(&length) {
        let cause = format!("{length} is outside the range {shortest} to {longest}");
        return Err(Error::invalid(cause).at("assigned-length"));
    }
    blocks.length = length;
    Ok(blocks)
}

pub(super) fn check_pools(tenant: &Tenant) -> Result<()> {
    let mut ranges = Vec::new();
    for pool in &tenant.pools {
        let at = |error: Error| error.at_entry("kedge:pools", "name", pool.name());
        ranges.push((
            &pool.instance,
            blocks(pool).map_err(at)?.prefix,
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

/// The worker that owns the subscriber of a parent context, or that its addresses give it to.
pub fn worker_of(edit: &mut Edit, tenant: &Id, parent: &Context) -> Option<usize> {
    let owner = subscriber(parent, tenant).and_then(|id| edit.tx.pipeline().owner(id));
    let prefixes = (parent.delegated_ip_prefixes.iter()).filter_map(|own| own.parse().ok());
    owner.or_else(|| edit.tx.allocator(Protocol::Fpc).worker_of(prefixes))
}

pub fn free_prefix(
    edit: &mut Edit,
    tenant: &Id,
    pool: &AddressPool,
    worker: Option<usize>,
) -> Option<IpNet> {
    let blocks = blocks(pool).ok()?;
    let instance = edit.compiler().instance(pool.instance.as_deref()).ok()?;
    edit.tx.journal.mark(Class::Cursors.slot(0));
    (edit.tx.allocator(Protocol::Fpc)).prefix((tenant, pool.name()), blocks, instance, worker)
}

pub fn free_teid(edit: &mut Edit, address: Option<IpAddr>, worker: Option<usize>) -> Teid {
    edit.tx.journal.mark(Class::Cursors.slot(0));
    (edit.tx.allocator(Protocol::Fpc)).teid(address.as_slice(), worker)
}
