//! The replay driver: a whole engine on one thread, with heap buffers and a clock that the caller
//! sets. `kedge replay` and most tests run on it.

use kedge_engine::{
    BURST, BadNode, Burst, Engine, HeapPacket, Host, Packet, Pool, Ports, Publisher, Resources,
    Worker, assemble,
};
use pipeline_spec::{Node, PortId, Time};

use crate::driver::{Driver, poll_once};

/// This is enough for the default buffering and for deep queues.
const SPARE_BUFFERS: usize = 1 << 16;

/// A frame that the node has sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Departure {
    pub time: Time,
    pub port: PortId,
    pub frame: Vec<u8>,
}

pub struct Simulation {
    workers: Vec<Worker<HeapPacket>>,
    host: Host<HeapPacket>,
    driver: ReplayDriver,
    /// Counts the bursts received. They go to the workers in turn, which is harder on them
    /// than any NIC's hash.
    received: usize,
}

/// The ports of all workers. They accept every frame.
struct ReplayDriver {
    now: Time,
    /// The burst that the next worker to poll will receive.
    arrival: Option<(PortId, Burst<HeapPacket>)>,
    departures: Vec<Departure>,
}

impl Driver for ReplayDriver {
    type Packet = HeapPacket;
    type Ports = Self;

    fn ports(&mut self) -> &mut Self {
        self
    }

    fn receive(
        &mut self,
        _: Time,
        mut deliver: impl FnMut(PortId, &mut Burst<HeapPacket>, &mut Self),
    ) -> bool {
        let Some((port, mut burst)) = self.arrival.take() else {
            return false;
        };
        deliver(port, &mut burst, self);
        true
    }

    fn flush(&mut self) -> bool {
        false
    }
}

impl Pool for ReplayDriver {
    type Packet = HeapPacket;

    fn allocate(&mut self, length: usize) -> Option<HeapPacket> {
        (length <= HeapPacket::MAX).then(|| HeapPacket::new(&vec![0; length]))
    }
}

impl Ports for ReplayDriver {
    fn transmit(&mut self, port: PortId, packets: &mut Burst<HeapPacket>) {
        let depart = |packet: HeapPacket| Departure {
            time: self.now,
            port,
            frame: packet.bytes().to_vec(),
        };
        self.departures.extend(packets.drain(..).map(depart));
    }
}

impl Simulation {
    pub fn new(node: &Node, workers: usize) -> Result<(Self, Publisher), BadNode> {
        let resources = Resources {
            workers,
            spare_buffers: SPARE_BUFFERS,
            udp6_offload: Vec::new(),
            promiscuous: true,
        };
        let Engine {
            publisher,
            workers,
            host,
        } = assemble(node, &resources)?;
        let driver = ReplayDriver {
            now: Time(0),
            arrival: None,
            departures: Vec::new(),
        };
        Ok((
            Self {
                workers,
                host,
                driver,
                received: 0,
            },
            publisher,
        ))
    }

    pub fn now(&self) -> Time {
        self.driver.now
    }

    pub fn host(&mut self) -> &mut Host<HeapPacket> {
        &mut self.host
    }

    /// Runs timers and queues up to `to`. Call it after a commit too.
    pub fn advance(&mut self, to: Time) {
        // Nothing has happened before the first time that the clock is set.
        if self.driver.now == Time(0) && self.received == 0 {
            self.driver.now = to;
        }
        self.settle();
        while let Some(due) = self.deadline().filter(|&due| due <= to) {
            self.step_to(due);
        }
        self.driver.now = self.driver.now.max(to);
    }

    /// Receives a frame at the present time. Bytes beyond the largest frame are cut off.
    pub fn receive(&mut self, port: PortId, frame: &[u8]) {
        self.receive_burst(port, &[frame]);
    }

    /// Receives frames together, as a busy port gives them.
    pub fn receive_burst(&mut self, port: PortId, frames: &[impl AsRef<[u8]>]) {
        for frames in frames.chunks(BURST) {
            let packet = |frame: &[u8]| HeapPacket::new(&frame[..frame.len().min(HeapPacket::MAX)]);
            let packets = frames.iter().map(|frame| packet(frame.as_ref())).collect();
            self.driver.arrival = Some((port, packets));
            let (worker, now) = (self.received % self.workers.len(), self.driver.now);
            poll_once(&mut self.workers[worker], &mut self.driver, now, true);
            self.received += 1;
            self.settle();
        }
    }

    /// Runs until nothing is queued or held.
    pub fn finish(&mut self) {
        self.settle();
        while self.host.holds_packets()
            || self
                .workers
                .iter()
                .any(|worker| worker.deadline().is_some())
        {
            let Some(due) = self.deadline() else { return };
            self.step_to(due);
        }
    }

    /// Takes the frames that were sent, in order.
    pub fn departures(&mut self) -> impl Iterator<Item = Departure> {
        self.driver.departures.drain(..)
    }

    fn deadline(&self) -> Option<Time> {
        self.workers
            .iter()
            .filter_map(Worker::deadline)
            .chain(self.host.deadline())
            .min()
    }

    fn step_to(&mut self, due: Time) {
        self.driver.now = self.driver.now.max(due);
        self.settle();
    }

    /// Runs every part until none has work at the present time.
    fn settle(&mut self) {
        let now = self.driver.now;
        // The host thread's timers may leave work for the workers.
        while self.poll_workers() | self.host.poll(now, &mut self.driver) || self.poll_workers() {}
    }

    fn poll_workers(&mut self) -> bool {
        let now = self.driver.now;
        self.workers.iter_mut().fold(false, |worked, worker| {
            poll_once(worker, &mut self.driver, now, false) | worked
        })
    }
}
