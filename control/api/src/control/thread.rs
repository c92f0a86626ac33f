//! The thread that owns the agent. It runs jobs in batches, and waits for the workers once a batch.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use kedge_model::limits;
use kedge_pfcp::Datagram;
use pipeline_spec::Time;

use super::outbox::Outbox;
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
    outbox: Outbox,
    writer: Option<StoreWriter>,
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
    let control = ControlThread {
        agent,
        queue,
        outbox: Outbox::new(Box::new(send), subscribers),
        writer,
        parked: VecDeque::new(),
        reads: Vec::new(),
        is_changing: handle.is_changing.clone(),
    };
    let thread = Builder::new().name("kedge-control".into());
    Ok((handle, thread.spawn(move || control.run())?))
}

impl ControlThread {
    fn run(mut self) -> Agent {
        while self.run_batch() {
            self.agent.advance(now());
            self.flush();
        }
        if self.writer.as_ref().is_some_and(StoreWriter::is_active) {
            self.agent.checkpoint(now());
        }
        self.parked.clear();
        let end = Instant::now() + LAST_WRITES;
        self.flush();
        while self.writer.as_ref().is_some_and(StoreWriter::is_writing) && Instant::now() < end {
            self.queue.next(TICK);
            self.poll_store();
            self.flush();
        }
        if let Some(writer) = self.writer {
            writer.stop(&mut self.agent);
        }
        self.outbox.close();
        self.agent
    }

    fn poll_store(&mut self) {
        if let Some(writer) = &mut self.writer {
            writer.poll(&mut self.agent, &mut self.outbox);
        }
    }

    fn flush(&mut self) {
        match &mut self.writer {
            Some(writer) => {
                writer.flush(&mut self.agent, &mut self.outbox, !self.parked.is_empty())
            }
            None => {
                let output = self.outbox.collect(&mut self.agent);
                self.outbox.release(&mut self.agent, output);
            }
        }
    }

    /// Runs or refuses a change to shared records, or gives it back if it must wait.
    fn try_change(&mut self, work: Work, time: Time) -> Option<Work> {
        match self.writer.as_ref().map_or(Permit::Go, StoreWriter::permit) {
            Permit::Go => {
                self.is_changing.store(true, Relaxed);
                self.outbox.hold(work(Some((&mut self.agent, time))));
                self.is_changing.store(false, Relaxed);
            }
            Permit::Wait => return Some(work),
            Permit::Refuse(cause) => work(None)(Some(cause)),
        }
        None
    }

    fn run_job(&mut self, access: Access, work: Work, time: Time) {
        match access {
            Access::Read => self.reads.push(work(Some((&mut self.agent, time)))),
            Access::Local => self.outbox.hold(work(Some((&mut self.agent, time)))),
            Access::Shared => match self.parked.len() {
                0 => {
                    let waiting = self.try_change(work, time);
                    self.parked.extend(waiting);
                }
                limits::QUEUED_REQUESTS.. => {
                    work(None)(Some("too many changes wait for the store"))
                }
                _ => self.parked.push_back(work),
            },
        }
    }

    /// Returns false when it is time to stop.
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
        let (start, mut goes_on) = (now(), true);
        let mut time = start;
        while let Some(job) = next {
            match (job, &mut self.writer) {
                (Job::Run(access, work), _) => self.run_job(access, work, time),
                (Job::Drain(reply), Some(writer)) => writer.drain(&mut self.agent, reply),
                (Job::Drain(reply), None) => {
                    _ = reply.send(Err("the node is in no cluster".into()))
                }
                (Job::Stop, _) => goes_on = false,
            }
            time = now();
            let has_time = goes_on && time - start <= BATCH_TIME;
            next = has_time.then(|| self.queue.try_next()).flatten();
            // A job sees all that the store had before the job was queued.
            if next.is_some() && self.queue.take_wake() {
                self.poll_store();
            }
        }
        self.agent.settle();
        self.reads.drain(..).for_each(|respond| respond(None));
        if self.writer.is_none() {
            self.outbox.release_replies();
        }
        goes_on
    }
}
