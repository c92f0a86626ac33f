//! The agent as one caller sees it. An operator sees all of it; a client sees its tenant.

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

use super::Agent;

/// What a client may write in its tenant.
const WRITABLE: [&str; 4] = ["fpc-policy", "fpc-mobility", "fpc-topology", "pools"];

/// Who a request is known to come from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Caller {
    /// One who needed no certificate. It may do anything, and act as any client.
    Operator,
    /// The name in a certificate.
    Client(String),
    /// A client as which the first has asked to be treated.
    ActingAs(Box<Self>, String),
}

/// Call [`Agent::settle`] before a reply is sent.
pub struct Serving<'a> {
    pub(super) agent: &'a mut Agent,
    /// The client and its tenant. `None` is an operator.
    pub(super) caller: Option<(&'a str, Id)>,
    /// It may use what is the whole node's.
    has_node: bool,
}

impl Agent {
    /// The certified clients that are operators. Until they are set, and while `default` is the
    /// only tenant, every client may use the node's own trees, listings and counters.
    pub fn set_operators(&mut self, operators: Vec<String>) {
        self.operators = Some(operators);
    }

    /// The client that the caller is confined to.
    fn confined<'a>(&self, caller: &'a Caller) -> Option<&'a str> {
        match caller {
            Caller::Operator => None,
            Caller::Client(name) if self.operators.iter().flatten().any(|own| own == name) => None,
            Caller::Client(name) => Some(name),
            Caller::ActingAs(known, name) => self.confined(known).or(Some(name)),
        }
    }

    pub fn serving<'a>(&'a mut self, caller: &'a Caller) -> Serving<'a> {
        let client = self.confined(caller);
        let is_unshared = self.operators.is_none() && self.state.count(Kind::Tenant) == 1;
        Serving {
            caller: client.map(|client| (client, self.tenant(client))),
            has_node: client.is_none() || is_unshared,
            agent: self,
        }
    }
}

/// The same whatever was asked for, so that it tells nothing of what exists.
pub(super) fn outside(tenant: &str) -> Error {
    Error::denied(format_args!(
        "a client of tenant '{tenant}' may not do this; an operator may"
    ))
}

impl Serving<'_> {
    pub fn apply(&mut self, now: Time, request: Request) -> Reply {
        match request {
            Request::Configure(request) => Reply::Configure(self.configure(now, *request).into()),
            Request::Bundles(request) => Reply::Bundles(self.configure_bundles(now, request)),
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

    pub fn operator(&self) -> Result<&Agent> {
        match self.confines() {
            Some(tenant) => Err(outside(tenant)),
            None => Ok(self.agent),
        }
    }

    pub fn configure(&mut self, now: Time, mut request: ConfigureRequest) -> ConfigureReply {
        match self.claim(&mut request.client_id) {
            Ok(()) => self.agent.configure(now, request),
            Err(error) => ConfigureReply {
                op_id: request.op_id,
                ..error.into()
            },
        }
    }

    pub fn configure_bundles(
        &mut self,
        now: Time,
        mut request: ConfigureBundlesRequest,
    ) -> ConfigureBundlesReply {
        match (request.bundles.iter_mut()).try_for_each(|op| self.claim(&mut op.client_id)) {
            Ok(()) => self.agent.configure_bundles(now, request),
            Err(error) => error.into(),
        }
    }

    pub fn edit(&mut self, now: Time, request: EditRequest) -> EditReply {
        match &self.caller {
            Some((_, tenant)) => match check_edit(tenant, self.has_node, &request) {
                Ok(()) => self.agent.edit(now, request),
                Err(error) => error.into(),
            },
            None => self.agent.edit(now, request),
        }
    }

    pub fn monitor(&mut self, now: Time, mut request: MonitorRequest) -> MonitorReply {
        let op_id = request.header().op_id;
        let claimed = self.claim(&mut request.header().client_id);
        let is_operator = self.has_node;
        let name = request.name();
        let reply = claimed.and_then(|()| self.agent.monitor(now, request, is_operator));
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
            return self.agent.get(path);
        };
        let parsed = Path::parse::<DataTrees>(path, "")?;
        let steps: Vec<_> = parsed.steps().collect();
        match steps[..] {
            [("fpc-agent-info", _), ..] => self.agent.get(path),
            [("tenants", _), (_, [id]), ..] if **id == **tenant => self.agent.get(path),
            [("tenants", _), (_, [id]), ("fpc-policy", _), ..] if id == SHARED_TENANT => {
                self.agent.get(path)
            }
            [] | [("tenants", _)] | [("tenants", _), (_, [])] => {
                let own = format!("/tenants/tenant={}", super::targets::escaped(tenant));
                let mut trees = self.agent.get(&own)?;
                if steps.is_empty() {
                    trees.fpc_agent_info = self.agent.get("/fpc-agent-info")?.fpc_agent_info;
                }
                Ok(trees)
            }
            _ => Err(outside(tenant)),
        }
    }

    pub fn contexts(&self, request: &ListContextsRequest) -> Result<ContextPage> {
        match &self.caller {
            None => self.agent.contexts(request),
            Some((_, own)) if request.tenant_id.as_ref().is_some_and(|id| **id != **own) => {
                Err(outside(own))
            }
            Some((_, own)) => self.agent.contexts(&ListContextsRequest {
                tenant_id: Some(own.to_string()),
                ..request.clone()
            }),
        }
    }

    /// A client sees the slices that its tenant lists.
    pub fn slices(&self) -> Result<Slices> {
        let mut all = self.agent.slices();
        if let Some(tenant) = self.confines() {
            let is_own = |nrp_id| self.agent.tenancy.lists_slice(tenant, nrp_id);
            all.slices.retain(|slice| slice.nrp_id.is_some_and(is_own));
        }
        Ok(all)
    }

    pub fn ports(&self) -> Result<Ports> {
        self.operator().map(Agent::ports)
    }

    pub fn neighbors(&self) -> Result<Neighbors> {
        self.operator().map(Agent::neighbors)
    }

    pub fn counters(&self) -> Result<Counters> {
        self.operator().map(Agent::counters)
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
            _ => return Err(outside(tenant).at("kedge:delete")),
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
        false => Err(outside(tenant)),
    }
}
