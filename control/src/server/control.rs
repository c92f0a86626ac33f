//! The thread that owns the agent. It runs requests in batches, and waits for the workers once a
//! batch.

use std::io;
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TrySendError};
use pipeline_spec::Time;
use tokio::sync::oneshot;

use super::pfcp::Sockets;
use super::subscriptions::{Readers, Subscription};
use crate::metrics::{FrontEnd, Latencies};
use crate::proto::WatchRequest;
use crate::proto::notification::Kind;
use crate::{Agent, Caller, Error, limits};

/// The data plane cannot wake this thread, so its events are fetched this often: at the first rate
/// for a while after one came, and otherwise at the second, which costs an idle node less.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(25);
const BUSY_TIME: Duration = Duration::from_secs(1);
/// A batch takes no more requests after this long, so that its first reply is not held back.
const BATCH_TIME: Duration = Duration::from_millis(2);

/// Sends a job's reply.
type Answer = Box<dyn FnOnce()>;
type Work = Box<dyn FnOnce(&mut Agent, Time) -> Answer + Send>;

enum Job {
    Run(Work),
    Stop,
}

/// The time since 1970, from a clock that does not follow steps of the system's.
pub fn now() -> Time {
    static START: LazyLock<(Time, Instant)> = LazyLock::new(|| {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        (Time(0) + since, Instant::now())
    });
    START.0 + START.1.elapsed()
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error("the limit of {} waiting requests is reached", limits::QUEUED_REQUESTS)]
    Busy,
    #[error("the node is stopping")]
    Stopped,
}

/// A front end's way to the agent.
#[derive(Clone)]
pub struct Handle {
    jobs: Sender<Job>,
    readers: Readers,
    latencies: Arc<Latencies>,
    /// Whose latency its calls count in.
    front_end: Option<FrontEnd>,
}

impl Handle {
    /// Runs `work` on the control thread. Its result comes once every worker uses what it changed.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        let start = Instant::now();
        let result = self.run(work).await;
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
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        self.submit(work)?.await.map_err(|_| Unavailable::Stopped)
    }

    /// [`call`](Self::call) for a thread without a runtime.
    pub fn call_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<T, Unavailable> {
        (self.submit(work)?.blocking_recv()).map_err(|_| Unavailable::Stopped)
    }

    fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Agent, Time) -> T + Send + 'static,
    ) -> Result<oneshot::Receiver<T>, Unavailable> {
        let (reply, replied) = oneshot::channel();
        let job = Job::Run(Box::new(|agent, now| {
            let result = work(agent, now);
            Box::new(|| drop(reply.send(result)))
        }));
        self.jobs.try_send(job).map_err(|error| match error {
            TrySendError::Full(_) => Unavailable::Busy,
            TrySendError::Disconnected(_) => Unavailable::Stopped,
        })?;
        Ok(replied)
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

pub(super) fn spawn(mut agent: Agent, pfcp: Sockets) -> io::Result<(Handle, JoinHandle<Agent>)> {
    let (jobs, queue) = crossbeam_channel::bounded(limits::QUEUED_REQUESTS);
    let readers = Readers::default();
    let handle = Handle {
        jobs,
        readers: readers.clone(),
        latencies: Arc::default(),
        front_end: None,
    };
    let thread = thread::Builder::new().name("kedge-control".into());
    let thread = thread.spawn(move || {
        let mut busy_until = Time(0);
        while run_batch(&mut agent, &queue, busy_until) {
            agent.advance(now());
            agent.send_pfcp(|datagram| pfcp.send(&datagram));
            let notices = agent.take_notifications();
            for notice in &notices {
                if matches!(notice.notification.kind, Some(Kind::Event(_))) {
                    busy_until = now() + BUSY_TIME;
                }
                if let Some(error) = notice.error() {
                    tracing::warn!("a delayed operation failed: {error}");
                }
            }
            readers.deliver(&agent, notices);
        }
        readers.close();
        agent
    })?;
    Ok((handle, thread))
}

/// Returns false when it is time to stop.
fn run_batch(agent: &mut Agent, queue: &Receiver<Job>, busy_until: Time) -> bool {
    let poll = if now() < busy_until {
        BUSY_POLL
    } else {
        IDLE_POLL
    };
    let due = agent.deadline().map_or(poll, |at| at - now());
    let first = match queue.recv_timeout(due.min(poll)) {
        Ok(job) => job,
        Err(error) => return error == RecvTimeoutError::Timeout,
    };
    let (start, mut answers, mut go_on) = (now(), Vec::new(), true);
    let mut time = start;
    for job in std::iter::once(first).chain(queue.try_iter()) {
        match job {
            Job::Run(work) => answers.push(work(agent, time)),
            Job::Stop => go_on = false,
        }
        time = now();
        if !go_on || time - start > BATCH_TIME {
            break;
        }
    }
    agent.settle();
    answers.into_iter().for_each(|answer| answer());
    go_on
}
