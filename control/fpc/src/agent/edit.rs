//! Edits and reads of the data trees.

use kedge_model::proto::{
    AgentInfo, DataTrees, EditReply, EditRequest, FpcMobility, FpcPolicy, FpcTopology, Outcome,
    SupportedError, SupportedEvent, Tenant,
};
use kedge_model::yang::Path;
use kedge_model::{Error, Id, Key, Kind, Result, yang};
use pipeline_spec::Time;
use prost::Message;

use super::Agent;
use super::derive::Work;
use super::targets::Selected;
use super::write::{Header, Mode};
use crate::model::Entity;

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

fn is_in_tenants(path: &Path) -> bool {
    path.steps()
        .next()
        .is_some_and(|(name, _)| name == "tenants")
}

impl Agent {
    /// Deletes and then merges, in all trees as one. Call [`settle`](Self::settle) before the reply
    /// is sent.
    pub fn edit(&mut self, now: Time, mut request: EditRequest) -> EditReply {
        self.run_delayed(now);
        if let Err(error) = yang::check(&mut request, "") {
            return error.into();
        }
        if self.add_to_trees(&request) {
            return EditReply {
                result: Some(Outcome::Ok.into()),
                ..EditReply::default()
            };
        }
        match self.transact(|agent| agent.write_trees(request)) {
            Ok((has_edited_trees, written)) => {
                if has_edited_trees {
                    self.note_new_trees();
                }
                if has_edited_trees || written.iter().any(|key| key.kind != Kind::Context) {
                    self.retry_misfits();
                }
                self.announce_preemptions(now);
                for key in written.iter().filter(|key| key.kind == Kind::Tenant) {
                    let tenant: Tenant = self.state.get(key).unwrap_or_default();
                    self.cursors.keep_pools(&key.tenant, &tenant.pools);
                }
                EditReply {
                    result: Some(Outcome::Ok.into()),
                    ..EditReply::default()
                }
            }
            Err(failure) => failure.error.into(),
        }
    }

    /// Carries out an edit that only adds routes and rules, and returns whether it has. Any other
    /// edit is left to [`Self::write_trees`], and so is one that is refused.
    fn add_to_trees(&mut self, request: &EditRequest) -> bool {
        let patch = request.merge.as_ref().filter(|patch| {
            request.delete.is_empty() && patch.tenants.is_none() && !self.has_unfit_trees()
        });
        patch.is_some_and(|patch| {
            let mut transaction = self.core.begin();
            transaction.add_to_trees(patch) && transaction.commit().is_ok()
        })
    }

    /// Says whether it has edited the node's own trees.
    fn write_trees(&mut self, request: EditRequest) -> Result<bool> {
        let mut patch = request.merge.unwrap_or_default();
        let tenants = patch.tenants.take().unwrap_or_default();
        let mut edited = None;
        for path in &request.delete {
            let path = Path::parse::<DataTrees>(path, "")?;
            if path.is_empty() {
                return Err(Error::invalid("a path names no tree").at("kedge:delete"));
            } else if is_in_tenants(&path) {
                self.delete(self.select(&path, false)?)?;
            } else {
                edited = Some(path.delete(edited.as_ref().unwrap_or(self.written_trees()))?);
            }
        }
        if patch != DataTrees::default() {
            edited = Some(yang::merge(
                edited.as_ref().unwrap_or(self.written_trees()),
                &patch,
            ));
        }
        self.keep_default_tenant();
        for tenant in tenants.tenant {
            self.merge_tenant(tenant)?;
        }

        let has_edited = edited.is_some();
        self.derive_with(edited, Work::default())
            .map(|()| has_edited)
    }

    /// [`derive`](Self::derive), with new trees for the node if there are any.
    pub(super) fn derive_with(&mut self, edited: Option<DataTrees>, mut work: Work) -> Result<()> {
        let slices_differ =
            |trees: &DataTrees| trees.network_slicing != self.core.trees.network_slicing;
        let is_resliced = edited.as_ref().is_some_and(slices_differ);
        if let Some(trees) = edited {
            let compiled = self.core.compiled.next(
                &self.core.node,
                &self.core.trees,
                &trees,
                &mut self.changes,
            )?;
            let trees = std::mem::replace(&mut self.core.trees, trees);
            let compiled = std::mem::replace(&mut self.core.compiled, compiled);
            let checked = self.check_node_links(&compiled, &mut work);
            self.replaced_trees = Some((trees, compiled));
            checked?;
        }
        if !is_resliced {
            return self.derive(work);
        }
        self.core.reservations.rebook(&self.core.compiled.slices);
        self.derive(work)?;
        self.core
            .reservations
            .check(&self.core.node, &self.core.compiled.slices)
    }

