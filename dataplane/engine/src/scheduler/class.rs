//! One class: its two queues, and which of their packets leaves next.

use std::sync::Arc;
use std::time::Duration;

use pipeline_spec::{self as spec, ClassKey, DropProbability, Time};

use super::aqm::{CEILING, Codel, Random, Verdict};
use super::counts::{Cause, Counts};
use super::fifo::{Entry, Fifo, Nodes};
use super::shaper::Shaper;
use super::share::Weight;
use super::{FRAME, Gbr, MILLISECOND, NEVER, Nanos, Sink, Ticket};
use crate::meter::Bucket;

/// How long a packet above its GBR may wait for its turn with an assured one behind it.
const PATIENCE: Nanos = 10 * MILLISECOND;

/// The delay at which a queue without a stated buffer counts as full, for drop probabilities.
const FULL: Nanos = CEILING * 4 / 5;

/// This type fills one cache line.
#[repr(align(64))]
pub struct Class {
    pub plain: Fifo,
    pub packets: u32,
    pub bytes: u32,
    pub weight: Weight,
    pub counts: Arc<Counts>,
    pub codel: Codel,
    /// In bytes. Zero is active queue management.
    pub buffer: u32,
    /// How many of the bearers' packets are assured.
    pub assured: u32,
    pub has_bearers: bool,
    pub shaped: bool,
    bearers_turn: bool,
    drop_probability: Option<DropProbability>,
    pub more: Box<More>,
}

const _: () = assert!(size_of::<Class>() == 64);

/// What a class with no PIR, drop probability or GBR traffic never touches.
pub struct More {
    /// The packets of GBR bearers, assured or not, so that each bearer's keep their order.
    pub bearers: Fifo,
    pub shaper: Shaper,
    /// The state of `committed`.
    pub tokens: u64,
    pub key: ClassKey,
    committed: Option<Bucket>,
}

impl Class {
    pub fn new(class: &spec::Class, weight: Weight, counts: Arc<Counts>) -> Self {
        let metered = class.drop_probability.is_some() && class.cir.0 > 0;
        let depth = Some(Duration::from_nanos(CEILING));
        Self {
            plain: Fifo::default(),
            packets: 0,
            bytes: 0,
            weight,
            counts,
            codel: Codel::default(),
            buffer: (class.buffer).map_or(0, |bytes| bytes.clamp(1, u32::MAX.into()) as u32),
            assured: 0,
            has_bearers: false,
            shaped: class.pir.is_some(),
            bearers_turn: false,
            drop_probability: class.drop_probability,
            more: Box::new(More {
                bearers: Fifo::default(),
                shaper: Shaper::new(class.pir),
                tokens: 0,
                key: class.key,
                committed: metered.then(|| Bucket::new(class.cir, depth)),
            }),
        }
    }

    #[inline]
    pub fn set_depth(&mut self, packets: u32, bytes: u32) {
        (self.packets, self.bytes) = (packets, bytes);
        self.counts.depth.packets.set(packets.into());
        self.counts.depth.bytes.set(bytes.into());
    }

    /// Whether more is queued than a slow link needs to stay busy.
    #[inline]
    fn has_backlog(&self) -> bool {
        (self.bytes > 2 * FRAME) & (self.packets > 1)
    }

    /// Why the class's own settings refuse a packet that is not assured, if they do.
    #[inline]
    pub fn refusal<P>(
        &mut self,
        now: Time,
        ticket: &Ticket,
        nodes: &Nodes<P>,
        random: &mut Random,
    ) -> Option<Cause> {
        let after = u64::from(self.bytes) + u64::from(ticket.length);
        if self.buffer != 0 && after > self.buffer.into() && self.packets > 0 {
            return Some(Cause::Full);
        }
        if ticket.yellow.is_none() & self.drop_probability.is_none() {
            return None;
        }
        self.early_refusal(now, ticket, nodes, random)
    }

    #[inline(never)]
    fn early_refusal<P>(
        &mut self,
        now: Time,
        ticket: &Ticket,
        nodes: &Nodes<P>,
        random: &mut Random,
    ) -> Option<Cause> {
        let probability = ticket.yellow.or_else(|| {
            let within = self.more.committed.is_some_and(|bucket| {
                bucket.admit(&mut self.more.tokens, now.into(), ticket.length.into())
            });
            self.drop_probability.filter(|_| !within)
        })?;
        let (level, full) = match nodes.head(&self.plain) {
            _ if self.buffer != 0 => (self.bytes.into(), self.buffer.into()),
            Some(head) if self.has_backlog() => (now.0.saturating_sub(head.arrival), FULL),
            _ => return None,
        };
        (random.drops(probability, level, full)).then_some(Cause::AboveCir)
    }

