//! The DPNs of a cluster that entities belong to. An entity's home is the DPN of the node that was
//! asked to create it, and a context that lists no DPN is in force there.

use foldhash::HashMap;
use kedge_model::Id;

use super::Link;

/// Records name their homes by number, which takes less memory. Zero is no home.
#[derive(Default)]
pub struct Homes {
    names: Vec<Id>,
    /// The home of the entities that are created now.
    pub current: u16,
    loads: HashMap<Id, u64>,
}

impl Homes {
    pub fn name(&self, number: u16) -> Option<&Id> {
        self.names.get(usize::from(number).checked_sub(1)?)
    }

    pub fn number(&mut self, home: Option<&Id>) -> u16 {
        let Some(home) = home else { return 0 };
        let known = self.names.iter().position(|own| own == home);
        let position = known.unwrap_or_else(|| {
            self.names.push(home.clone());
            self.names.len() - 1
        });
        u16::try_from(position + 1).unwrap_or(u16::MAX)
    }

    /// How many parent contexts each DPN has.
    pub fn loads(&self) -> &HashMap<Id, u64> {
        &self.loads
    }

    /// Adds `change` to the load of each DPN that has a parent context with this home and links.
    pub fn count(&mut self, home: u16, links: &[Link], change: i64) {
        if self.names.is_empty() {
            return;
        }
        let mut dpns = Vec::from_iter(links.iter().filter_map(|link| match link {
            Link::Dpn(dpn) => Some(dpn.clone()),
            _ => None,
        }));
        if dpns.is_empty() {
            dpns.extend(self.name(home).cloned());
        }
        for dpn in dpns {
            let load = self
                .loads
                .remove(&dpn)
                .unwrap_or(0)
                .saturating_add_signed(change);
            self.loads.extend((load > 0).then_some((dpn, load)));
        }
    }
}
