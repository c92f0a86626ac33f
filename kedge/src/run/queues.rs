//! Deals the devices' queues out to the workers.
//!
//! Where a device has fewer transmit queues than there are workers, a worker without one passes
//! its frames over a lock-free ring to a worker that has one.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;
use dpdk::{RxQueue, TxQueue};
use kedge_engine::{BURST, Burst, Pool, Ports};
use pipeline_spec::{PortId, Time};

use super::frame::{Allocator, Frame};
use super::kernel::{Reader, Tap};

/// The length of a ring between workers.
pub const RELAY_FRAMES: u32 = 512;

type Ring = Arc<ArrayQueue<Frame>>;

enum Exit {
    Own(TxQueue),
    Borrowed(Ring),
}

/// The receiving end of a ring.
struct Relay {
    port: PortId,
    ring: Ring,
    /// Taken from the ring, and not yet accepted by the device.
    waiting: Burst<Frame>,
}

/// One worker's share.
#[derive(Default)]
pub struct Queues {
    rx: Vec<(PortId, RxQueue)>,
    /// By port.
    exits: Vec<Exit>,
    relays: Vec<Relay>,
    taps: Vec<Tap>,
}

/// What a worker reads.
pub struct Input {
    /// Each with its port's tap.
    pub ports: Vec<(PortId, RxQueue, Option<Tap>)>,
    pub taps: Vec<Reader>,
}

/// Call it for each port in order. Returns how many frames the port's relays can hold.
pub fn deal(port: PortId, rx: Vec<RxQueue>, tx: Vec<TxQueue>, workers: &mut [Queues]) -> u32 {
    let (count, owners) = (workers.len(), tx.len());
    // Each port starts at another worker, so that devices with one queue spread out.
    let turn = |index: usize| (usize::from(port.0) + index) % count;
    for (index, queue) in rx.into_iter().enumerate() {
        workers[turn(index)].rx.push((port, queue));
    }
    for (index, queue) in tx.into_iter().enumerate() {
        workers[turn(index)].exits.push(Exit::Own(queue));
    }
    for index in owners..count {
        let ring = Arc::new(ArrayQueue::new(RELAY_FRAMES as usize - BURST));
        workers[turn(index)]
            .exits
            .push(Exit::Borrowed(ring.clone()));
        workers[turn(index % owners)].relays.push(Relay {
            port,
            ring,
            waiting: Burst::new(),
        });
    }
    (count - owners) as u32 * RELAY_FRAMES
}

impl Queues {
    /// Its queues are dealt like those of a port.
    pub fn add_tap(&mut self, tap: Tap) {
        self.taps.push(tap);
    }

    pub fn split(self, allocator: Allocator) -> (Input, Output) {
        let (mut ports, mut taps, due) = (Vec::new(), Vec::new(), Time(0));
        for (id, queue) in self.rx {
            let tap = self
                .taps
                .iter()
                .find(|tap| [tap.port, tap.exit].contains(&id));
            match tap.cloned() {
                Some(tap) if tap.exit == id => taps.push(Reader { tap, queue, due }),
                tap => ports.push((id, queue, tap)),
            }
        }
        (
            Input { ports, taps },
            Output {
                exits: self.exits,
                relays: self.relays,
                allocator,
            },
        )
    }
}

pub struct Output {
    exits: Vec<Exit>,
    relays: Vec<Relay>,
    allocator: Allocator,
}

impl Output {
    /// Sends what other workers have passed here. True if any of it left.
    #[inline]
    pub fn relay(&mut self) -> bool {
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
                self.exits[usize::from(port.0)].transmit(waiting);
                has_sent |= waiting.len() < offered;
            }
        }
        has_sent
    }
}

impl Exit {
    #[inline]
    fn transmit(&mut self, frames: &mut Burst<Frame>) {
        match self {
            Self::Own(queue) => queue.transmit(frames),
            Self::Borrowed(ring) => pass(ring, frames),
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
        self.exits[usize::from(port.0)].transmit(packets);
    }
}
