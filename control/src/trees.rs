//! The data trees that belong to the node, not to a tenant, and what they compile to.

use pipeline_spec::{Change, InstanceId, Node, SliceId};

use crate::Result;
use crate::proto::DataTrees;

/// What the trees in force compiled to. An edit makes a new one, which replaces this one only if
/// the whole request succeeds.
#[derive(Default)]
pub(crate) struct Compiled {}

#[allow(dead_code)]
impl Compiled {
    /// Compiles the trees as they are after an edit, and adds what the data plane must change.
    /// `self` is what `before` compiled to. An error's path starts at the root.
    pub(crate) fn next(
        &self,
        _node: &Node,
        _before: &DataTrees,
        _after: &DataTrees,
        _changes: &mut Vec<Change>,
    ) -> Result<Self> {
        Ok(Self {})
    }

    /// The slice that a context's or an action's `nrp-id` names.
    pub(crate) fn slice(&self, _nrp_id: u32) -> Option<SliceId> {
        None
    }

    /// The routing instance that a context or a pool names.
    pub(crate) fn instance(&self, name: &str) -> Option<InstanceId> {
        (name == "default").then_some(InstanceId::DEFAULT)
    }
}
