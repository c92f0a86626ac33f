//! The scheduler on a virtual clock, fed by sources of constant rate.

mod bearers;
mod changes;
mod fluid;
mod policing;
mod queues;
mod shares;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use pipeline_spec::{
    BitRate, Class, ClassKey, ClassMatch, PortId, PortSlices, Slice, Speed, Stamp,
};

use super::*;

const MBIT: u64 = 1_000_000;
const SECOND: Nanos = 1000 * MILLISECOND;
/// Captures are stamped from 1970.
const START: Nanos = 1_800_000_000 * SECOND;

/// A class that takes the packets with this DSCP.
fn class(dscp: u8, cir: u64, pir: Option<u64>) -> Class {
    Class {
        key: ClassKey(u32::from(dscp) + 1),
        matches: ClassMatch {
            dscps: vec![dscp],
            ..ClassMatch::default()
        },
        strict_high: false,
        cir: BitRate(cir),
        pir: pir.map(BitRate),
        drop_probability: None,
        buffer: None,
    }
}

fn slice(id: u16, cir: u64, pir: Option<u64>, classes: Vec<Class>) -> Slice {
    Slice {
        id: SliceId(id),
        cir: BitRate(cir),
        pir: pir.map(BitRate),
        classes,
        policers: Vec::new(),
        stamp: Stamp::default(),
    }
}

fn ticket(slice: u16, dscp: u8, length: u16) -> Ticket {
    Ticket {
        slice: SliceId(slice),
        dscp,
        length,
        ..Ticket::default()
    }
}

struct Probe {
    flow: usize,
    number: u64,
    length: u16,
    arrival: Nanos,
    assured: bool,
}

/// A source, and what became of its packets since the last [`Rig::forget`].
#[derive(Default)]
struct Flow {
    ticket: Ticket,
    rate: f64,
    /// Lengths vary at random between this and the ticket's.
    shortest: u16,
    /// One in this many packets is assured, and the others are in excess. Zero is no GBR.
    assured_every: u64,
    /// In nanoseconds from the start.
    next: f64,
    offered: u64,
    last_sent: u64,
    seen: Seen,
}

#[derive(Default)]
struct Seen {
    packets: u64,
    bytes: u64,
    marked: u64,
    longest_wait: Nanos,
    drops: Vec<DropReason>,
    assured_drops: u64,
}

#[derive(Default)]
struct Wire {
    now: Nanos,
    flows: Vec<Flow>,
    may_reorder: bool,
}

impl Sink<Probe> for Wire {
    fn send(&mut self, packet: Probe, mark_ce: bool) {
        let flow = &mut self.flows[packet.flow];
        assert!(packet.number > flow.last_sent || self.may_reorder);
        flow.last_sent = packet.number;
        flow.seen.packets += 1;
        flow.seen.bytes += u64::from(packet.length);
        flow.seen.marked += u64::from(mark_ce);
        flow.seen.longest_wait = flow.seen.longest_wait.max(self.now - packet.arrival);
    }

    fn discard(&mut self, packet: Probe, reason: DropReason) {
        let seen = &mut self.flows[packet.flow].seen;
        seen.drops.push(reason);
        seen.assured_drops += u64::from(packet.assured);
    }
}

struct Rig {
    planner: Planner,
    scheduler: Scheduler<Probe>,
    speed: Speed,
    capacity: usize,
    wire: Wire,
    since: Nanos,
    arrivals: BinaryHeap<Reverse<(Nanos, usize)>>,
    random: fastrand::Rng,
}

impl Rig {
    fn new(speed: u64, capacity: usize, slices: Vec<Slice>) -> Self {
        let mut rig = Self {
            planner: Planner::new(PortId(0)),
            scheduler: Scheduler::new(capacity),
            speed: Speed {
                rate: BitRate(speed),
                of_link: false,
            },
            capacity,
            wire: Wire {
                now: START,
                ..Wire::default()
            },
            since: START,
            arrivals: BinaryHeap::new(),
            random: fastrand::Rng::with_seed(1),
        };
        rig.replan(Some(slices));
        rig
    }

    fn replan(&mut self, slices: Option<Vec<Slice>>) {
        let port = PortId(0);
        let slices = slices.map(|slices| PortSlices { port, slices });
        (slices.iter()).for_each(|slices| Planner::check(slices).unwrap());
        let plan = (self.planner).plan(slices.as_ref(), self.speed, self.capacity);
        self.scheduler.adopt(Time(self.wire.now), plan);
    }

