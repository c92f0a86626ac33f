//! The workers' loop and the host thread's.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, ensure};
use dpdk::{Eal, NumaNode};
use kedge_engine::{Host, Worker};
use pipeline_spec::{PortId, Time};

use super::cores;
use super::run_state::RunState;
use super::watchdog::{Heartbeat, Watched};
use crate::device::{Allocator, DpdkDriver, Frame, Pools, Queues};
use crate::driver::{Driver, poll_once};

/// Links are polled, since few drivers raise an interrupt. One that is down is polled more often,
/// so that traffic can start soon after it comes up.
const LINK_POLL: Duration = Duration::from_millis(100);
const DOWN_LINK_POLL: Duration = Duration::from_millis(10);

pub struct Threads {
    run_state: Arc<RunState>,
    workers: Vec<JoinHandle<(Worker<Frame>, DpdkDriver)>>,
    host: JoinHandle<Host<Frame>>,
    /// The threads that the watchdog checks: the host thread, and then the workers.
    pub watched: Vec<Watched>,
}

/// A port, and what the engine was last told of its link.
pub struct Link {
    name: String,
    device: dpdk::Port,
    up: bool,
}

impl Link {
    /// The engine starts with every link up.
    pub fn new(name: &str, device: &dpdk::Port) -> Self {
        Self {
            name: name.into(),
            device: device.clone(),
            up: true,
        }
    }
}

fn spawn<T: Send + 'static>(
    name: String,
    body: impl FnOnce() -> T + Send + 'static,
) -> anyhow::Result<JoinHandle<T>> {
    thread::Builder::new()
        .name(name)
        .spawn(body)
        .context("cannot start a thread")
}

impl Threads {
    /// Starts the host thread.
    pub fn start(
        run_state: &Arc<RunState>,
        mut host: Host<Frame>,
        mut links: Vec<Link>,
        pools: &Pools,
    ) -> anyhow::Result<Self> {
        let (shared, allocator) = (run_state.clone(), pools.nearest(NumaNode::ANY));
        poll_links(&mut host, &mut links);
        let heartbeat = Arc::<Heartbeat>::default();
        let watched = vec![Watched {
            core: None,
            heartbeat: heartbeat.clone(),
        }];
        let host = spawn("kedge-host".into(), move || {
            run_host(host, links, allocator, &shared, &heartbeat)
        })?;
        Ok(Self {
            run_state: run_state.clone(),
            workers: Vec::new(),
            host,
            watched,
        })
    }

    pub fn add_worker(
        &mut self,
        eal: Eal,
        core: usize,
        mut worker: Worker<Frame>,
        queues: Queues,
        pools: &Arc<Pools>,
    ) -> anyhow::Result<()> {
        worker.wake_with(self.host.thread().clone());
        let (run_state, pools) = (self.run_state.clone(), pools.clone());
        let heartbeat = Arc::<Heartbeat>::default();
        self.watched.push(Watched {
            core: Some(core),
            heartbeat: heartbeat.clone(),
        });
        let (report, outcome) = std::sync::mpsc::channel();
        self.workers
            .push(spawn(format!("kedge-worker{core}"), move || {
                let registration = take_core(eal, core);
                let node = registration
                    .as_ref()
                    .map_or(NumaNode::ANY, |registered| registered.numa_node());
                let mut driver = queues.into_driver(pools.nearest(node));
                match registration {
                    Ok(_registration) => {
                        let _ = report.send(Ok(()));
                        run_worker(&mut worker, &mut driver, &run_state, &heartbeat);
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
                (worker, driver)
            })?);
        outcome.recv()?
    }

    /// Lets the workers wake each other. Call it once every worker has been added.
    pub fn link_workers(&self) {
        self.run_state.set_workers(
            self.workers
                .iter()
                .map(|worker| worker.thread().clone())
                .collect(),
        );
    }

    pub fn host(&self) -> thread::Thread {
        self.host.thread().clone()
    }

    pub fn start_forwarding(&self) {
        self.run_state.start_forwarding();
        self.host.thread().unpark();
    }

    /// Frees every packet that the threads hold, and lets go of their queues.
    pub fn stop(self) {
        const NO_PANIC: &str = "a panic ends the process";
        self.run_state.stop();
        self.host.thread().unpark();
        let workers: Vec<_> = self
            .workers
            .into_iter()
            .map(|worker| worker.join().expect(NO_PANIC))
            .collect();
        let mut host = self.host.join().expect(NO_PANIC);
        for (mut worker, mut driver) in workers {
            while driver.flush() {}
            worker.shut_down();
        }
        host.shut_down();
    }
}

fn take_core(eal: Eal, core: usize) -> anyhow::Result<dpdk::Registration> {
    ensure!(cores::pin(core), "cannot pin a worker to core {core}");
    Ok(eal.register_thread()?)
}

fn run_worker<D: Driver>(
    worker: &mut Worker<D::Packet>,
    driver: &mut D,
    run_state: &RunState,
    heartbeat: &Heartbeat,
) {
    let mut has_worked = false;
    while !run_state.is_stopping() {
        let now = run_state.now();
        heartbeat.beat(now, has_worked);
        has_worked = poll_once(worker, driver, now, run_state.is_forwarding());
        if has_worked {
            run_state.note_work(now);
        } else {
            run_state.back_off(now, || worker.deadline());
        }
    }
}

fn run_host(
    mut host: Host<Frame>,
    mut links: Vec<Link>,
    mut allocator: Allocator,
    run_state: &RunState,
    heartbeat: &Heartbeat,
) -> Host<Frame> {
    let (mut links_due, mut has_announced) = (Time(0), false);
    while !run_state.is_stopping() {
        let now = run_state.now();
        heartbeat.beat(now, false);
        let is_starting = !has_announced && run_state.is_forwarding();
        if now >= links_due || is_starting {
            let has_risen = poll_links(&mut host, &mut links);
            has_announced |= is_starting;
            if is_starting || (has_risen && has_announced) {
                host.announce();
            }
            let all_up = links.iter().all(|link| link.up);
            links_due = now + if all_up { LINK_POLL } else { DOWN_LINK_POLL };
        }
        if host.poll(now, &mut allocator) {
            run_state.note_work(run_state.now());
        } else {
            let due = host.deadline().map_or(links_due, |due| due.min(links_due));
            thread::park_timeout(due - now);
        }
    }
    host
}

/// Tells the engine of links that have changed. Returns whether one has come up.
fn poll_links(host: &mut Host<Frame>, links: &mut [Link]) -> bool {
    let mut has_risen = false;
    for (index, link) in links.iter_mut().enumerate() {
        let up = link.device.link().up;
        if up != link.up {
            tracing::info!(
                "port {}: the link is {}",
                link.name,
                if up { "up" } else { "down" }
            );
            host.set_link(PortId(index as u8), up);
            link.up = up;
            has_risen |= up;
        }
    }
    has_risen
}
