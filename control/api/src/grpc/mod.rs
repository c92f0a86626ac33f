//! The gRPC front end, with reflection and health.

mod agent;
mod fpcp;
mod http2;
mod inspector;
mod service;
mod store;

use kedge_model::proto::agent_server::AgentServer;
use kedge_model::proto::fpcp_server::FpcpServer;
use kedge_model::proto::inspector_server::InspectorServer;
use kedge_model::proto::store_server::StoreServer;
use kedge_model::proto::{agent_server, fpcp_server};
use kedge_model::{limits, proto};
use tonic::service::Routes;
use tonic_health::ServingStatus;

use self::service::Service;
use crate::Health;
use crate::control::Handle;
use crate::net::Listener;

pub async fn serve(listener: Listener, handle: Handle, node: Health) {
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
