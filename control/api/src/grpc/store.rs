//! The gRPC service behind `kedge show cluster` and `kedge drain`.

use kedge_model::proto;
use kedge_model::proto::store_server::Store;
use tonic::{Request, Response, Status};

use super::service::{Answer, Service};

/// A status gives the causes for this many of the records that are not in force.
const CAUSES: usize = 20;

#[tonic::async_trait]
impl Store for Service {
    async fn get_status(
        &self,
        request: Request<proto::GetStoreStatusRequest>,
    ) -> Answer<proto::StoreStatus> {
        self.run_as_operator(request, |agent, _| Ok(agent.store_status(CAUSES)))
            .await
    }

    async fn drain(&self, request: Request<proto::DrainRequest>) -> Answer<proto::DrainReply> {
        self.run(request, |agent, _, _| agent.operator().map(drop))
            .await?;
        let successor = self.0.drain().await?.map_err(Status::failed_precondition)?;
        Ok(Response::new(proto::DrainReply { successor }))
    }
}
