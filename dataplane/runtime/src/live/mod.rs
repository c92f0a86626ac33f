//! A live node: DPDK's devices, a pinned thread for each worker, the host thread and a watchdog.

mod cores;
mod pipeline;
mod run_state;
mod threads;
mod watchdog;

use std::sync::Arc;

use kedge_engine::Engine;
use pipeline_spec::{Node, Pipeline, Time};

pub use self::cores::Cores;
use self::pipeline::LivePipeline;
use self::run_state::RunState;
use self::threads::{Link, Threads};
use self::watchdog::Watchdog;
use crate::device::{Devices, DpdkOptions, Pools};

/// What the data plane needs from the rest of the process.
pub struct Hooks {
    /// The control side's clock, which trace entries are converted to.
    pub wall_clock: fn() -> Time,
    /// The watchdog calls this after each check, with the cause if a thread has stalled.
    pub report_stall: Box<dyn Fn(Option<String>) + Send>,
}

pub struct LiveNode {
    threads: Threads,
    watchdog: Watchdog,
    pools: Arc<Pools>,
    /// Some drivers never give their buffers back, so a leak cannot be told from that.
    device_keeps_buffers: bool,
}

impl LiveNode {
    /// Starts the devices and the threads, and returns the pipeline that the control side drives.
    /// It fills in the MACs and speeds that `node` leaves to the devices. Nothing is received
    /// before [`Self::start_forwarding`].
    pub fn start(
        node: &mut Node,
        options: &DpdkOptions,
        cores: &Cores,
        hooks: Hooks,
    ) -> anyhow::Result<(Self, Box<dyn Pipeline>)> {
        cores.keep_off_workers()?;
        let Devices {
            eal,
            pools,
            ports,
            taps,
            queues,
            resources,
        } = Devices::start(node, options, cores.workers.len(), &cores.others)?;
        let Engine {
            publisher,
            workers,
            host,
        } = kedge_engine::assemble(node, &resources)?;
        let clock = dpdk::Clock::start(eal);
        let run_state = Arc::new(RunState::new(clock, workers.len(), options.busy_poll));
        let pools = Arc::new(pools);

        let links = node.ports.iter().zip(&ports);
        let links = links.map(|(port, device)| Link::new(&port.name, device));
        let mut threads = Threads::start(&run_state, host, links.collect(), &pools)?;
        for ((worker, queues), core) in workers.into_iter().zip(queues).zip(&cores.workers) {
            threads.add_worker(eal, *core, worker, queues, &pools)?;
        }
        threads.link_workers();
        let watched = threads.watched.clone();
        let watchdog = Watchdog::start(watched, options.stall_timeout, hooks.report_stall)?;
        tracing::info!("workers run on cores {:?}", cores.workers);

        let pipeline = LivePipeline {
            publisher,
            ports,
            taps,
            run_state,
            pools: pools.clone(),
            threads: threads.watched.clone(),
            host: threads.host(),
            wall_clock: hooks.wall_clock,
        };
        let live = Self {
            threads,
            watchdog,
            pools,
            device_keeps_buffers: options.ports.iter().any(|port| port.device.keeps_buffers()),
        };
        Ok((live, Box::new(pipeline)))
    }

    pub fn start_forwarding(&self) {
        self.threads.start_forwarding();
    }

    /// Stops the threads. If the control side ended well, which is `outcome`, it then checks that
    /// no packet buffer has leaked. Drop the pipeline first, since that keeps the ports open.
    pub fn stop(self, outcome: anyhow::Result<()>) -> anyhow::Result<()> {
        self.threads.stop();
        drop(self.watchdog);
        outcome?;
        if self.device_keeps_buffers {
            tracing::info!("stopped. net_af_xdp keeps its mbufs, so they were not counted");
            return Ok(());
        }
        self.pools.check_full()
    }
}
