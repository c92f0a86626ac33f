//! The agent as one caller sees it. An operator sees all of it; a client sees its tenant.

use kedge_core::{Core, Resource, status};
use kedge_model::proto::{
    ConfigureBundlesReply, ConfigureBundlesRequest, ConfigureReply, ConfigureRequest, ContextPage,
    Counters, DataTrees, EditReply, EditRequest, ListContextsRequest, MonitorReply, Neighbors,
    Ports, Slices, Tenant,
};
use kedge_model::yang::Path;
use kedge_model::{
    ClientRequest, Error, Id, Kind, MonitorRequest, Reply, Request, Result, SHARED_TENANT,
};
use pipeline_spec::Time;
use prost::Message;

use super::{operations, trees};
use crate::requests::{Body, Prepared, answer, bundles_reply};
use crate::view::select::escaped;
use crate::{Env, Fpc};

/// What a client may write in its tenant.
const WRITABLE: [&str; 4] = ["fpc-policy", "fpc-mobility", "fpc-topology", "pools"];

/// Who a request is known to come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// A caller that needed no certificate. It may do anything, and act as any client.
    Operator,
    /// A client, by the name in its certificate.
    Client(String),
    /// A known caller that has asked to be treated as the named client.
    ActingAs(Box<Self>, String),
}

/// Serves the requests of one caller, within its rights. Call [`Core::settle`] before a reply is
/// sent.
pub struct Serving<'a> {
    pub(super) fpc: &'a mut Fpc,
    pub(super) env: Env<'a>,
    /// The client and its tenant. `None` is an operator.
    pub(super) caller: Option<(&'a str, Id)>,
    /// The caller may use what belongs to the whole node.
    has_node: bool,
}

impl Caller {
    /// The client that the caller is confined to.
    fn confined(&self, operators: &[String]) -> Option<&str> {
        match self {
            Self::Operator => None,
            Self::Client(name) => Some(&name[..]).filter(|_| !operators.contains(name)),
            Self::ActingAs(known, name) => known.confined(operators).or(Some(name)),
        }
    }
}

impl<'a> Serving<'a> {
    pub fn new(fpc: &'a mut Fpc, env: Env<'a>, caller: &'a Caller) -> Self {
        let client = caller.confined(fpc.operators.as_deref().unwrap_or_default());
        let is_unshared = fpc.operators.is_none() && fpc.state.count(Kind::Tenant) == 1;
        Self {
            caller: client.map(|client| (client, fpc.tenant_of(client))),
            has_node: client.is_none() || is_unshared,
            fpc,
            env,
        }
    }

    /// Pass a [`Prepared`] to have a large request checked on another thread.
    pub fn apply(&mut self, now: Time, request: impl Into<Prepared>) -> Reply {
        let Prepared { request, body } = request.into();
        match request {
            Request::Configure(op) => Reply::Configure(self.run_operation(now, *op, body).into()),
            Request::Bundles(all) => Reply::Bundles(self.run_bundle(now, all, body)),
            Request::Edit(request) => Reply::Edit(self.edit(now, *request)),
            Request::Monitor(request) => {
                Reply::Monitor(request.name(), self.monitor(now, *request))
            }
            Request::Client(request) => Reply::Client(request.name(), self.client(now, request)),
        }
    }

    /// Fills in the caller's own `client-id`, and refuses another.
    pub fn claim(&self, stated: &mut Option<String>) -> Result<()> {
        match (&self.caller, &stated) {
            (Some((own, _)), Some(other)) if own != other => {
                let cause = format!("client '{own}' cannot act as '{other}'");
                return Err(Error::denied(cause).at("client-id"));
            }
            (Some((own, _)), None) => *stated = Some((*own).to_owned()),
            _ => {}
        }
        Ok(())
    }

    /// The tenant that is all that the caller may see.
    fn confines(&self) -> Option<&Id> {
        let caller = self.caller.as_ref().filter(|_| !self.has_node);
        caller.map(|(_, tenant)| tenant)
    }

    /// Refuses a caller that may not use what belongs to the whole node.
    pub fn operator(&self) -> Result<&Core> {
        match self.confines() {
            Some(tenant) => Err(Error::outside(tenant)),
            None => Ok(self.env.core),
        }
    }

    pub fn configure(&mut self, now: Time, op: ConfigureRequest) -> ConfigureReply {
        self.run_operation(now, op, None)
    }

    /// `body` is the outcome of the operation's checks, if they have run.
    fn run_operation(
        &mut self,
        now: Time,
        mut op: ConfigureRequest,
        body: Option<Result<Body>>,
    ) -> ConfigureReply {
        let (op_id, claimed) = (op.op_id, self.claim(&mut op.client_id));
        let body = claimed.and_then(|()| body.unwrap_or_else(|| Body::of_operation(&mut op)));
        match body
            .and_then(|body| operations::batch(self.fpc, &self.env, now, body, vec![op], None))
        {
            Ok(batch) => operations::start(
                self.fpc,
                &mut self.env,
                now,
                batch,
                |mut all| all.remove(0),
                operations::encode_reply,
            ),
            Err(error) => answer(op_id, error),
        }
    }

