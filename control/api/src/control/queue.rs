//! The jobs that wait for the control thread.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, TrySendError, bounded, select_biased, unbounded};
use kedge_model::limits;
use kedge_pfcp::Batch;
use pipeline_spec::Time;
use tokio::sync::oneshot;

use super::Unavailable;
use crate::Agent;

/// Sends a job's reply, or else the reason why its changes could not be stored.
pub type Responder = Box<dyn FnOnce(Option<&str>) + Send>;
/// Without the agent, it does nothing and only gives the responder, for a refusal.
pub type Work = Box<dyn FnOnce(Option<(&mut Agent, Time)>) -> Responder + Send>;
/// Takes the name of the node that has taken over, or the reason why none has.
pub type DrainReply = oneshot::Sender<Result<String, String>>;

/// What a job may change, which decides what it waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// It changes nothing that is stored, so its reply does not wait for the store.
    Read,
    /// It may change any record, so in a cluster it waits for the write lock.
    Change,
}

/// PFCP needs no lock, because it changes only the records of the node's own DPN.
pub struct PfcpJob {
    pub batch: Batch,
    pub respond: Responder,
}

pub enum Job {
    Run(Access, Work),
    Pfcp(PfcpJob),
    Drain(DrainReply),
    Stop,
}

/// Urgent jobs go before all others but PFCP's. They must be short, and few at a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Urgent,
    Normal,
}

#[derive(Clone)]
pub struct JobSender {
    pfcp: Sender<PfcpJob>,
    jobs: [Sender<Job>; 2],
    wake: Sender<()>,
}

pub struct JobQueue {
    /// These jobs are also taken in the pauses of a long request.
    pub pfcp: Receiver<PfcpJob>,
    jobs: [Receiver<Job>; 2],
    wake: Receiver<()>,
}

pub fn channel() -> (JobSender, JobQueue) {
    let [urgent, normal] = [(); 2].map(|()| bounded(limits::QUEUED_REQUESTS));
    // Each PFCP socket has one job at a time.
    let (pfcp, wake) = (unbounded(), bounded(1));
    let sender = JobSender {
        pfcp: pfcp.0,
        jobs: [urgent.0, normal.0],
        wake: wake.0,
    };
    let queue = JobQueue {
        pfcp: pfcp.1,
        jobs: [urgent.1, normal.1],
        wake: wake.1,
    };
    (sender, queue)
}

impl JobSender {
    pub fn send(&self, priority: Priority, job: Job) -> Result<(), Unavailable> {
        if let Job::Pfcp(job) = job {
            return self.pfcp.send(job).map_err(|_| Unavailable::Stopped);
        }
        let sent = self.jobs[priority as usize].try_send(job);
        sent.map_err(|error| match error {
            TrySendError::Full(_) => Unavailable::Busy,
            TrySendError::Disconnected(_) => Unavailable::Stopped,
        })
    }

    /// The thread stops after the jobs that already wait.
    pub fn stop(&self) {
        _ = self.jobs[Priority::Normal as usize].send(Job::Stop);
    }

    /// Gives a function that ends the thread's present or next wait, and never blocks.
    pub fn waker(&self) -> impl Fn() + Send + use<> {
        let wake = self.wake.clone();
        move || _ = wake.try_send(())
    }
}

impl JobQueue {
    pub fn try_next(&self) -> Option<Job> {
        let pfcp = self.pfcp.try_recv().ok().map(Job::Pfcp);
        pfcp.or_else(|| self.jobs.iter().find_map(|jobs| jobs.try_recv().ok()))
    }

    /// Whether the thread has been woken since it last waited or asked.
    pub fn take_wake(&self) -> bool {
        self.wake.try_recv().is_ok()
    }

    /// Waits for a job. It gives `None` if it is woken or the time is up.
    pub fn next(&self, timeout: Duration) -> Option<Job> {
        let [urgent, normal] = &self.jobs;
        self.try_next().or_else(|| {
            select_biased! {
                // Once every sender has gone, no job can come.
                recv(self.pfcp) -> job => Some(job.map_or(Job::Stop, Job::Pfcp)),
                recv(urgent) -> job => Some(job.unwrap_or(Job::Stop)),
                recv(normal) -> job => Some(job.unwrap_or(Job::Stop)),
                recv(self.wake) -> _ => None,
                default(timeout) => None,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_urgent_job_goes_first_even_when_the_queue_is_full() {
        let (sender, queue) = channel();
        while sender.send(Priority::Normal, Job::Stop).is_ok() {}
        let urgent = Job::Drain(oneshot::channel().0);
        assert_eq!(sender.send(Priority::Urgent, urgent), Ok(()));
        assert!(matches!(queue.next(Duration::MAX), Some(Job::Drain(_))));
        assert!(matches!(queue.next(Duration::MAX), Some(Job::Stop)));
    }

    #[test]
    fn a_wake_ends_a_wait_that_has_no_timeout() {
        let (sender, queue) = channel();
        let wake = sender.waker();
        std::thread::spawn(move || (0..3).for_each(|_| wake()));
        assert!(queue.next(Duration::MAX).is_none());
    }
}
