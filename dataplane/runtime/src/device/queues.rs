//! Assigns the devices' queues to the workers.
//!
//! Where a device has fewer transmit queues than there are workers, a worker without one passes
//! its frames over a lock-free ring to a worker that has one.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use dpdk::{RxQueue, TxQueue};
use kedge_engine::{BURST, Burst, Pool, Ports};
use pipeline_spec::{PortId, Time};

use super::frame::{Allocator, Frame};
use super::kernel::{Tap, TapReader};
use crate::Driver;

/// The length of a ring between workers.
pub const RELAY_FRAMES: u32 = 512;

type Ring = Arc<ArrayQueue<Frame>>;

/// A worker either owns one of a device's transmit queues, or has a ring to a worker that does.
enum TxPath {
    Own(TxQueue),
    Relayed(Ring),
}

/// The receiving end of a ring.
struct Relay {
    port: PortId,
    ring: Ring,
    /// Frames that were taken from the ring, and that the device has not yet accepted.
    waiting: Burst<Frame>,
}

/// The queues that one worker is given, before its thread starts.
#[derive(Default)]
pub struct Queues {
    rx: Vec<(PortId, RxQueue)>,
    /// The way to each port's device, followed by the way to each kernel tap.
    tx: Vec<TxPath>,
    relays: Vec<Relay>,
    taps: Vec<Tap>,
}

/// One worker's side of the devices, once its thread runs.
pub struct DpdkDriver {
    /// The receive queues, each with its port's kernel tap if it has one.
    rx: Vec<(PortId, RxQueue, Option<Tap>)>,
    taps: Vec<TapReader>,
    burst: Burst<Frame>,
    output: Output,
}

/// Shares out one port's queues. Call it for each port in order. Returns how many frames the
/// port's relays can hold.
pub fn assign(port: PortId, rx: Vec<RxQueue>, tx: Vec<TxQueue>, workers: &mut [Queues]) -> u32 {
    let (count, owners) = (workers.len(), tx.len());
    // RSS relies on queue `n` of every port belonging to worker `n`. Devices with too few queues
    // for that start at different workers, so that those with one queue spread out.
    let first = if rx.len() < count { port.0.into() } else { 0 };
    let turn = |index: usize| (first + index) % count;
    for (index, queue) in rx.into_iter().enumerate() {
        workers[turn(index)].rx.push((port, queue));
    }
    for (index, queue) in tx.into_iter().enumerate() {
        workers[turn(index)].tx.push(TxPath::Own(queue));
    }
    for index in owners..count {
        let ring = Arc::new(ArrayQueue::new(RELAY_FRAMES as usize - BURST));
        workers[turn(index)].tx.push(TxPath::Relayed(ring.clone()));
        workers[turn(index % owners)].relays.push(Relay {
            port,
            ring,
            waiting: Burst::new(),
        });
    }
    (count - owners) as u32 * RELAY_FRAMES
}

impl Queues {
    /// Notes a port's kernel tap. The tap's own queues are assigned like those of a port.
    pub fn add_tap(&mut self, tap: Tap) {
        self.taps.push(tap);
    }

    pub fn into_driver(self, allocator: Allocator) -> DpdkDriver {
        let (mut ports, mut taps, due) = (Vec::new(), Vec::new(), Time(0));
        for (id, queue) in self.rx {
            let tap = self
                .taps
                .iter()
                .find(|tap| [tap.port, tap.tx_index].contains(&id));
            match tap.cloned() {
                Some(tap) if tap.tx_index == id => taps.push(TapReader { tap, queue, due }),
                tap => ports.push((id, queue, tap)),
            }
        }
        DpdkDriver {
            rx: ports,
            taps,
            burst: Burst::new(),
            output: Output {
                tx: self.tx,
                relays: self.relays,
                allocator,
            },
        }
    }
}

impl Driver for DpdkDriver {
    type Packet = Frame;
    type Ports = Output;

    #[inline(always)]
    fn ports(&mut self) -> &mut Output {
        &mut self.output
    }

    #[inline(always)]
    fn receive(
        &mut self,
        now: Time,
        mut deliver: impl FnMut(PortId, &mut Burst<Frame>, &mut Output),
    ) -> bool {
        let (burst, output, mut has_frames) = (&mut self.burst, &mut self.output, false);
        for reader in &mut self.taps {
            has_frames |= reader.poll(now, output);
        }
        for (port, queue, tap) in &mut self.rx {
            queue.receive(burst);
            if !burst.is_empty() {
                if let Some(tap) = tap {
                    tap.divert(burst, output);
                }
                deliver(*port, burst, output);
                has_frames = true;
            }
        }
        has_frames
    }

    #[inline(always)]
    fn flush(&mut self) -> bool {
        self.output.relay()
    }
}

/// One worker's transmit queues and buffer pools.
pub struct Output {
    tx: Vec<TxPath>,
    relays: Vec<Relay>,
    allocator: Allocator,
}

impl Output {
    /// Sends what other workers have passed here. True if any of it left.
    #[inline]
    fn relay(&mut self) -> bool {
        let mut has_sent = false;
        for Relay {
            port,
            ring,
            waiting,
        } in &mut self.relays
        {
            let room = waiting.remaining_capacity();
            waiting.extend(std::iter::from_fn(|| ring.pop()).take(room));
            let offered = waiting.len();
            if offered > 0 {
                self.tx[usize::from(port.0)].transmit(waiting);
                has_sent |= waiting.len() < offered;
            }
        }
        has_sent
    }
}

impl TxPath {
    #[inline]
    fn transmit(&mut self, frames: &mut Burst<Frame>) {
        match self {
            Self::Own(queue) => queue.transmit(frames),
            Self::Relayed(ring) => pass(ring, frames),
        }
    }
}

fn pass(ring: &Ring, frames: &mut Burst<Frame>) {
    let mut rest = frames.take().into_iter();
    let refused = rest.by_ref().find_map(|frame| ring.push(frame).err());
    frames.extend(refused.into_iter().chain(rest));
}

impl Pool for Output {
    type Packet = Frame;

    fn allocate(&mut self, length: usize) -> Option<Frame> {
        self.allocator.allocate(length)
    }
}

impl Ports for Output {
    #[inline]
    fn transmit(&mut self, port: PortId, packets: &mut Burst<Frame>) {
        self.tx[usize::from(port.0)].transmit(packets);
    }
}
