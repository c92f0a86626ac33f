//! The gRPC service behind `kedge top` and `kedge trace`.

use std::time::Duration;

use kedge_fpc::Caller;
use kedge_model::proto::inspector_server::Inspector;
use kedge_model::proto::{ErrorType, TraceReport, TraceRequest};
use kedge_model::{Error, proto};
use pipeline_spec::Time;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::service::{Answer, Service, caller};
use crate::Agent;
use crate::control::{Handle, Unavailable};

const POLL: Duration = Duration::from_millis(10);
/// How many polls a new trace waits for, in case the one before it is just ending.
const PATIENCE: usize = 20;
/// A reader that takes nothing for this long loses the trace, so that another can have it.
const STALL: Duration = Duration::from_secs(30);

type Reports = mpsc::Sender<Result<TraceReport, Status>>;

/// Runs `work` for an operator. These calls are many, so they count in no latency.
async fn inspect<T: Send + 'static>(
    handle: &Handle,
    caller: &Caller,
    work: impl FnOnce(&mut Agent, Time) -> Result<T, Error> + Send + 'static,
) -> Result<Result<T, Error>, Unavailable> {
    let caller = caller.clone();
    let checked = move |agent: &mut Agent, now| {
        agent.serving(&caller).operator()?;
        work(agent, now)
    };
    handle.timed(None).call(checked).await
}

async fn start(handle: &Handle, caller: &Caller, request: &TraceRequest) -> Result<(), Status> {
    let mut attempts = 0..PATIENCE;
    loop {
        let request = request.clone();
        match inspect(handle, caller, |agent, _| agent.start_trace(request)).await? {
            Err(error) if error.kind == ErrorType::InUse => match attempts.next() {
                Some(_) => sleep(POLL).await,
                None => return Err(Status::failed_precondition(error.to_string())),
            },
            outcome => return Ok(outcome?),
        }
    }
}

/// Returns when the reader has gone, or with the reason to give it.
async fn follow(handle: &Handle, caller: &Caller, reports: &Reports) -> Result<(), Status> {
    while timeout(POLL, reports.closed()).await.is_err() {
        let report = match inspect(handle, caller, |agent, now| Ok(agent.take_trace(now))).await {
            Err(Unavailable::Busy) => continue,
            outcome => outcome??,
        };
        if report != TraceReport::default()
            && timeout(STALL, reports.send(Ok(report))).await.is_err()
        {
            return Err(Status::aborted("the trace was not read, so it was ended"));
        }
    }
    Ok(())
}

#[tonic::async_trait]
impl Inspector for Service {
    async fn get_load(&self, request: Request<proto::GetLoadRequest>) -> Answer<proto::Load> {
        self.run_as_operator(request, |agent, _| Ok(agent.load()))
            .await
    }

    async fn get_busiest(
        &self,
        request: Request<proto::GetBusiestRequest>,
    ) -> Answer<proto::BusiestSessions> {
        let caller = caller(&request)?;
        loop {
            let turn = inspect(&self.0, &caller, |agent, now| Ok(agent.busiest(now)));
            if let Some(list) = turn.await?? {
                return Ok(Response::new(list));
            }
        }
    }

    type TraceStream = ReceiverStream<Result<TraceReport, Status>>;

    async fn trace(&self, request: Request<TraceRequest>) -> Answer<Self::TraceStream> {
        let (handle, caller) = (self.0.clone(), caller(&request)?);
        let (reports, stream) = mpsc::channel(4);
        let (started, outcome) = oneshot::channel();
        // A task of its own ends the trace, at whatever point the call is cancelled.
        tokio::spawn(async move {
            let outcome = start(&handle, &caller, request.get_ref()).await;
            let is_on = outcome.is_ok();
            _ = started.send(outcome);
            if is_on {
                let ending = follow(&handle, &caller, &reports).await;
                while let Err(Unavailable::Busy) =
                    handle.timed(None).call(|agent, _| agent.end_trace()).await
                {
                    sleep(POLL).await;
                }
                if let Err(status) = ending {
                    _ = reports.send(Err(status)).await;
                }
            }
        });
        outcome.await.map_err(|_| Unavailable::Stopped)??;
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}