    /// It can be emptied, but it always exists.
    pub(super) fn keep_default_tenant(&mut self) {
        let tenant = Tenant {
            tenant_id: Some(self.default_tenant.to_string()),
            ..Tenant::default()
        };
        self.merge_entity(&self.default_tenant.clone(), &tenant);
    }

    fn merge_tenant(&mut self, mut tenant: Tenant) -> Result<()> {
        let id: Id = tenant.tenant_id().into();
        let policy = tenant.fpc_policy.take().unwrap_or_default();
        let mobility = tenant.fpc_mobility.take().unwrap_or_default();
        let topology = tenant.fpc_topology.take().unwrap_or_default();
        tenant.fpc_topology = topology.dpn_id.map(|dpn_id| FpcTopology {
            dpn_id: Some(dpn_id),
            ..FpcTopology::default()
        });
        self.merge_entity(&id, &tenant);
        topology
            .domains
            .iter()
            .for_each(|domain| self.merge_entity(&id, domain));
        topology
            .dpn_groups
            .iter()
            .for_each(|group| self.merge_entity(&id, group));
        topology
            .dpns
            .iter()
            .for_each(|dpn| self.merge_entity(&id, dpn));

        let header = Header {
            tenant: &id,
            mode: Mode::Merge,
            admin_state: None,
            session_state: None,
            instructions: None,
        };
        self.write_policy(&header, policy.descriptors, policy.actions)?;
        policy
            .policies
            .iter()
            .for_each(|policy| self.merge_entity(&id, policy));
        policy
            .policy_groups
            .iter()
            .for_each(|group| self.merge_entity(&id, group));
        mobility
            .vports
            .iter()
            .for_each(|vport| self.merge_entity(&id, vport));
        let contexts = mobility.contexts.into_iter();
        self.write_contexts(contexts.map(|context| (&header, context)))
            .map(drop)
    }

    fn merge_entity<E: Entity>(&mut self, tenant: &Id, patch: &E) {
        let key = patch.key(tenant);
        let before: Option<E> = self.state.get(&key);
        let after = before
            .as_ref()
            .map_or_else(|| patch.clone(), |before| yang::merge(before, patch));
        if before.is_none_or(|before| before.encode_to_vec() != after.encode_to_vec()) {
            self.state.put(key, &after);
        }
    }

    /// The node at `path`, with its ancestors. Contexts are as their clients wrote them.
    pub fn get(&self, path: &str) -> Result<DataTrees> {
        let path = Path::parse::<DataTrees>(path, "")?;
        let mut trees = DataTrees::default();
        if let Some(monitors) = self.only_monitors(&path) {
            return path.get(&monitors?).ok_or_else(|| path.absent());
        }
        if !self.has_unfit_trees()
            && let Some(outline) = self.core.compiled.outline_for(&path, &self.core.trees)
        {
            return path.get(&outline).ok_or_else(|| path.absent());
        }
        if !is_in_tenants(&path) {
            trees = self.written_trees().clone();
            self.core
                .compiled
                .add_state(&mut trees, &*self.core.pipeline);
            trees.fpc_agent_info = Some(agent_info());
        }
        if is_in_tenants(&path) || path.is_empty() {
            let mut selected = self.select(&path, true)?;
            selected.iter_mut().for_each(|one| one.below = None);
            let tenants = selected.chunk_by(|a, b| a.key.tenant == b.key.tenant);
            let tenant = tenants
                .map(|own| self.read_tenant(own))
                .collect::<Result<_>>()?;
            trees.tenants = Some(self.with_monitors(&path, tenant)?);
        }
        path.get(&trees).ok_or_else(|| path.absent())
    }

    /// `selected` is of one tenant.
    fn read_tenant(&self, selected: &[Selected]) -> Result<Tenant> {
        fn filled<M: Message + Default>(container: M) -> Option<M> {
            Some(container).filter(|container| container.encoded_len() > 0)
        }
        let found = self.read(selected, false)?;
        let own = self.state.get(&Key::of_tenant(&selected[0].key.tenant));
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
