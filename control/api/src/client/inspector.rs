//! The calls behind `kedge top` and `kedge trace`.

use std::time::Duration;

use kedge_core::network;
use kedge_model::proto::inspector_client::InspectorClient;
use kedge_model::proto::{self, DataTrees, TraceReport, TraceRequest};
use tonic::Status;
use tonic::transport::Channel;

use super::{Client, ClientError};

impl Client {
    /// The routing and ACL trees with their state, as far as the node has them.
    pub fn rules(&self) -> Result<DataTrees, ClientError> {
        let get = |path| match self.get(path) {
            Err(ClientError::Call(status)) if status.code() == tonic::Code::NotFound => {
                Ok(DataTrees::default())
            }
            outcome => outcome,
        };
        Ok(DataTrees {
            acls: get(network::ACLS)?.acls,
            ..get(network::ROUTING)?
        })
    }

    fn inspector(&self) -> InspectorClient<Channel> {
        InspectorClient::new(self.channel.clone()).max_decoding_message_size(usize::MAX)
    }

    pub fn load(&self) -> Result<proto::Load, ClientError> {
        self.wait(self.inspector().get_load(proto::GetLoadRequest {}))
    }

    pub fn busiest(&self) -> Result<proto::BusiestSessions, ClientError> {
        self.wait(self.inspector().get_busiest(proto::GetBusiestRequest {}))
    }

    /// Returns once the trace is on. What it returns gives the next report, or an empty one if
    /// none comes in the given time.
    pub fn trace(
        &self,
        request: TraceRequest,
    ) -> Result<impl FnMut(Duration) -> Result<TraceReport, ClientError>, ClientError> {
        let mut stream = self.wait(self.inspector().trace(request))?;
        Ok(move |patience| {
            let next = async { tokio::time::timeout(patience, stream.message()).await };
            match self.runtime.block_on(next) {
                Ok(report) => Ok(report?.ok_or_else(|| Status::aborted("the trace has ended"))?),
                Err(_) => Ok(TraceReport::default()),
            }
        })
    }
}
