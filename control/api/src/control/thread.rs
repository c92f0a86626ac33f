//! The thread that owns the agent. It runs jobs in batches, and waits for the workers once a batch.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use kedge_model::limits;
use kedge_pfcp::Datagram;
use parking_lot::Mutex;
use pipeline_spec::Time;

use super::outbox::Outbox;
use super::pause::{self, Sinks};
use super::queue::{self, Access, Job, JobQueue, Responder, Work};
use super::store_writer::Permit;
use super::subscriptions::Subscribers;
use super::{Handle, StoreWriter, now};
use crate::Agent;

/// The longest sleep. Jobs, the data plane and the store wake the thread, so only housekeeping
/// waits for this.
const TICK: Duration = Duration::from_millis(25);
/// A batch takes no more jobs after this long, so that its first reply is not held back.
const BATCH_TIME: Duration = Duration::from_millis(2);
/// How long a node that stops waits for its last changes to be stored.
const LAST_WRITES: Duration = Duration::from_secs(10);

struct ControlThread {
    agent: Agent,
    queue: JobQueue,
    sinks: Arc<Mutex<Sinks>>,
    /// Changes that wait for the cluster's write lock, or for a store that has stalled.
    parked: VecDeque<Work>,
    /// The replies to this batch's reads.
    reads: Vec<Responder>,
    is_changing: Arc<AtomicBool>,
}

/// `send` puts a datagram on its socket without waiting, and says whether it could.
pub fn spawn(
    mut agent: Agent,
    writer: Option<StoreWriter>,
    send: impl Fn(&Datagram) -> bool + Send + 'static,
) -> io::Result<(Handle, JoinHandle<Agent>)> {
    let ((jobs, queue), subscribers) = (queue::channel(), Subscribers::default());
    agent.wake_on_event(Box::new(jobs.waker()));
    let store = writer.as_ref().map(StoreWriter::store);
    store.inspect(|store| store.set_waker(jobs.waker()));
    let cluster = store.filter(|_| agent.site().is_some());
    let handle = Handle::new(jobs, subscribers.clone(), cluster.map(|it| it.commands()));
    let outbox = Outbox::new(Box::new(send), subscribers);
    let sinks = Arc::new(Mutex::new(Sinks { outbox, writer }));
    if agent.pfcp.is_some() {
        agent.set_pause_hook(Some(pause::hook(queue.pfcp.clone(), sinks.clone())));
    }
    let control = ControlThread {
        agent,
        queue,
        sinks,
        parked: VecDeque::new(),
        reads: Vec::new(),
        is_changing: handle.is_changing.clone(),
    };
    let thread = Builder::new().name("kedge-control".into());
    Ok((handle, thread.spawn(move || control.run())?))
}

impl ControlThread {
    fn run(mut self) -> Agent {
        let mut is_stopping = false;
        // A node that stops goes on serving until its usage is reported or marked for the store.
        while !(is_stopping && self.agent.wind_down(now())) {
            is_stopping |= self.run_batch();
            self.agent.advance(now());
            self.flush();
        }
        self.agent.set_pause_hook(None);
        self.parked.clear();
        let end = Instant::now() + LAST_WRITES;
        while self.flush() && Instant::now() < end {
            self.queue.next(TICK);
            self.poll_store();
        }
        let Sinks { outbox, writer } = &mut *self.sinks.lock();
        if let Some(writer) = writer.take() {
            writer.stop(&mut self.agent);
        }
        outbox.close();
        self.agent
    }

    fn poll_store(&mut self) {
        if let Sinks {
            outbox,
            writer: Some(writer),
        } = &mut *self.sinks.lock()
        {
            writer.poll(&mut self.agent, outbox);
        }
    }

    /// Sends what has changed to the store, and what may leave to the world. Says whether a write
    /// is now in flight.
    fn flush(&mut self) -> bool {
        let Sinks { outbox, writer } = &mut *self.sinks.lock();
        let Some(writer) = writer else {
            outbox.flush_pfcp(&mut self.agent.pfcp_side());
            let output = outbox.collect(&mut self.agent);
            outbox.release(&self.agent, output);
            return false;
        };
        writer.flush(&mut self.agent, outbox, !self.parked.is_empty())
    }

    /// Runs or refuses a change, or gives it back if it must wait.
    fn try_change(&mut self, work: Work, time: Time) -> Option<Work> {
        let permit = self.sinks.lock().writer.as_ref().map(StoreWriter::permit);
        match permit.unwrap_or(Permit::Go) {
            Permit::Go => {
                self.is_changing.store(true, Relaxed);
                let reply = work(Some((&mut self.agent, time)));
                self.is_changing.store(false, Relaxed);
                self.sinks.lock().outbox.hold(reply);
            }
            Permit::Wait => return Some(work),
            Permit::Refuse(cause) => work(None)(Some(&cause)),
        }
        None
    }

    /// Says whether the job is the one to stop.
    fn run_job(&mut self, job: Job, time: Time) -> bool {
        match job {
            Job::Run(Access::Read, work) => self.reads.push(work(Some((&mut self.agent, time)))),
            Job::Run(Access::Change, work) => match self.parked.len() {
                0 => {
                    let waiting = self.try_change(work, time);
                    self.parked.extend(waiting);
                }
                limits::QUEUED_REQUESTS.. => {
                    work(None)(Some("too many changes wait for the store"))
                }
                _ => self.parked.push_back(work),
            },
            Job::Pfcp(job) => {
                self.agent.pfcp_side().receive(time, &job.batch);
                self.sinks.lock().outbox.hold_pfcp(job.respond);
            }
            Job::Drain(reply) => match &mut self.sinks.lock().writer {
                Some(writer) => writer.drain(&self.agent, reply),
                None => _ = reply.send(Err("the node is in no cluster".into())),
            },
            Job::Stop => return true,
        }
        false
    }

    /// Says whether the node has been told to stop.
    fn run_batch(&mut self) -> bool {
        let due = self.agent.deadline().map_or(TICK, |at| at - now());
        let mut next = self.queue.next(due.min(TICK));
        self.queue.take_wake();
        self.poll_store();
        while let Some(work) = self.parked.pop_front() {
            if let Some(work) = self.try_change(work, now()) {
                self.parked.push_front(work);
                break;
            }
        }
        let (start, mut is_stopping) = (now(), false);
        let mut time = start;
        while let Some(job) = next {
            is_stopping = self.run_job(job, time);
            time = now();
            let has_time = !is_stopping && time - start <= BATCH_TIME;
            next = has_time.then(|| self.queue.try_next()).flatten();
            // A job sees all that the store had before the job was queued.
            if next.is_some() && self.queue.take_wake() {
                self.poll_store();
            }
        }
        self.agent.settle();
        self.reads.drain(..).for_each(|respond| respond(None));
        if let Sinks {
            outbox,
            writer: None,
        } = &mut *self.sinks.lock()
        {
            outbox.flush_replies();
        }
        is_stopping
    }
}
