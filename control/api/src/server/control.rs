//! The thread that owns the agent. It runs requests in batches, and waits for the workers once a
//! batch.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use kedge_model::limits;
use pipeline_spec::Time;
use tokio::sync::oneshot;

use super::handle::{Access, Handle};
use super::keeper::{Keeper, Permit};
use super::outlet::{Answer, Outlet};
use super::pfcp::Sockets;
use super::subscriptions::Readers;
use crate::Agent;

/// The data plane cannot wake this thread, so its events are fetched this often: at the first rate
/// for a while after one came, and otherwise at the second, which costs an idle node less.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(25);
const BUSY_TIME: Duration = Duration::from_secs(1);
/// A batch takes no more requests after this long, so that its first reply is not held back.
const BATCH_TIME: Duration = Duration::from_millis(2);

/// How long a node that stops waits for its last changes to be stored.
const LAST_WRITES: Duration = Duration::from_secs(10);

/// Without the agent it only gives the way to refuse it.
type Work = Box<dyn FnOnce(Option<(&mut Agent, Time)>) -> Answer + Send>;

pub(super) enum Job {
    Run(Access, Work),
    /// The store has news.
    Hear,
    Drain(oneshot::Sender<Result<String, String>>),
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

struct Control {
    agent: Agent,
    queue: Receiver<Job>,
    outlet: Outlet,
    keeper: Option<Keeper>,
    /// Changes that wait for the node's turn.
    parked: VecDeque<Work>,
    answers: Vec<Answer>,
}

pub(super) fn spawn(
    agent: Agent,
    pfcp: Sockets,
    keeper: Option<Keeper>,
) -> io::Result<(Handle, JoinHandle<Agent>)> {
    let (jobs, queue) = crossbeam_channel::bounded(limits::QUEUED_REQUESTS);
    let readers = Readers::default();
    let cluster = keeper.as_ref().and_then(|keeper| {
        let jobs = jobs.clone();
        // With a full queue the thread is awake.
        keeper.wake_with(move || drop(jobs.try_send(Job::Hear)));
        agent.site().map(|_| keeper.orders())
    });
    let handle = Handle::new(jobs, readers.clone(), cluster);
    let thread = thread::Builder::new().name("kedge-control".into());
    let thread = thread.spawn(move || {
        let control = Control {
            agent,
            queue,
            outlet: Outlet::new(pfcp, readers),
            keeper,
            parked: VecDeque::new(),
            answers: Vec::new(),
        };
        control.run()
    })?;
    Ok((handle, thread))
}

impl Control {
    fn run(mut self) -> Agent {
        while self.run_batch() {
            self.agent.advance(now());
            self.flush();
        }
        if self.keeper.as_ref().is_some_and(Keeper::is_active) {
            self.agent.checkpoint(now());
        }
        self.parked.clear();
        let end = Instant::now() + LAST_WRITES;
        self.flush();
        while self.keeper.as_ref().is_some_and(Keeper::is_writing)
            && self.queue.recv_deadline(end).is_ok()
        {
            self.hear();
            self.flush();
        }
        if let Some(keeper) = self.keeper {
            keeper.stop(&mut self.agent);
        }
        self.outlet.close();
        self.agent
    }

    fn hear(&mut self) {
        if let Some(keeper) = &mut self.keeper {
            keeper.hear(&mut self.agent, &mut self.outlet, &mut self.answers);
        }
    }

    fn flush(&mut self) {
        match &mut self.keeper {
            Some(keeper) => {
                let has_parked = !self.parked.is_empty();
                keeper.flush(
                    &mut self.agent,
                    &mut self.outlet,
                    &mut self.answers,
                    has_parked,
                );
            }
            None => {
                let output = Outlet::collect(&mut self.agent, &mut self.answers);
                self.outlet.release(&mut self.agent, output);
            }
        }
    }

    /// Gives a change back if it must wait.
    fn start(&mut self, access: Access, work: Work, time: Time) -> Option<Work> {
        let keeper = self.keeper.as_mut().filter(|_| access == Access::Change);
        match keeper.map_or(Permit::Go, Keeper::permit) {
            Permit::Go => self.answers.push(work(Some((&mut self.agent, time)))),
            Permit::Wait => return Some(work),
            Permit::Refuse(cause) => work(None)(Some(cause)),
        }
        None
    }

    /// Returns false when it is time to stop.
    fn run_batch(&mut self) -> bool {
        let poll = if self.outlet.last_event + BUSY_TIME > now() {
            BUSY_POLL
        } else {
            IDLE_POLL
        };
        let due = self.agent.deadline().map_or(poll, |at| at - now());
        let mut next = match self.queue.recv_timeout(due.min(poll)) {
            Ok(job) => Some(job),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => return false,
        };
        self.hear();
        let (start, mut go_on) = (now(), true);
        while let Some(work) = self.parked.pop_front() {
            if let Some(work) = self.start(Access::Change, work, now()) {
                self.parked.push_front(work);
                break;
            }
        }
        let mut time = start;
        while let Some(job) = next {
            match job {
                Job::Run(Access::Change, work) if self.parked.len() >= limits::QUEUED_REQUESTS => {
                    work(None)(Some("too many changes wait for the node's turn"));
                }
                Job::Run(Access::Change, work) if !self.parked.is_empty() => {
                    self.parked.push_back(work)
                }
                Job::Run(access, work) => {
                    let waiting = self.start(access, work, time);
                    self.parked.extend(waiting);
                }
                Job::Hear => self.hear(),
                Job::Drain(reply) => match &mut self.keeper {
                    Some(keeper) => keeper.drain(&mut self.agent, reply),
                    None => drop(reply.send(Err("the node is in no cluster".into()))),
                },
                Job::Stop => go_on = false,
            }
            time = now();
            let has_time = go_on && time - start <= BATCH_TIME;
            next = has_time.then(|| self.queue.try_recv().ok()).flatten();
        }
        self.agent.settle();
        if self.keeper.is_none() {
            self.answers.drain(..).for_each(|answer| answer(None));
        }
        go_on
    }
}