    #[inline]
    pub fn push<P>(&mut self, nodes: &mut Nodes<P>, now: Time, packet: P, ticket: &Ticket) {
        let entry = Entry {
            arrival: now.0,
            length: ticket.length,
            assured: ticket.gbr == Gbr::Assured,
            ecn_capable: ticket.ecn_capable,
        };
        let fifo = if ticket.gbr == Gbr::No {
            &mut self.plain
        } else {
            self.has_bearers = true;
            self.assured += u32::from(entry.assured);
            &mut self.more.bearers
        };
        nodes.push(fifo, packet, entry);
        let bytes = self.bytes.wrapping_add(ticket.length.into());
        self.set_depth(self.packets + 1, bytes);
    }

    #[inline]
    fn left(&mut self, entry: &Entry) {
        let bytes = self.bytes.wrapping_sub(entry.length.into());
        self.set_depth(self.packets - 1, bytes);
    }

    #[inline]
    pub fn pop_plain<P>(&mut self, nodes: &mut Nodes<P>) -> Option<(P, Entry)> {
        let (packet, entry) = nodes.pop(&mut self.plain)?;
        self.left(&entry);
        Some((packet, entry))
    }

    pub fn pop_bearer<P>(&mut self, nodes: &mut Nodes<P>) -> Option<(P, Entry)> {
        let (packet, entry) = nodes.pop(&mut self.more.bearers)?;
        self.has_bearers = !self.more.bearers.is_empty();
        self.assured -= u32::from(entry.assured);
        self.left(&entry);
        Some((packet, entry))
    }

    /// Whether an assured packet is next among the bearers'.
    #[inline]
    pub fn is_urgent<P>(&self, nodes: &Nodes<P>) -> bool {
        self.assured > 0
            && nodes
                .head(&self.more.bearers)
                .is_some_and(|head| head.assured)
    }

    /// When the first of the bearers' packets must give way to an assured one behind it.
    #[inline]
    pub fn patience_ends<P>(&self, nodes: &Nodes<P>) -> Nanos {
        if self.assured == 0 {
            return NEVER;
        }
        let excess = nodes.head(&self.more.bearers).filter(|head| !head.assured);
        excess.map_or(NEVER, |head| head.arrival.saturating_add(PATIENCE))
    }

    /// Drops what has kept an assured packet waiting for too long.
    pub fn give_way<P>(&mut self, nodes: &mut Nodes<P>, now: Nanos, out: &mut impl Sink<P>) {
        while self.patience_ends(nodes) <= now
            && let Some((packet, _)) = self.pop_bearer(nodes)
        {
            out.discard(packet, self.counts.dropped(Cause::Delay));
        }
    }

    /// Sends packets while `turn` lasts, but at least one, and gives their bytes. The last packet
    /// is never dropped here, so a class that holds any has one to send.
    #[inline]
    pub fn send<P>(
        &mut self,
        nodes: &mut Nodes<P>,
        turn: &mut Quantum,
        out: &mut impl Sink<P>,
    ) -> u32 {
        if self.has_bearers {
            let urgent = self.is_urgent(nodes);
            self.bearers_turn ^= !urgent;
            if (urgent || self.bearers_turn || self.plain.is_empty())
                && let Some((packet, entry)) = self.pop_bearer(nodes)
            {
                out.send(packet, false);
                return turn.spend(&self.counts, &entry);
            }
        }
        let mut sent = 0;
        while let Some((packet, entry)) = nodes.pop(&mut self.plain) {
            self.packets -= 1;
            self.bytes = self.bytes.wrapping_sub(entry.length.into());
            let managed = (self.buffer == 0) & !entry.assured;
            let backlog = managed & self.has_backlog() & !self.plain.is_empty();
            let delay = turn.clock.saturating_sub(entry.arrival);
            match self.codel.judge(turn.clock, delay, backlog) {
                Verdict::Pass => out.send(packet, false),
                Verdict::Signal if entry.ecn_capable => {
                    self.counts.marked.add(1);
                    out.send(packet, true);
                }
                _ => {
                    out.discard(packet, self.counts.dropped(Cause::Delay));
                    continue;
                }
            }
            sent += turn.spend(&self.counts, &entry);
            if self.plain.is_empty() | turn.is_over() | self.shaped | self.has_bearers {
                break;
            }
        }
        self.set_depth(self.packets, self.bytes);
        sent
    }
}

/// What a slice may send in one turn.
pub struct Quantum {
    pub now: Nanos,
    /// The link's clock.
    pub clock: Nanos,
    /// What each frame costs the link beyond its length.
    pub overhead: u32,
    /// The turn ends with the frame that reaches this many bytes on the link.
    pub limit: u32,
    pub spent: u32,
    pub room: usize,
}

impl Quantum {
    #[inline]
    fn spend(&mut self, counts: &Counts, entry: &Entry) -> u32 {
        let bytes = entry.length.into();
        counts.sent(bytes, self.now.saturating_sub(entry.arrival));
        self.spent += bytes + self.overhead;
        self.room -= 1;
        bytes
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        (self.spent >= self.limit) | (self.room == 0)
    }
}
