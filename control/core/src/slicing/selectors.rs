//! Which selectors each interface sees, and in what order.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use kedge_model::proto::{SlicePolicy, SliceSelector};
use kedge_model::{Error, Result};
use pipeline_spec::{
    InterfaceId, LabelPosition, Node, Pattern, PortId, Selector, SliceId, Stamp, limits,
};

use super::members::{Membership, every_interface, port_of};
use super::patterns::Patterns;
use super::{References, in_slice, overlap};

pub fn all(policy: &SlicePolicy) -> &[SliceSelector] {
    (policy.slice_selectors.as_ref()).map_or(&[], |all| &all.slice_selector)
}

fn in_selector(index: u32) -> impl Fn(Error) -> Error {
    move |error| error.at_entry("slice-selectors/slice-selector", "index", index)
}

/// A selector, with where it came from.
pub struct Placed<'a> {
    pub selector: Selector,
    pub policy: &'a SlicePolicy,
    pub index: u32,
    /// The name of the ACL, if the pattern comes from one.
    pub acl: &'a str,
    /// It is on interfaces outside the slice, to catch packets on their way into it.
    pub outside: bool,
}

impl Placed<'_> {
    pub fn blame(&self, error: Error) -> Error {
        in_slice(self.policy.name())(in_selector(self.index)(error))
    }
}

/// The selectors of all slices.
#[derive(Default)]
pub struct Selection<'a>(Vec<Placed<'a>>);

impl<'a> Selection<'a> {
    /// Adds a slice's selectors, and gives its stamp on each port.
    pub fn add(
        &mut self,
        node: &Node,
        slice: SliceId,
        policy: &'a SlicePolicy,
        members: &Membership,
        references: &References<'_>,
    ) -> Result<BTreeMap<PortId, Stamp>> {
        let mut entries: Vec<_> = all(policy).iter().collect();
        entries.sort_by_key(|entry| entry.index());
        let overrides = &members.overrides;
        let mut named: BTreeMap<Option<u32>, Vec<InterfaceId>> = BTreeMap::new();
        for (&interface, &index) in overrides {
            named.entry(index).or_default().push(interface);
        }
        let outside = every_interface(node).filter(|own| !overrides.contains_key(own));
        let outside: Vec<_> = if named.is_empty() {
            vec![]
        } else {
            outside.collect()
        };
        let mut stamps = BTreeMap::from([(None, Stamp::default())]);
        for (position, entry) in entries.into_iter().enumerate() {
            let index = entry.index();
            let patterns = Patterns::of(entry, policy.nrp_id, references);
            let Patterns { all, stamp } = patterns.map_err(in_selector(index))?;
            let mut inside = named.get(&Some(index)).cloned().unwrap_or_default();
            // The draft leaves an entry that nothing names without a use, so it is a default too.
            let is_default = position == 0 || inside.is_empty();
            if is_default {
                inside.extend(named.get(&None).into_iter().flatten());
                inside.sort();
                let default = stamps.entry(None).or_default();
                default.label = default.label.or(stamp.label);
                default.flow_label = default.flow_label.or(stamp.flow_label);
            }
            stamps.insert(Some(index), stamp);
            let scopes = [
                (named.is_empty(), None, false),
                (!inside.is_empty(), Some(inside), false),
                (
                    is_default && !outside.is_empty(),
                    Some(outside.clone()),
                    true,
                ),
            ];
            for (_, interfaces, outside) in scopes.into_iter().filter(|scope| scope.0) {
                if self.0.len() + all.len() > limits::SELECTORS {
                    return Err(in_selector(index)(Error::limit(
                        limits::SELECTORS,
                        "selectors",
                    )));
                }
                self.0.extend(all.iter().map(|(pattern, acl)| Placed {
                    selector: Selector {
                        slice,
                        interfaces: interfaces.clone(),
                        pattern: pattern.clone(),
                    },
                    policy,
                    index,
                    acl,
                    outside,
                }));
            }
        }
        stamps_by_port(node, members, &stamps)
    }

    /// Refuses ambiguous selectors, and puts the others in their order of precedence.
    pub fn finish(mut self) -> Result<Vec<Selector>> {
        overlap::check(self.0.iter().filter(|placed| !placed.outside))?;
        self.0.sort_by_key(|placed| {
            let position = match placed.selector.pattern {
                Pattern::Label { position, .. } => match position {
                    LabelPosition::Top => 0,
                    LabelPosition::After(_) => 1,
                    LabelPosition::AboveBottom(height) => 2 + height,
                },
                _ => 0,
            };
            let policy = placed.policy;
            let reservation = policy.resource_reservation.as_ref();
            let preference = Reverse(reservation.map_or(0, |own| own.preference()));
            (
                placed.outside,
                position,
                preference,
                policy.nrp_id,
                policy.name(),
            )
        });
        Ok(self.0.into_iter().map(|placed| placed.selector).collect())
    }
}

/// Picks the stamp for each port. `stamps` has each selector's stamp, and under `None` the default
/// one.
fn stamps_by_port(
    node: &Node,
    members: &Membership,
    stamps: &BTreeMap<Option<u32>, Stamp>,
) -> Result<BTreeMap<PortId, Stamp>> {
    let mut by_port = BTreeMap::new();
    for (&interface, index) in &members.overrides {
        match by_port.entry(port_of(node, interface)) {
            Entry::Vacant(place) => _ = place.insert(stamps[index].clone()),
            Entry::Occupied(held) if *held.get() == stamps[index] => {}
            Entry::Occupied(held) => {
                let port = &node.ports[usize::from(held.key().0)].name;
                let cause = format!(
                    "the selectors on the interfaces of port {port} would stamp different labels"
                );
                return Err(Error::unsupported(cause).at("member-topologies"));
            }
        }
    }
    for &port in members.phbs.keys() {
        by_port.entry(port).or_insert_with(|| stamps[&None].clone());
    }
    Ok(by_port)
}
