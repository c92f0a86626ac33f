//! The gRPC service of draft -01.

use std::pin::Pin;

use kedge_fpc::{Interest, PortChange, fpcp_message, fpcp_monitor_id};
use kedge_model::proto::fpcp_server::Fpcp;
use kedge_model::proto::{
    EditReply, FpcpDeleteRequest, FpcpEventRequest, FpcpEventsRequest, FpcpMessage,
    FpcpPortsRequest, MonitorReply, WatchRequest,
};
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use super::service::{Answer, Service, caller};

impl Service {
    async fn gather_events(&self, request: &Request<FpcpEventsRequest>) -> Result<(), Status> {
        let FpcpEventsRequest {
            client_id,
            event_ids,
        } = request.get_ref();
        let ids = event_ids.iter().filter_map(fpcp_monitor_id).collect();
        let interest = Interest::Monitors(client_id.clone(), ids);
        Ok(self.0.gather(&caller(request)?, vec![interest]).await?)
    }
}

macro_rules! service {
    ($($change:ident($request:ty) = $variant:ident;)*) => {
        #[tonic::async_trait]
        impl Fpcp for Service {
            $(async fn $change(&self, request: Request<$request>) -> Answer<EditReply> {
                self.change(request, |agent, now, it| agent.change_ports(now, PortChange::$variant(it)))
                    .await
            })*

            async fn register_event(&self, request: Request<FpcpEventRequest>) -> Answer<MonitorReply> {
                self.change(request, |agent, now, it| agent.register_event(now, it)).await
            }

            async fn probe(&self, request: Request<FpcpEventsRequest>) -> Answer<MonitorReply> {
                self.gather_events(&request).await?;
                self.run(request, |agent, now, it| Ok(agent.probe_events(now, it))).await
            }

            async fn deregister_event(&self, request: Request<FpcpEventsRequest>) -> Answer<MonitorReply> {
                self.gather_events(&request).await?;
                self.change(request, |agent, now, it| agent.deregister_events(now, it)).await
            }

            type ListenStream = Pin<Box<dyn Stream<Item = Result<FpcpMessage, Status>> + Send>>;

            async fn listen(&self, request: Request<WatchRequest>) -> Answer<Self::ListenStream> {
                let notices = self.0.watch(caller(&request)?, request.into_inner()).await??;
                let messages = notices.filter_map(|notice| fpcp_message(&notice.notification));
                Ok(Response::new(Box::pin(messages.map(Ok))))
            }
        }
    };
}

service! {
    add_port(FpcpPortsRequest) = AddPort;
    delete_port(FpcpDeleteRequest) = DeletePort;
    add_property(FpcpPortsRequest) = AddProperty;
    modify_property(FpcpPortsRequest) = ModifyProperty;
    delete_property(FpcpDeleteRequest) = DeleteProperty;
    add_rule(FpcpPortsRequest) = AddRule;
    modify_rule(FpcpPortsRequest) = ModifyRule;
    delete_rule(FpcpDeleteRequest) = DeleteRule;
}
