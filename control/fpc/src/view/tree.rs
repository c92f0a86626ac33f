//! Reads of the data trees.

use kedge_model::proto::{
    AgentInfo, DataTrees, FpcMobility, FpcPolicy, FpcTopology, SupportedError, SupportedEvent,
    Tenant, Tenants,
};
use kedge_model::yang::Path;
use kedge_model::{Key, Result, yang};
use prost::Message;

use super::View;
use super::select::{read, select};
use crate::view::select::Selected;

/// The features of `ietf-dmm-fpc` that work.
pub const FEATURES: &[&str] = &[
    "fpc-basic-agent",
    "fpc-multi-dpn",
    "fpc-auto-binding",
    "fpc-basename-registry",
    "fpc-bundles",
    "fpc-cloning",
    "instruction-bitset",
    "operation-ref-scope",
    "policy-rpc-provisioning",
];

pub fn is_in_tenants(path: &Path) -> bool {
    path.steps()
        .next()
        .is_some_and(|(name, _)| name == "tenants")
}

/// The trees that `path` leads into, without monitors. Contexts are as their clients wrote them.
pub fn read_trees(view: View, path: &Path) -> Result<DataTrees> {
    if !view.core.inactive.has_trees()
        && let Some(outline) = view.core.compiled().outline_for(path, view.core.trees())
    {
        return Ok(outline);
    }
    let mut trees = DataTrees::default();
    if !is_in_tenants(path) {
        trees = view.core.written_trees().clone();
        view.core
            .compiled()
            .add_state(&mut trees, view.core.pipeline());
        trees.fpc_agent_info = Some(agent_info());
    }
    if is_in_tenants(path) || path.is_empty() {
        let mut selected = select(view, path, true)?;
        selected.iter_mut().for_each(|one| one.below = None);
        let tenants = selected.chunk_by(|a, b| a.key.tenant == b.key.tenant);
        let tenant = tenants
            .map(|own| read_tenant(view, own))
            .collect::<Result<_>>()?;
        trees.tenants = Some(Tenants { tenant });
    }
    Ok(trees)
}

/// Puts entities that all belong to one tenant into that tenant's tree.
fn read_tenant(view: View, selected: &[Selected]) -> Result<Tenant> {
    fn filled<M: Message + Default>(container: M) -> Option<M> {
        Some(container).filter(|container| container.encoded_len() > 0)
    }
    let found = read(view, selected, false)?;
    let own = view.state.get(&Key::of_tenant(&selected[0].key.tenant));
    let own: Tenant = own.unwrap_or_default();
    Ok(Tenant {
        fpc_policy: filled(FpcPolicy {
            policy_groups: found.policy_groups,
            policies: found.policies,
            descriptors: found.descriptors,
            actions: found.actions,
        }),
        fpc_mobility: filled(FpcMobility {
            contexts: found.contexts,
            vports: found.ports,
            monitors: Vec::new(),
        }),
        fpc_topology: filled(FpcTopology {
            domains: found.domains,
            dpn_id: own.fpc_topology.and_then(|topology| topology.dpn_id),
            dpn_groups: found.dpn_groups,
            dpns: found.dpns,
        }),
        ..own
    })
}

fn agent_info() -> AgentInfo {
    let events = yang::values("kedge.v1.EventType").map(|number| SupportedEvent {
        event: Some(number as i32),
        event_id: Some(number),
    });
    let errors = yang::values("kedge.v1.ErrorType").map(|number| SupportedError {
        error_type: Some(number as i32),
        error_type_id: Some(number),
    });
    AgentInfo {
        supported_features: FEATURES.iter().map(|&feature| feature.into()).collect(),
        supported_events: events.collect(),
        supported_error_types: errors.collect(),
    }
}
