//! The gRPC service of draft -01.

use std::pin::Pin;

use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};

use super::grpc::{Answer, Service, caller};
use crate::proto::fpcp_server::Fpcp;
use crate::proto::{
    EditReply, FpcpDeleteRequest, FpcpEventRequest, FpcpEventsRequest, FpcpMessage,
    FpcpPortsRequest, MonitorReply, WatchRequest,
};
use crate::{PortChange, fpcp_message};

macro_rules! service {
    (
        changes { $($change:ident($request:ty) = $variant:ident;)* }
        events { $($event:ident($about:ty) = $method:ident;)* }
    ) => {
        #[tonic::async_trait]
        impl Fpcp for Service {
            $(async fn $change(&self, request: Request<$request>) -> Answer<EditReply> {
                self.run(request, |agent, now, it| Ok(agent.change_ports(now, PortChange::$variant(it))))
                    .await
            })*

            $(async fn $event(&self, request: Request<$about>) -> Answer<MonitorReply> {
                self.run(request, |agent, now, it| Ok(agent.$method(now, it))).await
            })*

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
    changes {
        add_port(FpcpPortsRequest) = AddPort;
        delete_port(FpcpDeleteRequest) = DeletePort;
        add_property(FpcpPortsRequest) = AddProperty;
        modify_property(FpcpPortsRequest) = ModifyProperty;
        delete_property(FpcpDeleteRequest) = DeleteProperty;
        add_rule(FpcpPortsRequest) = AddRule;
        modify_rule(FpcpPortsRequest) = ModifyRule;
        delete_rule(FpcpDeleteRequest) = DeleteRule;
    }
    events {
        register_event(FpcpEventRequest) = register_event;
        probe(FpcpEventsRequest) = probe_events;
        deregister_event(FpcpEventsRequest) = deregister_events;
    }
}
