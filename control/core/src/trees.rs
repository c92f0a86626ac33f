//! The data trees that belong to the node, not to a tenant, and what they compile to.

use kedge_model::Result;
use kedge_model::proto::DataTrees;
use pipeline_spec::{Change, InstanceId, Node, Pipeline, Routing, SliceId, TableId};

use crate::{network, slicing};

/// What the trees in force compiled to. An edit makes a new one, which replaces this one only if
/// the whole request succeeds.
#[derive(Default)]
pub struct Compiled {
    pub slices: slicing::Policy,
    network: network::Network,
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
        let references = slicing::References {
            acl: &|name| network::acl_selector(node, after.acls.as_ref(), name),
            labels: &network::slice_labels(after),
        };
        let slices = self.slices.next(node, tree, ids, &references, changes)?;
        let slice = |nrp_id| slices.ids.slice(nrp_id);
        let network = self.network.next(node, before, after, &slice, changes)?;
        Ok(Self { slices, network })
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
