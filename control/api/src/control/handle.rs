//! The front ends' way to the control thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use kedge_fpc::{Caller, Interest, Prepared};
use kedge_model::proto::{ConfigureRequest, WatchRequest};
use kedge_model::{Error, Reply, Request, limits};
use kedge_pfcp::Batch;
use kedge_store::{Command, Commands};
use pipeline_spec::Time;
use tokio::sync::oneshot;

use super::queue::{Access, Job, JobSender, PfcpJob, Priority, Work};
use super::subscriptions::{Subscribers, Subscription};
use super::{FrontEnd, Latencies};
use crate::Agent;

/// A read waits this long for what other nodes have stored, and then takes what the node has. By
/// then a silent etcd counts as out of reach, and reads no longer wait for it.
const CATCH_UP: Duration = Duration::from_secs(3);

/// A request with more entities is checked on another thread, so that it holds up no connection.
const INLINE_ENTITIES: usize = 1024;

fn entities(request: &Request) -> usize {
    let count = |op: &ConfigureRequest| 1 + op.contexts.len() + op.targets.len();
    match request {
        Request::Configure(op) => count(op),
        Request::Bundles(all) => all.bundles.iter().map(count).sum(),
        _ => 0,
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("the limit of {} waiting requests is reached", limits::QUEUED_REQUESTS)]
    Busy,
    #[error("the node is stopping")]
    Stopped,
    #[error("the change cannot be stored: {0}")]
    Unstored(String),
}

/// A function that runs on the control thread.
pub trait Task<T>: FnOnce(&mut Agent, Time) -> T + Send + 'static {}

impl<T, F: FnOnce(&mut Agent, Time) -> T + Send + 'static> Task<T> for F {}

type Outcome<T> = Result<T, Unavailable>;

#[derive(Clone)]
pub struct Handle {
    jobs: JobSender,
    subscribers: Subscribers,
    latencies: Arc<Latencies>,
    /// The front end in whose latency this handle's calls count.
    front_end: Option<FrontEnd>,
    priority: Priority,
    cluster: Option<Commands>,
    pub(super) is_changing: Arc<AtomicBool>,
}

impl Handle {
    pub(super) fn new(
        jobs: JobSender,
        subscribers: Subscribers,
        cluster: Option<Commands>,
    ) -> Self {
        Self {
            jobs,
            subscribers,
            latencies: Arc::default(),
            front_end: None,
            priority: Priority::Normal,
            cluster,
            is_changing: Arc::default(),
        }
    }

    /// Gives a handle whose calls count in the latency of that front end, or of none.
    pub(crate) fn timed(&self, front_end: Option<FrontEnd>) -> Self {
        Self {
            front_end,
            ..self.clone()
        }
    }

    /// Gives a handle whose calls go before all that wait.
    pub(crate) fn urgent(self) -> Self {
        Self {
            priority: Priority::Urgent,
            ..self
        }
    }

    pub(crate) fn latencies(&self) -> &Latencies {
        &self.latencies
    }

    /// Whether the control thread is in the middle of a request that changes something.
    pub(crate) fn is_changing(&self) -> bool {
        self.is_changing.load(Relaxed)
    }

