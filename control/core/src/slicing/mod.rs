//! Slice policies (ietf-slice-policy): their checks, and what they compile to.

mod admission;
mod budget;
mod classes;
mod guarantee;
mod ids;
mod members;
mod overlap;
mod patterns;
mod phb;
mod profiles;
mod reservations;
mod selectors;
mod status;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_model::proto::{NetworkSlicing, SlicePolicy};
use kedge_model::{Error, Result};
use pipeline_spec::{Change, Match, Node, Pattern, PortId, PortSlices, Slice, SliceId, Slicing};

pub use self::admission::Preempted;
use self::budget::{Budget, Claim};
pub use self::guarantee::{Arp, Guarantee};
pub use self::ids::Ids;
use self::members::{Membership, Topologies};
use self::phb::Behaviours;
pub use self::reservations::Reservations;
use self::selectors::Selection;

pub const ROOT: &str = "/ietf-slice-policy:network-slicing";

/// An access list's entries, each with whether it permits.
type Acl = Vec<(Match, bool)>;

/// What selectors may refer to in the other trees.
pub struct References<'a> {
    /// Finds an access list by its name.
    pub acl: &'a dyn Fn(&str) -> Result<Option<Acl>>,
    /// The label table's labels that name a slice, each with the `nrp-id`.
    pub labels: &'a [(u32, u32)],
}

/// The slices in force.
#[derive(Default)]
pub struct Policy {
    pub ids: Ids,
    slicing: Slicing,
    /// What GBR bearers may reserve on each port that has slices.
    budgets: BTreeMap<PortId, Budget>,
    /// The slice that each prefix selects.
    prefixes: HashMap<IpNet, SliceId>,
}

impl Policy {
    /// Compiles `tree`, whose slices have `ids`, and adds a change if it differs from `self`.
    pub fn next(
        &self,
        node: &Node,
        tree: Option<&NetworkSlicing>,
        ids: Ids,
        references: &References<'_>,
        changes: &mut Vec<Change>,
    ) -> Result<Self> {
        let next = match tree {
            Some(tree) => compile(node, tree, ids, references).map_err(|error| error.at(ROOT))?,
            None => Self::default(),
        };
        if next.slicing != self.slicing {
            changes.push(Change::SetSlicing(next.slicing.clone()));
        }
        Ok(next)
    }
}

fn policies(tree: &NetworkSlicing) -> &[SlicePolicy] {
    (tree.slice_policies.as_ref()).map_or(&[], |all| &all.slice_policy)
}

/// Puts a slice's path, from below the root, in front of an error's.
fn in_slice(name: &str) -> impl Fn(Error) -> Error + Copy {
    move |error| error.at_entry("slice-policies/slice-policy", "name", name)
}

fn compile(
    node: &Node,
    tree: &NetworkSlicing,
    ids: Ids,
    references: &References<'_>,
) -> Result<Policy> {
    let topologies = Topologies::resolve(node, tree)?;
    let behaviours = Behaviours::check(node, tree, &ids)?;
    let mut selection = Selection::default();
    let mut ports: BTreeMap<PortId, Vec<(Slice, &SlicePolicy)>> = BTreeMap::new();
    for policy in policies(tree) {
        let (id, here) = (ids.of(policy), in_slice(policy.name()));
        let members = Membership::of(node, policy, &topologies, &behaviours).map_err(here)?;
        let stamps = (selection.add(node, id, policy, &members, references)).map_err(here)?;
        check_backup(policy, id, &ids).map_err(here)?;
        for (&port, &phb) in &members.phbs {
            let slice = Slice {
                id,
                stamp: stamps.get(&port).cloned().unwrap_or_default(),
                ..behaviours.on(port, phb)?
            };
            ports.entry(port).or_default().push((slice, policy));
        }
    }

    let (mut slicing, mut budgets) = (Slicing::default(), BTreeMap::new());
    slicing.selectors = selection.finish()?;
    for (port, slices) in ports {
        let link = &node.ports[usize::from(port.0)];
        let claims = slices.iter().map(|(slice, policy)| {
            Claim::new(link, slice, policy, &ids).map_err(in_slice(policy.name()))
        });
        budgets.insert(
            port,
            Budget::new(link, &claims.collect::<Result<Vec<_>>>()?)?,
        );
        let slices = slices.into_iter().map(|(slice, _)| slice).collect();
        slicing.ports.push(PortSlices { port, slices });
    }
    // In reverse, so that the first of several stays.
    let prefixes = (slicing.selectors.iter().rev()).filter_map(|selector| match selector.pattern {
        Pattern::Destination(prefix) => Some((prefix, selector.slice)),
        _ => None,
    });
    Ok(Policy {
        prefixes: prefixes.collect(),
        ids,
        slicing,
        budgets,
    })
}

fn check_backup(policy: &SlicePolicy, id: SliceId, ids: &Ids) -> Result<()> {
    let protection = (policy.resource_reservation.as_ref()).and_then(|own| own.protection);
    let Some(backup) = protection.and_then(|protection| protection.backup_nrp_id) else {
        return Ok(());
    };
    let error = match ids.slice(backup) {
        None => Error::missing(format_args!("no slice has the nrp-id {backup}")),
        Some(backup) if backup == id => Error::invalid("a slice cannot be its own backup"),
        Some(_) => return Ok(()),
    };
    Err(error.at("resource-reservation/protection/backup-nrp-id"))
}
