//! The pipeline of a live node: the engine's, with what only the devices know.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use kedge_engine::Publisher;
use pipeline_spec::{
    Change, ClassStatistics, CounterId, DeviceLosses, DropReason, Event, EventWaker, InstanceId,
    Load, LocalTunnel, NeighborStatus, Pipeline, Refusal, Rss, SessionId, Statistics, SubscriberId,
    TableId, Time, Trace, TraceFilter, Usage, Volume,
};

use super::run_state::RunState;
use super::watchdog::Watched;
use crate::device::{Pools, Tap};

pub struct LivePipeline {
    pub publisher: Publisher,
    pub ports: Vec<dpdk::Port>,
    pub taps: Vec<Tap>,
    pub run_state: Arc<RunState>,
    pub pools: Arc<Pools>,
    pub threads: Vec<Watched>,
    pub host: std::thread::Thread,
    pub wall_clock: fn() -> Time,
}

impl Pipeline for LivePipeline {
    /// A change may give napping workers something to do, such as held packets to release.
    fn commit(&mut self, changes: Vec<Change>) -> Result<(), Refusal> {
        self.publisher.commit(changes)?;
        self.run_state.note_work(self.run_state.now());
        Ok(())
    }

    fn check(&mut self, changes: &[Change]) -> Result<f64, Refusal> {
        self.publisher.check(changes)
    }

    fn statistics(&self) -> Statistics {
        let mut statistics = self.publisher.statistics();
        let mut oversized = 0;
        for (port, device) in statistics.ports.iter_mut().zip(&self.ports) {
            let losses = device.losses();
            port.device = DeviceLosses {
                missed: losses.missed,
                no_buffer: losses.no_buffer,
                receive_errors: losses.receive_errors,
                transmit_errors: losses.transmit_errors,
            };
            port.received += Volume {
                packets: losses.oversized,
                bytes: losses.oversized_bytes,
            };
            oversized += losses.oversized;
        }
        for tap in &self.taps {
            statistics.ports[usize::from(tap.port.0)].device.missed += tap.lost.load(Relaxed);
        }
        for (reason, count) in &mut statistics.drops {
            if *reason == DropReason::Oversized {
                *count += oversized;
            }
        }
        statistics
    }

    fn load(&self) -> Load {
        let mut load = self.publisher.load();
        let threads = self.threads.iter().filter(|thread| thread.core.is_some());
        for (worker, thread) in load.workers.iter_mut().zip(threads) {
            (worker.core, worker.busy) = (thread.core, thread.heartbeat.busy());
        }
        load.pools = self.pools.fills();
        load
    }

    fn settle(&mut self) {
        self.publisher.settle();
    }

    fn tunnel_holder(&self, tunnel: &LocalTunnel) -> Option<SessionId> {
        self.publisher.tunnel_holder(tunnel)
    }

    fn prefix_holder(&self, instance: InstanceId, prefix: IpNet) -> Option<SessionId> {
        self.publisher.prefix_holder(instance, prefix)
    }

    fn rss(&self) -> Rss {
        self.publisher.rss()
    }

    fn owner(&self, subscriber: SubscriberId) -> Option<usize> {
        self.publisher.owner(subscriber)
    }

    fn usage(&self, session: SessionId, counter: CounterId) -> Option<Usage> {
        self.publisher.usage(session, counter)
    }

    fn table_counts(&self, table: TableId) -> Vec<(u64, Volume)> {
        self.publisher.table_counts(table)
    }

    fn class_statistics(&self) -> Vec<ClassStatistics> {
        self.publisher.class_statistics()
    }

    fn neighbors(&self) -> Vec<NeighborStatus> {
        self.publisher.neighbors()
    }

    fn next_event(&mut self) -> Option<Event> {
        self.publisher.next_event()
    }

    fn wake_on_event(&mut self, waker: EventWaker) {
        self.publisher.wake_on_event(waker);
    }

    fn set_passive(&mut self, is_passive: bool) {
        self.publisher.set_passive(is_passive);
        self.host.unpark();
    }

    fn set_trace(&mut self, filter: Option<TraceFilter>) {
        self.publisher.set_trace(filter);
    }

    /// Converts the entries' times from the workers' clock to the control side's.
    fn take_trace(&mut self) -> Trace {
        let mut trace = self.publisher.take_trace();
        let offset = (self.wall_clock)() - self.run_state.now();
        (trace.entries.iter_mut()).for_each(|entry| entry.time = entry.time + offset);
        trace
    }
}
