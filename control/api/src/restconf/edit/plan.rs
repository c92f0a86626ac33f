//! From a method and what exists to the paths that are deleted and the trees that are merged.

use axum::http::Method;
use kedge_fpc::Caller;
use kedge_model::proto::{DataTrees, EditRequest, ErrorType};
use kedge_model::yang::Node;
use kedge_model::{Error, Request, Result};
use pipeline_spec::Time;
use serde_json::Value;

use super::{Edit, order};
use crate::Agent;
use crate::restconf::data::Dialect;
use crate::restconf::problem::{Answer, Problem};
use crate::restconf::resource::Resource;
use crate::restconf::{odl, operations};

/// The depth of a tenant in the data tree, and that of one of its entities.
const TENANT_DEPTH: usize = 2;
const ENTITY_DEPTH: usize = 4;

const TREES: [&str; 4] = [
    "ietf-dmm-fpc:tenants",
    "ietf-slice-policy:network-slicing",
    "ietf-access-control-list:acls",
    "kedge:routing",
];

pub struct Editor<'a> {
    pub agent: &'a mut Agent,
    pub caller: &'a Caller,
    pub now: Time,
}

impl Editor<'_> {
    pub fn get(&mut self, resource: &Resource) -> Result<Option<DataTrees>> {
        match self.agent.serving(self.caller).get(&resource.url()) {
            Err(error) if error.kind == ErrorType::Missing => Ok(None),
            found => found.map(Some),
        }
    }

    fn exists(&mut self, resource: &Resource) -> Result<bool> {
        // A tenant's key is there if the tenant is, and costs less to read than all its contexts.
        let node = resource.node();
        let key = node.keys().next().and_then(|key| node.child(key));
        let found = match key.filter(|_| !resource.keys().is_empty()) {
            Some(key) => self.get(&resource.child(key, Vec::new())),
            None => self.get(resource),
        };
        match found {
            // It has more than one reply may hold.
            Err(error) if error.kind == ErrorType::Full => Ok(true),
            found => Ok(found?.is_some()),
        }
    }

    fn require(&mut self, resource: &Resource) -> Answer<()> {
        let absent = || Problem::absent(resource.error(Error::missing("it does not exist")));
        self.exists(resource)?.then_some(()).ok_or_else(absent)
    }

    /// Returns whether the target is new.
    pub(super) fn carry_out(&mut self, edit: Edit, dialect: Dialect) -> Answer<bool> {
        let Edit { method, target, .. } = &edit;
        // Containers come into being as they are needed. List entries do not.
        let mut above = target.0.iter().take(target.0.len().saturating_sub(1));
        if let Some(entry) = above.rposition(|(_, keys)| !keys.is_empty()) {
            self.require(&target.above(entry + 1))?;
        }
        let is_container = !target.node().is_leaf() && target.keys().is_empty();
        let mut is_new = false;
        let request = match *method {
            Method::DELETE => {
                self.require(target)?;
                request(vec![target.url()], edit.trees)
            }
            Method::PATCH if is_container => request(Vec::new(), edit.trees),
            Method::PATCH => {
                self.require(target)?;
                request(Vec::new(), edit.trees)
            }
            _ => {
                is_new = !target.0.is_empty() && !self.exists(target)?;
                if method == Method::POST && !is_new {
                    let error = Error::new(ErrorType::AlreadyExists, "it already exists");
                    return Err(target.error(error).into());
                }
                self.replacement(edit, is_new)?
            }
        };
        let request = Request::Edit(request.into());
        let reply = match dialect {
            Dialect::Standard => self.agent.serving(self.caller).apply(self.now, request),
            Dialect::OpenDaylight => odl::apply(self.agent, self.caller, self.now, request.into()),
        };
        operations::refusal(&reply).map_or(Ok(is_new), |error| Err(error.into()))
    }

    fn replacement(&mut self, edit: Edit, is_new: bool) -> Answer<EditRequest> {
        let Edit {
            target,
            mut trees,
            insert,
            ..
        } = edit;
        let is_entry = !target.keys().is_empty();
        let is_entity = target.is_in_tenants_at(ENTITY_DEPTH) && is_stored_apart(&target);
        let is_ordered = is_entry && !is_entity && !target.is_in_tenants_at(TENANT_DEPTH);
        if insert.is_some() && !is_ordered {
            let cause = "`insert` is for an entry of a list that has an order";
            return Err(Problem::bad_request(cause));
        }
        let mut delete = Vec::new();
        if is_ordered && (insert.is_some() || !is_new) {
            // A merge puts new entries last, so the list is written anew.
            let list = target.list();
            let before = self.get(&list)?;
            delete.extend(before.is_some().then(|| list.url()));
            trees = order::placed(&target, &trees, &before.unwrap_or_default(), insert)?;
        } else if target.0.is_empty() {
            let root = Node::root::<DataTrees>();
            for node in TREES.into_iter().filter_map(|tree| root.child(tree)) {
                let tree = target.child(node, Vec::new());
                delete.extend(self.exists(&tree)?.then(|| tree.url()));
            }
        } else if !is_new && is_entity && is_entry && target.node().name() == "contexts" {
            self.empty_context(&target, &mut trees)?;
        } else if !is_new {
            delete.push(target.url());
        }
        Ok(request(delete, trees))
    }

    /// Deleting a context would take its children and its counters too. This has the context in
    /// `trees` remove what the stored one holds.
    fn empty_context(&mut self, target: &Resource, trees: &mut DataTrees) -> Result<()> {
        let stored = order::entries(target, &self.get(target)?.unwrap_or_default());
        let members = stored.iter().filter_map(Value::as_object).flatten();
        let names = members
            .map(|(name, _)| name)
            .filter(|name| *name != "context-id");
        let tenants = trees.tenants.iter_mut().flat_map(|all| &mut all.tenant);
        let mobility = tenants.flat_map(|tenant| &mut tenant.fpc_mobility);
        if let Some(context) = mobility.flat_map(|own| &mut own.contexts).next() {
            context.remove = names.cloned().collect();
        }
        Ok(())
    }
}

/// A tenant's entities are in its containers, and have no order.
fn is_stored_apart(target: &Resource) -> bool {
    target.0[TENANT_DEPTH].0.name().starts_with("fpc-")
}

fn request(delete: Vec<String>, trees: DataTrees) -> EditRequest {
    EditRequest {
        delete,
        merge: Some(trees),
    }
}