    /// Runs a task that changes nothing stored. Its result does not wait for the store, so it may
    /// show a change that is not yet acknowledged.
    pub async fn call<T: Send + 'static>(&self, task: impl Task<T>) -> Outcome<T> {
        self.run(Access::Read, task).await
    }

    /// Runs a task that may change anything. Its result comes once that is stored, and used by
    /// every worker.
    pub async fn change<T: Send + 'static>(&self, task: impl Task<T>) -> Outcome<T> {
        self.run(Access::Change, task).await
    }

    /// Has the agent serve PFCP's datagrams, before any other job. Returns once their responses
    /// have been sent, or dropped because the changes behind them could not be stored.
    pub(crate) async fn pfcp(&self, batch: Batch) -> Outcome<()> {
        let (reply, replied) = oneshot::channel();
        let respond = Box::new(|_: Option<&str>| _ = reply.send(Ok(())));
        let sent = self
            .jobs
            .send(self.priority, Job::Pfcp(PfcpJob { batch, respond }));
        self.outcome(sent.map(|()| replied)).await
    }

    /// [`call`](Self::call) for a thread without a runtime.
    pub fn call_blocking<T: Send + 'static>(&self, task: impl Task<T>) -> Outcome<T> {
        (self.submit(Access::Read, task)?.blocking_recv()).unwrap_or(Err(Unavailable::Stopped))
    }

    pub fn change_blocking<T: Send + 'static>(&self, task: impl Task<T>) -> Outcome<T> {
        (self.submit(Access::Change, task)?.blocking_recv()).unwrap_or(Err(Unavailable::Stopped))
    }

    /// Has `work` carry out a request, as a read or as a change.
    pub(crate) async fn request(
        &self,
        caller: Caller,
        request: Request,
        work: fn(&mut Agent, &Caller, Time, Prepared) -> Reply,
    ) -> Outcome<Reply> {
        let interests = self.cluster.as_ref().map(|_| Interest::of(&request));
        if let Some(interests) = interests.filter(|all| !all.is_empty()) {
            Box::pin(self.gather(&caller, interests)).await?;
        }
        let access = match request.is_change() {
            true => Access::Change,
            false => Access::Read,
        };
        let request = match entities(&request) > INLINE_ENTITIES {
            true => (tokio::task::spawn_blocking(|| Prepared::from(request)).await)
                .map_err(|_| Unavailable::Stopped)?,
            false => Prepared::from(request),
        };
        let task = move |agent: &mut Agent, now| work(agent, &caller, now, request);
        self.run(access, task).await
    }

    pub async fn apply(&self, caller: Caller, request: Request) -> Outcome<Reply> {
        let apply = |agent: &mut Agent, caller: &_, now, request: Prepared| {
            agent.serving(caller).apply(now, request)
        };
        self.request(caller, request, apply).await
    }

    /// In a cluster, readies the agent for a read. It then has every change that was acknowledged
    /// before, and what other nodes have counted.
    pub(crate) async fn gather(&self, caller: &Caller, interests: Vec<Interest>) -> Outcome<()> {
        let Some(send) = &self.cluster else {
            return Ok(());
        };
        let (done, caught_up) = oneshot::channel();
        send(Command::CatchUp(done));
        _ = tokio::time::timeout(CATCH_UP, caught_up).await;
        let (caller, (done, gathered)) = (caller.clone(), oneshot::channel());
        let done = Box::new(|| _ = done.send(()));
        self.call(move |agent, now| agent.serving(&caller).gather(now, interests, done))
            .await?;
        gathered.await.map_err(|_| Unavailable::Stopped)
    }

    /// Gives the notifications from now on that the caller may see.
    pub async fn watch(
        &self,
        caller: Caller,
        request: WatchRequest,
    ) -> Outcome<Result<Subscription, Error>> {
        let subscribers = self.subscribers.clone();
        self.call(move |agent, _| subscribers.add(agent, &caller, request))
            .await
    }

    /// Gives the node that has taken over, or the reason why none has.
    pub(crate) async fn drain(&self) -> Outcome<Result<String, String>> {
        let (reply, replied) = oneshot::channel();
        self.jobs.send(self.priority, Job::Drain(reply))?;
        replied.await.map_err(|_| Unavailable::Stopped)
    }

    pub(crate) fn stop(&self) {
        self.jobs.stop();
    }

    async fn run<T: Send + 'static>(&self, access: Access, task: impl Task<T>) -> Outcome<T> {
        self.outcome(self.submit(access, task)).await
    }

    /// Waits for a job that has just been queued, and counts its latency.
    async fn outcome<T>(&self, queued: Outcome<oneshot::Receiver<Outcome<T>>>) -> Outcome<T> {
        let start = Instant::now();
        let result = match queued {
            Ok(replied) => replied.await.unwrap_or(Err(Unavailable::Stopped)),
            Err(why) => Err(why),
        };
        match (self.front_end, &result) {
            (Some(front_end), Ok(_)) => self.latencies.record(front_end, start.elapsed()),
            (Some(front_end), Err(Unavailable::Busy)) => self.latencies.count_busy(front_end),
            _ => {}
        }
        result
    }

    fn submit<T: Send + 'static>(
        &self,
        access: Access,
        task: impl Task<T>,
    ) -> Outcome<oneshot::Receiver<Outcome<T>>> {
        let (reply, replied) = oneshot::channel();
        let work: Work = Box::new(move |agent| {
            let is_wanted = access != Access::Read || !reply.is_closed();
            let result = agent
                .filter(|_| is_wanted)
                .map(|(agent, now)| task(agent, now));
            Box::new(|failure| {
                let unstored = || Unavailable::Unstored(failure.unwrap_or_default().into());
                _ = reply.send(result.filter(|_| failure.is_none()).ok_or_else(unstored));
            })
        });
        self.jobs.send(self.priority, Job::Run(access, work))?;
        Ok(replied)
    }
}
