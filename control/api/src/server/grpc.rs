//! The gRPC front end, with reflection and health.

use std::pin::Pin;

use kedge_fpc::{Caller, Interest, Serving};
use kedge_model::proto::agent_server::AgentServer;
use kedge_model::proto::fpcp_server::FpcpServer;
use kedge_model::proto::inspector_server::InspectorServer;
use kedge_model::proto::store_server::StoreServer;
use kedge_model::proto::{agent_server, fpcp_server};
use kedge_model::{ClientRequest, Error, MonitorRequest, Reply, Request as Call, limits, proto};
use pipeline_spec::Time;
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;

use super::{Handle, Listener, Unavailable, http2};
use crate::Health;

pub(super) type Answer<T> = Result<Response<T>, Status>;

pub(super) async fn serve(listener: Listener, handle: Handle, node: Health) {
    let (reporter, health) = tonic_health::server::health_reporter();
    let follow_readiness = async {
        loop {
            let is_ready = node.unready().is_empty();
            let status = match is_ready {
                true => ServingStatus::Serving,
                false => ServingStatus::NotServing,
            };
            for name in ["", agent_server::SERVICE_NAME, fpcp_server::SERVICE_NAME] {
                reporter.set_service_status(name, status).await;
            }
            node.changed_from(is_ready).await;
        }
    };
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let valid = "protoc wrote the descriptors";
    let service = Service(handle);
    let fpcp = FpcpServer::new(service.clone()).max_decoding_message_size(limits::MESSAGE_BYTES);
    let inspector = InspectorServer::new(service.clone());
    let store = StoreServer::new(service.clone());
    let agent = AgentServer::new(service).max_decoding_message_size(limits::MESSAGE_BYTES);
    let routes = Routes::new(agent)
        .add_service(fpcp)
        .add_service(inspector)
        .add_service(store)
        .add_service(health)
        .add_service(reflection().build_v1().expect(valid))
        .add_service(reflection().build_v1alpha().expect(valid));
    tokio::join!(follow_readiness, http2::serve(listener, routes));
}

impl From<Unavailable> for Status {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::Busy => Self::resource_exhausted(why.to_string()),
            Unavailable::Stopped | Unavailable::Unstored(_) => Self::unavailable(why.to_string()),
        }
    }
}

/// Metadata by which an operator has a call treated as one of that client.
const ACTING_AS: &str = "kedge-client-id";

pub(super) fn caller<I>(request: &Request<I>) -> Result<Caller, Status> {
    let known = request
        .extensions()
        .get()
        .cloned()
        .unwrap_or(Caller::Operator);
    let Some(client) = request.metadata().get(ACTING_AS) else {
        return Ok(known);
    };
    match client.to_str() {
        Ok(client) => Ok(Caller::ActingAs(Box::new(known), client.into())),
        Err(_) => Err(Status::invalid_argument(format!(
            "{ACTING_AS} must be ASCII"
        ))),
    }
}

#[derive(Clone)]
pub(super) struct Service(pub Handle);

