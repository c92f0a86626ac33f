//! A worker's ring to the host thread for ARP, ICMP and GTP-U signalling.
//!
//! A worker receives far faster than the host thread can answer, so one sender could keep a plain
//! ring full. Here a sender's packet is refused once the sender already holds much more of the ring
//! than is left free. That always leaves room for those who hold less.

use std::collections::VecDeque;

use rtrb::Producer;

use super::requester::{LEVELS, Requester};
use crate::job::Job;

const CELLS: usize = 4096;
/// A sender may hold this many slots for each free one, so a lone sender gets four fifths.
const HELD_PER_FREE: usize = 4;

pub struct SignalQueue<P> {
    ring: Producer<Job<P>>,
    /// The senders of the packets in the ring, oldest first. It never grows past the ring's size.
    senders: VecDeque<Requester>,
    /// How many of those packets each sender has, as a count-min sketch.
    held: Box<[u32; CELLS]>,
}

impl<P> SignalQueue<P> {
    pub fn new(ring: Producer<Job<P>>) -> Self {
        Self {
            senders: VecDeque::with_capacity(ring.buffer().capacity()),
            held: Box::new([0; CELLS]),
            ring,
        }
    }

    /// Returns whether the job was queued. Otherwise its packet is freed.
    pub fn push(&mut self, job: Job<P>, sender: Requester) -> bool {
        let free = self.ring.slots();
        let taken = (self.senders.len() + free).saturating_sub(self.ring.buffer().capacity());
        for earlier in self.senders.drain(..taken) {
            let cells = earlier.cells(0, CELLS);
            (cells.as_flattened().iter()).for_each(|&cell| self.held[cell] -= 1);
        }
        let cells = sender.cells(0, CELLS);
        let held = cells.map(|[a, b]| self.held[a].min(self.held[b]) as usize);
        if held.iter().sum::<usize>() >= LEVELS * HELD_PER_FREE * free
            || self.ring.push(job).is_err()
        {
            return false;
        }
        (cells.as_flattened().iter()).for_each(|&cell| self.held[cell] += 1);
        self.senders.push_back(sender);
        true
    }
}

#[cfg(test)]
mod tests {
    use rtrb::RingBuffer;

    use super::*;
    use crate::job::JobMeta;

    #[test]
    fn a_sender_that_outruns_the_host_thread_leaves_room_for_the_others() {
        let (ring, mut host) = RingBuffer::new(100);
        let mut queue = SignalQueue::new(ring);
        let mut offer = |sender, count| {
            let job = || Job {
                packet: (),
                meta: JobMeta::default(),
            };
            (0..count).filter(|_| queue.push(job(), sender)).count()
        };
        let flooder = Requester::new(0, 1, 1);
        assert_eq!(offer(flooder, 1000), 80);
        for round in 0..1000 {
            // These share the flooder's router, its interface, or nothing.
            for other in [(0, 1, 2), (0, 2, 3), (1, 3, 4)] {
                let other = Requester::new(other.0, other.1, other.2);
                assert_eq!(offer(other, 1), 1, "in round {round}");
            }
            (0..30).for_each(|_| _ = host.pop());
            assert!(offer(flooder, 1000) > 0);
        }
        while host.pop().is_ok() {}
        assert_eq!(offer(flooder, 1000), 80);
    }
}
