//! The front ends' way to the control thread.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, TrySendError};
use kedge_fpc::{Caller, Interest};
use kedge_model::proto::WatchRequest;
use kedge_model::{Error, Reply, Request, limits};
use kedge_store::{Order, Orders};
use pipeline_spec::Time;
use tokio::sync::oneshot;

use super::control::Job;
use super::subscriptions::{Readers, Subscription};
use crate::Agent;
use crate::metrics::{FrontEnd, Latencies};

/// A read waits this long for what other nodes have stored, and then takes what the node has.
const CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("the limit of {} waiting requests is reached", limits::QUEUED_REQUESTS)]
    Busy,
    #[error("the node is stopping")]
    Stopped,
    #[error("the change cannot be stored: {0}")]
    Unstored(String),
}

/// Whether a job may change what a cluster's nodes share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Change,
}

/// A front end's way to the agent.
#[derive(Clone)]
pub struct Handle {
    jobs: Sender<Job>,
    readers: Readers,
    latencies: Arc<Latencies>,
    /// Whose latency its calls count in.
    front_end: Option<FrontEnd>,
    cluster: Option<Orders>,
}

impl Handle {
    pub(super) fn new(jobs: Sender<Job>, readers: Readers, cluster: Option<Orders>) -> Self {
        Self {
            jobs,
            readers,
            latencies: Arc::default(),
            front_end: None,
            cluster,
        }
    }

    /// Runs `work`, which changes nothing of FPC's, on the control thread. Its result comes once
    /// all that it saw is stored, and used by every worker.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.run(Access::Read, work).await
    }

    /// [`call`](Self::call) for work that may change anything.
    pub async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.run(Access::Change, work).await
    }

    /// Has `work` carry out a request, in the way that it needs.
    pub(crate) async fn request(
        &self,
        caller: Caller,
        request: Request,
        work: fn(&mut Agent, &Caller, Time, Request) -> Reply,
    ) -> Result<Reply, Unavailable> {
        let interests = self.cluster.as_ref().map(|_| Interest::of(&request));
        if let Some(interests) = interests.filter(|all| !all.is_empty()) {
            Box::pin(self.gather(&caller, interests)).await?;
        }
        let access = if request.is_change() {
            Access::Change
        } else {
            Access::Read
        };
        self.run(access, move |agent, now| work(agent, &caller, now, request))
            .await
    }

    pub async fn apply(&self, caller: Caller, request: Request) -> Result<Reply, Unavailable> {
        let apply =
            |agent: &mut Agent, caller: &_, now, request| agent.serving(caller).apply(now, request);
        self.request(caller, request, apply).await
    }

    /// In a cluster, readies the agent for a read: with all that was acknowledged before, and with
    /// what other nodes have counted.
    pub(crate) async fn gather(
        &self,
        caller: &Caller,
        interests: Vec<Interest>,
    ) -> Result<(), Unavailable> {
        let Some(orders) = &self.cluster else {
            return Ok(());
        };
        let (done, caught_up) = oneshot::channel();
        orders(Order::CatchUp(done));
        _ = tokio::time::timeout(CATCH_UP, caught_up).await;
        let (caller, (done, gathered)) = (caller.clone(), oneshot::channel());
        let done = Box::new(|| _ = done.send(()));
        self.call(move |agent, now| agent.serving(&caller).gather(now, interests, done))
            .await?;
        gathered.await.map_err(|_| Unavailable::Stopped)
    }

    /// Gives the node that has taken over, or why none has.
    pub(super) async fn drain(&self) -> Result<Result<String, String>, Unavailable> {
        let (reply, replied) = oneshot::channel();
        self.send(Job::Drain(reply))?;
        replied.await.map_err(|_| Unavailable::Stopped)
    }

    async fn run<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let start = Instant::now();
        let result = match self.submit(access, work) {
            Ok(replied) => replied.await.unwrap_or(Err(Unavailable::Stopped)),
            Err(why) => Err(why),
        };
        match (self.front_end, &result) {
            (Some(own), Ok(_)) => self.latencies.record(own, start.elapsed()),
            (Some(own), Err(Unavailable::Busy)) => self.latencies.turn_away(own),
            _ => {}
        }
        result
    }

    /// The same way, for a front end whose latency is measured.
    pub(super) fn timed(&self, front_end: FrontEnd) -> Self {
        Self {
            front_end: Some(front_end),
            ..self.clone()
        }
    }

    pub(crate) fn latencies(&self) -> &Latencies {
        &self.latencies
    }

    /// A [`call`](Self::call) that counts in no latency.
    pub(super) async fn untimed<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        (self.submit(Access::Read, work)?.await).unwrap_or(Err(Unavailable::Stopped))
    }

    /// [`call`](Self::call) for a thread without a runtime.
    pub fn call_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        (self.submit(Access::Read, work)?.blocking_recv()).unwrap_or(Err(Unavailable::Stopped))
    }

    pub fn change_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        (self.submit(Access::Change, work)?.blocking_recv()).unwrap_or(Err(Unavailable::Stopped))
    }

    fn submit<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<oneshot::Receiver<Result<T, Unavailable>>, Unavailable> {
        let (reply, replied) = oneshot::channel();
        self.send(Job::Run(
            access,
            Box::new(|agent| {
                let result = agent.map(|(agent, now)| work(agent, now));
                Box::new(|failure| {
                    let unstored = || Unavailable::Unstored(failure.unwrap_or_default().into());
                    _ = reply.send(result.filter(|_| failure.is_none()).ok_or_else(unstored));
                })
            }),
        ))?;
        Ok(replied)
    }

    fn send(&self, job: Job) -> Result<(), Unavailable> {
        self.jobs.try_send(job).map_err(|error| match error {
            TrySendError::Full(_) => Unavailable::Busy,
            TrySendError::Disconnected(_) => Unavailable::Stopped,
        })
    }

    /// The notifications from now on that the caller may see.
    pub async fn watch(
        &self,
        caller: Caller,
        request: WatchRequest,
    ) -> Result<Result<Subscription, Error>, Unavailable> {
        let readers = self.readers.clone();
        self.call(move |agent, _| readers.add(agent, &caller, request))
            .await
    }

    pub(super) fn stop(&self) {
        let _ = self.jobs.send(Job::Stop);
    }
}