    /// Adds a source that sends only by [`Self::offer`].
    fn silent_flow(&mut self, ticket: Ticket) -> usize {
        self.wire.flows.push(Flow {
            ticket,
            shortest: ticket.length,
            next: (self.wire.now - START) as f64,
            ..Flow::default()
        });
        self.wire.flows.len() - 1
    }

    fn flow(&mut self, ticket: Ticket, rate: u64) -> usize {
        let flow = self.silent_flow(ticket);
        self.wire.flows[flow].rate = rate as f64;
        self.arrivals.push(Reverse((self.wire.now, flow)));
        flow
    }

    fn make(&mut self, index: usize) -> (Probe, Ticket) {
        let flow = &mut self.wire.flows[index];
        flow.offered += 1;
        let ticket = Ticket {
            length: self.random.u16(flow.shortest..=flow.ticket.length),
            gbr: match flow.offered.checked_rem(flow.assured_every) {
                None => Gbr::No,
                Some(0) => Gbr::Assured,
                Some(_) => Gbr::Excess,
            },
            ..flow.ticket
        };
        let probe = Probe {
            flow: index,
            number: flow.offered,
            length: ticket.length,
            arrival: self.wire.now,
            assured: ticket.gbr == Gbr::Assured,
        };
        (probe, ticket)
    }

    fn offer(&mut self, index: usize) {
        let (probe, ticket) = self.make(index);
        (self.scheduler).enqueue(Time(self.wire.now), probe, ticket, &mut self.wire);
    }

    fn next_arrival(&self) -> Nanos {
        self.arrivals.peek().map_or(NEVER, |first| first.0.0)
    }

    fn arrive(&mut self) -> (Probe, Ticket) {
        let Reverse((_, index)) = self.arrivals.pop().unwrap();
        let (probe, ticket) = self.make(index);
        let flow = &mut self.wire.flows[index];
        flow.next += f64::from(ticket.length) * 8e9 / flow.rate;
        (self.arrivals).push(Reverse((START + flow.next as u64, index)));
        (probe, ticket)
    }

    fn poll(&mut self, room: usize) {
        (self.scheduler).dequeue(Time(self.wire.now), room, &mut self.wire);
    }

    /// Goes from event to event, as a replay does.
    fn run(&mut self, span: Nanos) {
        let end = self.wire.now + span;
        loop {
            let arrival = self.next_arrival();
            let deadline = self.scheduler.deadline().map_or(NEVER, |time| time.0);
            self.wire.now = arrival.min(deadline).clamp(self.wire.now, end);
            if self.wire.now == end {
                return;
            }
            if arrival < deadline {
                let mut burst = [self.arrive()].into_iter().collect();
                (self.scheduler).submit(Time(self.wire.now), &mut burst, 64, &mut self.wire);
            } else {
                self.poll(usize::MAX);
                let next = self.scheduler.deadline();
                assert!(next.is_none_or(|next| next.0 > self.wire.now));
            }
        }
    }

    /// Takes the arrivals of each `period` as one burst, as a busy worker does.
    fn run_in_bursts(&mut self, span: Nanos, period: Nanos) {
        let end = self.wire.now + span;
        while self.wire.now < end {
            self.wire.now += period;
            let mut burst = arrayvec::ArrayVec::new();
            loop {
                while !burst.is_full() && self.next_arrival() <= self.wire.now {
                    burst.push(self.arrive());
                }
                let now = Time(self.wire.now);
                (self.scheduler).submit(now, &mut burst, usize::MAX, &mut self.wire);
                if self.next_arrival() > self.wire.now {
                    break;
                }
            }
        }
    }

    /// Stops the sources, and runs until the queues are empty.
    fn finish(&mut self) {
        self.arrivals.clear();
        self.run(1000 * SECOND);
        assert_eq!(self.scheduler.oldest(None), None);
    }

    fn forget(&mut self) {
        self.since = self.wire.now;
        (self.wire.flows.iter_mut()).for_each(|flow| flow.seen = Seen::default());
    }

    /// Lets the queues settle for a second, then watches for `span`.
    fn watch(&mut self, span: Nanos) {
        self.run(SECOND);
        self.forget();
        self.run(span);
    }

    fn seen(&self, flow: usize) -> &Seen {
        &self.wire.flows[flow].seen
    }

    fn rate(&self, flow: usize) -> f64 {
        self.seen(flow).bytes as f64 * 8e9 / (self.wire.now - self.since) as f64
    }

    #[track_caller]
    fn assert_rate(&self, flow: usize, expected: u64) {
        let rate = self.rate(flow);
        let error = (rate / expected as f64 - 1.0).abs();
        assert!(error < 0.02, "{rate} bit/s, not {expected}");
    }
}