    fn run_bundle(
        &mut self,
        now: Time,
        mut all: ConfigureBundlesRequest,
        body: Option<Result<Body>>,
    ) -> ConfigureBundlesReply {
        let claimed = (all.bundles.iter_mut()).try_for_each(|op| self.claim(&mut op.client_id));
        let body = claimed.and_then(|()| body.unwrap_or_else(|| Body::of_bundle(&mut all)));
        let (strategy, ops) = (Some(all.trans_strategy()), all.bundles);
        match body.and_then(|body| operations::batch(self.fpc, &self.env, now, body, ops, strategy))
        {
            Ok(batch) => operations::start(
                self.fpc,
                &mut self.env,
                now,
                batch,
                bundles_reply,
                |reply, _| reply.encode_to_vec(),
            ),
            Err(error) => error.into(),
        }
    }

    pub fn edit(&mut self, now: Time, request: EditRequest) -> EditReply {
        if let Some((_, tenant)) = &self.caller
            && let Err(error) = check_edit(tenant, self.has_node, &request)
        {
            return error.into();
        }
        trees::edit(self.fpc, &mut self.env, now, request)
    }

    pub fn monitor(&mut self, now: Time, mut request: MonitorRequest) -> MonitorReply {
        let op_id = request.header().op_id;
        let claimed = self.claim(&mut request.header().client_id);
        let is_operator = self.has_node;
        let name = request.name();
        let reply = claimed
            .and_then(|()| operations::monitor(self.fpc, &mut self.env, now, request, is_operator));
        MonitorReply {
            op_id,
            ..reply.unwrap_or_else(|error| error.at(name).into())
        }
    }

    pub fn client(&mut self, now: Time, request: ClientRequest) -> EditReply {
        let name = request.name();
        let reply = match request {
            ClientRequest::Register(request) => self.register_client(now, request),
            ClientRequest::Deregister(request) => self.deregister_client(now, request),
        };
        reply.unwrap_or_else(|error| error.at(name).into())
    }

    /// A client reads its tenant, the shared policy and the agent's features.
    pub fn get(&self, path: &str) -> Result<DataTrees> {
        let Some(tenant) = self.confines() else {
            return self.fpc.get(self.env.core, path);
        };
        let parsed = Path::parse::<DataTrees>(path, "")?;
        let steps: Vec<_> = parsed.steps().collect();
        match steps[..] {
            [("fpc-agent-info", _), ..] => self.fpc.get(self.env.core, path),
            [("tenants", _), (_, [id]), ..] if **id == **tenant => {
                self.fpc.get(self.env.core, path)
            }
            [("tenants", _), (_, [id]), ("fpc-policy", _), ..] if id == SHARED_TENANT => {
                self.fpc.get(self.env.core, path)
            }
            [] | [("tenants", _)] | [("tenants", _), (_, [])] => {
                let own = format!("/tenants/tenant={}", escaped(tenant));
                let mut trees = self.fpc.get(self.env.core, &own)?;
                if steps.is_empty() {
                    trees.fpc_agent_info = self
                        .fpc
                        .get(self.env.core, "/fpc-agent-info")?
                        .fpc_agent_info;
                }
                Ok(trees)
            }
            _ => Err(Error::outside(tenant)),
        }
    }

    pub fn contexts(&self, request: &ListContextsRequest) -> Result<ContextPage> {
        match &self.caller {
            None => self.fpc.contexts(self.env.core, request),
            Some((_, own)) if request.tenant_id.as_ref().is_some_and(|id| **id != **own) => {
                Err(Error::outside(own))
            }
            Some((_, own)) => self.fpc.contexts(
                self.env.core,
                &ListContextsRequest {
                    tenant_id: Some(own.to_string()),
                    ..request.clone()
                },
            ),
        }
    }

    /// A client sees the slices that its tenant lists.
    pub fn slices(&self) -> Result<Slices> {
        let mut all = status::slices(self.env.core);
        if let Some(tenant) = self.confines() {
            let is_own = |nrp_id| {
                self.env
                    .core
                    .grants()
                    .lists(tenant, &Resource::Slice(nrp_id))
            };
            all.slices.retain(|slice| slice.nrp_id.is_some_and(is_own));
        }
        Ok(all)
    }

    pub fn ports(&self) -> Result<Ports> {
        self.operator().map(status::ports)
    }

    pub fn neighbors(&self) -> Result<Neighbors> {
        self.operator().map(status::neighbors)
    }

    pub fn counters(&self) -> Result<Counters> {
        self.operator().map(status::counters)
    }
}

/// Each test names what is allowed, so that a new tree or leaf is an operator's until it is added.
fn check_edit(tenant: &str, has_node: bool, request: &EditRequest) -> Result<()> {
    for path in &request.delete {
        let path = Path::parse::<DataTrees>(path, "")?;
        match Vec::from_iter(path.steps())[..] {
            [("tenants", _), (_, [id]), (part, _), ..]
                if id == tenant && WRITABLE.contains(&part) => {}
            [(tree, _), ..] if has_node && tree != "tenants" => {}
            _ => return Err(Error::outside(tenant).at("kedge:delete")),
        }
    }
    let mut rest = request.merge.clone().unwrap_or_default();
    let is_own = |mut entry: Tenant| {
        (entry.fpc_policy, entry.fpc_mobility, entry.fpc_topology) = (None, None, None);
        entry.pools.clear();
        entry.tenant_id.take().as_deref() == Some(tenant) && entry == Tenant::default()
    };
    let tenants = rest.tenants.take().unwrap_or_default().tenant;
    match tenants.into_iter().all(is_own) && (has_node || rest == DataTrees::default()) {
        true => Ok(()),
        false => Err(Error::outside(tenant)),
    }
}
