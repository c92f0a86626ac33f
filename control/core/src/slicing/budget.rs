//! How a port's speed is divided among its slices' reservations.

use std::collections::BTreeMap;

use kedge_model::proto::SlicePolicy;
use kedge_model::{Error, Result};
use pipeline_spec::{Port, Slice, SliceId};

use super::phb::{amount, speed};
use super::{Ids, in_slice};

/// What one slice asks of a port, in bit/s.
pub struct Claim<'a> {
    slice: SliceId,
    name: &'a str,
    cir: u64,
    pir: Option<u64>,
    maximum: Option<u64>,
    groups: &'a [u32],
    preference: u32,
    backup: u64,
    backup_slice: Option<SliceId>,
}

impl<'a> Claim<'a> {
    pub fn new(port: &Port, slice: &Slice, policy: &'a SlicePolicy, ids: &Ids) -> Result<Self> {
        let given = policy.resource_reservation.as_ref();
        let protection = given.and_then(|own| own.protection).unwrap_or_default();
        let maximum = given.map(|own| (own.maximum_bandwidth, own.maximum_bandwidth_percent));
        let backup = (
            protection.backup_bandwidth,
            protection.backup_bandwidth_percent,
        );
        let rate = |leaf: &str, given| {
            amount(
                &format!("resource-reservation/{leaf}"),
                given,
                speed(port),
                port,
            )
        };
        Ok(Self {
            slice: slice.id,
            name: policy.name(),
            cir: slice.cir.0,
            pir: slice.pir.map(|pir| pir.0),
            maximum: rate("maximum-bandwidth", maximum.unwrap_or_default())?,
            groups: given.map_or(&[], |own| &own.shared_resource_groups),
            preference: given.map_or(0, |own| own.preference()),
            backup: rate("protection/backup-bandwidth", backup)?.unwrap_or(0),
            backup_slice: protection.backup_nrp_id.and_then(|id| ids.slice(id)),
        })
    }
}

/// What GBR bearers may reserve on a port, in bit/s. `None` is no limit.
pub struct Budget {
    pub link: Option<u64>,
    pub slices: BTreeMap<SliceId, Allowance>,
    /// Slices that share a resource group, directly or through others, draw on one pool.
    pub pools: Vec<Option<u64>>,
}

pub struct Allowance {
    pub limit: Option<u64>,
    pub pool: usize,
    pub preference: u32,
}

/// The slices of one pool, summed up.
#[derive(Clone, Default)]
struct Pool {
    /// Their guarantees, or the backup bandwidth that they hold if that is more.
    unshared: u128,
    largest: u128,
    backup: u128,
    /// Whether any has a guarantee or a maximum.
    limited: bool,
}

impl Pool {
    fn size(&self) -> u128 {
        self.unshared.max(self.largest)
    }
}

impl Budget {
    /// Refuses claims that exceed the link, at the first slice that does not fit.
    pub fn new(port: &Port, claims: &[Claim<'_>]) -> Result<Self> {
        let mut held: BTreeMap<_, u128> = claims.iter().map(|claim| (claim.slice, 0)).collect();
        let mut on_link = Vec::new();
        for claim in claims {
            let holder = claim.backup_slice.and_then(|slice| held.get_mut(&slice));
            on_link.push(if holder.is_some() {
                0
            } else {
                claim.backup.into()
            });
            holder
                .into_iter()
                .for_each(|sum| *sum += u128::from(claim.backup));
        }

        let link = speed(port);
        let mut pools = vec![Pool::default(); claims.len()];
        let (mut slices, mut total, mut first_over) = (BTreeMap::new(), 0, None);
        for ((claim, at), own_backup) in claims.iter().zip(pools_of(claims)).zip(&on_link) {
            let (pool, backup) = (&mut pools[at], held[&claim.slice]);
            let reservable = claim.maximum.or((claim.cir > 0).then_some(claim.cir));
            total -= pool.size();
            pool.unshared += backup.max(claim.cir.into());
            pool.largest = pool.largest.max(claim.maximum.unwrap_or(0).into());
            pool.backup += backup;
            pool.limited |= reservable.is_some();
            total += pool.size() + own_backup;
            if link.is_some_and(|link| total > link.into()) {
                first_over.get_or_insert(claim.name);
            }
            let limit = reservable.into_iter().chain(claim.pir).min();
            let allowance = Allowance {
                limit: limit.map(|limit| less(limit.into(), backup)),
                pool: at,
                preference: claim.preference,
            };
            slices.insert(claim.slice, allowance);
        }
        if let (Some(name), Some(link)) = (first_over, link) {
            return Err(in_slice(name)(Error::full(format_args!(
                "guarantees and reservations add up to {total} bit/s, but port {} has {link} \
                 bit/s: it is {} bit/s short",
                port.name,
                total - u128::from(link)
            ))));
        }
        let backup = held.values().chain(&on_link).sum();
        let reservable = |pool: &Pool| pool.limited.then(|| less(pool.size(), pool.backup));
        Ok(Self {
            link: link.map(|link| less(link.into(), backup)),
            slices,
            pools: pools.iter().map(reservable).collect(),
        })
    }
}

fn less(whole: u128, part: u128) -> u64 {
    u64::try_from(whole.saturating_sub(part)).unwrap_or(u64::MAX)
}

/// For each claim, the position of the first one that it is joined to by shared groups.
fn pools_of(claims: &[Claim<'_>]) -> Vec<usize> {
    fn root(parents: &mut [usize], mut at: usize) -> usize {
        while parents[at] != at {
            parents[at] = parents[parents[at]];
            at = parents[at];
        }
        at
    }
    let mut parents: Vec<_> = (0..claims.len()).collect();
    let mut first_member = BTreeMap::new();
    for (at, claim) in claims.iter().enumerate() {
        for group in claim.groups {
            let other = *first_member.entry(group).or_insert(at);
            let (a, b) = (root(&mut parents, at), root(&mut parents, other));
            parents[a.max(b)] = a.min(b);
        }
    }
    (0..claims.len()).map(|at| root(&mut parents, at)).collect()
}
