//! The gRPC service of draft -08, with the node's listings.

use std::pin::Pin;

use kedge_fpc::Interest;
use kedge_model::proto::agent_server;
use kedge_model::{ClientRequest, MonitorRequest, Reply, Request as Call, proto};
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use super::service::{Answer, Service, caller};

async fn apply<I>(
    service: &Service,
    request: Request<I>,
    call: fn(I) -> Call,
) -> Result<Reply, Status> {
    Ok(service
        .0
        .apply(caller(&request)?, call(request.into_inner()))
        .await?)
}

async fn monitor(
    service: &Service,
    request: Request<MonitorRequest>,
) -> Answer<proto::MonitorReply> {
    match apply(service, request, |it| Call::Monitor(it.into())).await? {
        Reply::Monitor(_, reply) => Ok(Response::new(reply)),
        _ => unreachable!("{OWN_KIND}"),
    }
}

const OWN_KIND: &str = "a reply is of its request's kind";

#[tonic::async_trait]
impl agent_server::Agent for Service {
    async fn configure(
        &self,
        request: Request<proto::ConfigureRequest>,
    ) -> Answer<proto::ConfigureReply> {
        match apply(self, request, |op| Call::Configure(op.into())).await? {
            Reply::Configure(reply) => Ok(Response::new(*reply)),
            _ => unreachable!("{OWN_KIND}"),
        }
    }

    async fn configure_bundles(
        &self,
        request: Request<proto::ConfigureBundlesRequest>,
    ) -> Answer<proto::ConfigureBundlesReply> {
        match apply(self, request, Call::Bundles).await? {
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
        monitor(self, request.map(MonitorRequest::Register)).await
    }

    async fn deregister_monitor(
        &self,
        request: Request<proto::DeregisterMonitorRequest>,
    ) -> Answer<proto::MonitorReply> {
        monitor(self, request.map(MonitorRequest::Deregister)).await
    }

    async fn probe(&self, request: Request<proto::ProbeRequest>) -> Answer<proto::MonitorReply> {
        monitor(self, request.map(MonitorRequest::Probe)).await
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
        self.run_as_operator(request, |agent, _| Ok(agent.pfcp_status()))
            .await
    }

    async fn list_pfcp_sessions(
        &self,
        request: Request<proto::ListPfcpSessionsRequest>,
    ) -> Answer<proto::PfcpSessionPage> {
        self.run_as_operator(request, |agent, page| agent.pfcp_sessions(&page))
            .await
    }

    async fn get_counters(
        &self,
        request: Request<proto::GetCountersRequest>,
    ) -> Answer<proto::Counters> {
        self.run(request, |agent, _, _| agent.counters()).await
    }
}
