//! The data trees that belong to the node, not to a tenant, and what they compile to.

mod log;

use std::cell::RefCell;

use foldhash::HashSet;
use kedge_model::Result;
use kedge_model::proto::DataTrees;
use kedge_model::yang::Path;
use pipeline_spec::{Change, InstanceId, Node, Pipeline, Routing, SliceId, TableId};

pub use self::log::TreeLog;
use crate::network::Additions;
use crate::{network, slicing};

/// What the trees in force compiled to. An edit makes a new one, which replaces this one only if
/// the whole request succeeds.
#[derive(Default)]
pub struct Compiled {
    pub slices: slicing::Policy,
    network: network::Network,
    /// The ACLs that slice selectors use. One more entry in these changes the slices too.
    selector_acls: HashSet<String>,
}

impl Compiled {
    /// Compiles the trees as they are after an edit, and adds what the data plane must change.
    /// `self` is what `before` compiled to. An error's path starts at the root.
    pub fn next(
        &self,
        node: &Node,
        before: &DataTrees,
        after: &DataTrees,
        changes: &mut Vec<Change>,
    ) -> Result<Self> {
        let tree = after.network_slicing.as_ref();
        let ids = self.slices.ids.next(tree)?;
        let selector_acls = RefCell::<HashSet<_>>::default();
        let references = slicing::References {
            acl: &|name| {
                selector_acls.borrow_mut().insert(name.to_owned());
                network::acl_selector(node, after.acls.as_ref(), name)
            },
            labels: &network::slice_labels(after),
        };
        let slices = self.slices.next(node, tree, ids, &references, changes)?;
        let slice = |nrp_id| slices.ids.slice(nrp_id);
        let network = self.network.next(node, before, after, &slice, changes)?;
        Ok(Self {
            slices,
            network,
            selector_acls: selector_acls.take(),
        })
    }

    /// Compiles a merge into the `trees` in force, if it does nothing but add routes and rules.
    pub(crate) fn check_additions(
        &self,
        node: &Node,
        trees: &DataTrees,
        patch: &DataTrees,
    ) -> Option<Additions> {
        let entries = network::entries_of(patch, trees)?;
        let mut acls = entries.acls.iter().flat_map(|tree| &tree.acl);
        if acls.any(|acl| self.selector_acls.contains(acl.name())) {
            return None;
        }
        (self.network).check_additions(node, trees, entries, &|nrp_id| self.slice(nrp_id))
    }

    /// Puts additions that the data plane has accepted into `trees`, and returns their entries.
    pub(crate) fn add(&mut self, additions: Additions, trees: &mut DataTrees) -> DataTrees {
        let entries = self.network.add(additions);
        network::move_entries(&mut entries.clone(), trees);
        entries
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.network.entry_count()
    }

    /// A copy of the `trees` in force without their routes and rules, if that answers a read of
    /// `path`. RESTCONF asks in this way whether an entry exists, before it adds one.
    pub fn outline_for(&self, path: &Path, trees: &DataTrees) -> Option<DataTrees> {
        (self.network.is_outside_entries(path)).then(|| network::without_entries(trees))
    }

    /// Fills in the state nodes of a copy of the trees in force.
    pub fn add_state(&self, trees: &mut DataTrees, pipeline: &dyn Pipeline) {
        self.network.add_state(trees, pipeline);
    }

    pub fn routing(&self) -> &Routing {
        &self.network.routing
    }

    /// The slice that a context's or an action's `nrp-id` names.
    pub fn slice(&self, nrp_id: u32) -> Option<SliceId> {
        self.slices.ids.slice(nrp_id)
    }

    /// The path of the FB-RIB or the attachment point that a table was compiled from.
    pub fn table_path(&self, table: TableId) -> Option<String> {
        self.network.table_path(table)
    }

    pub fn rule_name(&self, table: TableId, key: u64) -> Option<(&str, &str)> {
        self.network.rule_name(table, key)
    }

    /// The routing instance that a context or a pool names.
    pub fn instance(&self, name: &str) -> Option<InstanceId> {
        self.network.instance(name)
    }
}
