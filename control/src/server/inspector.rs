//! The gRPC service behind `kedge top` and `kedge trace`.

use tonic::Request;

use super::grpc::{Answer, Service};
use crate::proto;
use crate::proto::inspector_server::Inspector;

#[tonic::async_trait]
impl Inspector for Service {
    async fn get_load(&self, request: Request<proto::GetLoadRequest>) -> Answer<proto::Load> {
        self.run(request, |agent, _, _| Ok(agent.operator()?.load()))
            .await
    }
}
