//! The gRPC front end, with reflection and health.

use std::pin::Pin;

use pipeline_spec::Time;
use tokio::net::TcpListener;
use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::wrappers::errors::BroadcastStreamRecvError;
use tokio_stream::{Stream, StreamExt};
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Request, Response, Status};

use super::{Handle, Unavailable};
use crate::proto::agent_server::{self, AgentServer};
use crate::proto::{self, ErrorType, notification};
use crate::{Agent, Error, limits};

/// Calls in flight on one connection. More wait at the client.
const STREAMS: u32 = 1024;

type Answer<T> = Result<Response<T>, Status>;

pub(super) async fn serve(listener: TcpListener, handle: Handle) {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<AgentServer<Service>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let valid = "protoc wrote the descriptors";
    let agent = AgentServer::new(Service(handle)).max_decoding_message_size(limits::MESSAGE_BYTES);
    let served = tonic::transport::Server::builder()
        .max_concurrent_streams(STREAMS)
        .add_service(agent)
        .add_service(health)
        .add_service(reflection().build_v1().expect(valid))
        .add_service(reflection().build_v1alpha().expect(valid))
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
    if let Err(error) = served.await {
        tracing::error!("gRPC stopped: {error}");
    }
}

impl From<Unavailable> for Status {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::Busy => Self::resource_exhausted(why.to_string()),
            Unavailable::Stopped => Self::unavailable(why.to_string()),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error.kind {
            ErrorType::Missing => Code::NotFound,
            ErrorType::Full => Code::ResourceExhausted,
            ErrorType::Denied => Code::PermissionDenied,
            _ => Code::InvalidArgument,
        };
        Self::new(code, error.to_string())
    }
}

struct Service(Handle);

impl Service {
    async fn run<I: Send + 'static, O: Send + 'static>(
        &self,
        request: Request<I>,
        work: fn(&mut Agent, Time, I) -> Result<O, Error>,
    ) -> Answer<O> {
        let request = request.into_inner();
        let reply = self.0.call(move |agent, now| work(agent, now, request));
        Ok(Response::new(reply.await??))
    }
}

#[tonic::async_trait]
impl agent_server::Agent for Service {
    async fn configure(
        &self,
        request: Request<proto::ConfigureRequest>,
    ) -> Answer<proto::ConfigureReply> {
        self.run(request, |agent, now, op| Ok(agent.configure(now, op)))
            .await
    }

    async fn configure_bundles(
        &self,
        request: Request<proto::ConfigureBundlesRequest>,
    ) -> Answer<proto::ConfigureBundlesReply> {
        self.run(request, |agent, now, ops| {
            Ok(agent.configure_bundles(now, ops))
        })
        .await
    }

    async fn edit(&self, request: Request<proto::EditRequest>) -> Answer<proto::EditReply> {
        self.run(request, |agent, now, edit| Ok(agent.edit(now, edit)))
            .await
    }

    async fn get(&self, request: Request<proto::GetRequest>) -> Answer<proto::DataTrees> {
        self.run(request, |agent, _, get| agent.get(&get.path))
            .await
    }

    type WatchStream = Pin<Box<dyn Stream<Item = Result<proto::Notification, Status>> + Send>>;

    async fn watch(&self, request: Request<proto::WatchRequest>) -> Answer<Self::WatchStream> {
        let notices = BroadcastStream::new(self.0.subscribe());
        let client = request.into_inner().client_id;
        let bound = |agent: &mut Agent, _| client.map(|client| (agent.tenant_of(&client), client));
        let reader = self.0.call(bound).await?;
        let notifications = notices.filter_map(move |notice| match (notice, &reader) {
            (Ok(notice), Some((tenant, client))) if !notice.is_for(tenant, client) => None,
            (Ok(notice), _) => Some(notice.notification.clone()),
            (Err(BroadcastStreamRecvError::Lagged(lost)), _) => Some(proto::Notification {
                kind: Some(notification::Kind::Gap(proto::Gap { lost })),
            }),
        });
        Ok(Response::new(Box::pin(notifications.map(Ok))))
    }

    async fn list_ports(&self, request: Request<proto::ListPortsRequest>) -> Answer<proto::Ports> {
        self.run(request, |agent, _, _| Ok(agent.ports())).await
    }

    async fn list_contexts(
        &self,
        request: Request<proto::ListContextsRequest>,
    ) -> Answer<proto::ContextPage> {
        self.run(request, |agent, _, page| agent.contexts(&page))
            .await
    }

    async fn list_neighbors(
        &self,
        request: Request<proto::ListNeighborsRequest>,
    ) -> Answer<proto::Neighbors> {
        self.run(request, |agent, _, _| Ok(agent.neighbors())).await
    }

    async fn list_slices(
        &self,
        request: Request<proto::ListSlicesRequest>,
    ) -> Answer<proto::Slices> {
        self.run(request, |agent, _, _| Ok(agent.slices())).await
    }

    async fn get_counters(
        &self,
        request: Request<proto::GetCountersRequest>,
    ) -> Answer<proto::Counters> {
        self.run(request, |agent, _, _| Ok(agent.counters())).await
    }
}