impl Service {
    pub(super) async fn run<I: Send + 'static, O: Send + 'static>(
        &self,
        request: Request<I>,
        work: fn(&mut Serving<'_>, Time, I) -> Result<O, Error>,
    ) -> Answer<O> {
        let (caller, request) = (caller(&request)?, request.into_inner());
        let reply =
            (self.0).call(move |agent, now| work(&mut agent.serving(&caller), now, request));
        Ok(Response::new(reply.await??))
    }

    /// [`run`](Self::run) for work that may change anything.
    pub(super) async fn change<I: Send + 'static, O: Send + 'static>(
        &self,
        request: Request<I>,
        work: fn(&mut Serving<'_>, Time, I) -> O,
    ) -> Answer<O> {
        let (caller, request) = (caller(&request)?, request.into_inner());
        let reply =
            (self.0).change(move |agent, now| work(&mut agent.serving(&caller), now, request));
        Ok(Response::new(reply.await?))
    }

    async fn apply<I>(&self, request: Request<I>, call: fn(I) -> Call) -> Result<Reply, Status> {
        Ok(self
            .0
            .apply(caller(&request)?, call(request.into_inner()))
            .await?)
    }

    async fn monitor(&self, request: Request<MonitorRequest>) -> Answer<proto::MonitorReply> {
        match self.apply(request, |it| Call::Monitor(it.into())).await? {
            Reply::Monitor(_, reply) => Ok(Response::new(reply)),
            _ => unreachable!("{OWN_KIND}"),
        }
    }
}

const OWN_KIND: &str = "a reply is of its request's kind";

#[tonic::async_trait]
impl agent_server::Agent for Service {
    async fn configure(
        &self,
        request: Request<proto::ConfigureRequest>,
    ) -> Answer<proto::ConfigureReply> {
        match self.apply(request, |op| Call::Configure(op.into())).await? {
            Reply::Configure(reply) => Ok(Response::new(*reply)),
            _ => unreachable!("{OWN_KIND}"),
        }
    }

    async fn configure_bundles(
        &self,
        request: Request<proto::ConfigureBundlesRequest>,
    ) -> Answer<proto::ConfigureBundlesReply> {
        match self.apply(request, Call::Bundles).await? {
            Reply::Bundles(reply) => Ok(Response::new(reply)),
            _ => unreachable!("{OWN_KIND}"),
        }
    }

    async fn edit(&self, request: Request<proto::EditRequest>) -> Answer<proto::EditReply> {
        self.change(request, |agent, now, edit| agent.edit(now, edit))
            .await
    }

    async fn get(&self, request: Request<proto::GetRequest>) -> Answer<proto::DataTrees> {
        self.0.gather(&caller(&request)?, Vec::new()).await?;
        self.run(request, |agent, _, get| agent.get(&get.path))
            .await
    }

    type WatchStream = Pin<Box<dyn Stream<Item = Result<proto::Notification, Status>> + Send>>;

    async fn watch(&self, request: Request<proto::WatchRequest>) -> Answer<Self::WatchStream> {
        let notices = self
            .0
            .watch(caller(&request)?, request.into_inner())
            .await??;
        let notifications = notices.map(|notice| notice.notification.clone());
        Ok(Response::new(Box::pin(notifications.map(Ok))))
    }

    async fn register_monitor(
        &self,
        request: Request<proto::RegisterMonitorRequest>,
    ) -> Answer<proto::MonitorReply> {
        self.monitor(request.map(MonitorRequest::Register)).await
    }

    async fn deregister_monitor(
        &self,
        request: Request<proto::DeregisterMonitorRequest>,
    ) -> Answer<proto::MonitorReply> {
        self.monitor(request.map(MonitorRequest::Deregister)).await
    }

    async fn probe(&self, request: Request<proto::ProbeRequest>) -> Answer<proto::MonitorReply> {
        self.monitor(request.map(MonitorRequest::Probe)).await
    }

    async fn register_client(
        &self,
        request: Request<proto::RegisterClientRequest>,
    ) -> Answer<proto::EditReply> {
        self.change(request, |agent, now, it| {
            agent.client(now, ClientRequest::Register(it))
        })
        .await
    }

    async fn deregister_client(
        &self,
        request: Request<proto::DeregisterClientRequest>,
    ) -> Answer<proto::EditReply> {
        self.change(request, |agent, now, it| {
            agent.client(now, ClientRequest::Deregister(it))
        })
        .await
    }

    async fn list_ports(&self, request: Request<proto::ListPortsRequest>) -> Answer<proto::Ports> {
        self.run(request, |agent, _, _| agent.ports()).await
    }

    async fn list_contexts(
        &self,
        request: Request<proto::ListContextsRequest>,
    ) -> Answer<proto::ContextPage> {
        let page = Interest::Page(request.get_ref().clone());
        self.0.gather(&caller(&request)?, vec![page]).await?;
        self.run(request, |agent, _, page| agent.contexts(&page))
            .await
    }

    async fn list_neighbors(
        &self,
        request: Request<proto::ListNeighborsRequest>,
    ) -> Answer<proto::Neighbors> {
        self.run(request, |agent, _, _| agent.neighbors()).await
    }

    async fn list_slices(
        &self,
        request: Request<proto::ListSlicesRequest>,
    ) -> Answer<proto::Slices> {
        self.run(request, |agent, _, _| agent.slices()).await
    }

    async fn get_pfcp_status(
        &self,
        request: Request<proto::GetPfcpStatusRequest>,
    ) -> Answer<proto::PfcpStatus> {
        self.run(request, |agent, _, _| Ok(agent.operator()?.pfcp_status()))
            .await
    }

    async fn list_pfcp_sessions(
        &self,
        request: Request<proto::ListPfcpSessionsRequest>,
    ) -> Answer<proto::PfcpSessionPage> {
        self.run(request, |agent, _, page| {
            agent.operator()?.pfcp_sessions(&page)
        })
        .await
    }

    async fn get_counters(
        &self,
        request: Request<proto::GetCountersRequest>,
    ) -> Answer<proto::Counters> {
        self.run(request, |agent, _, _| agent.counters()).await
    }
}
