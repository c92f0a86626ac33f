//! The rings between workers. What a burst has for another worker goes to it in one batch.

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, TraceStep};
use rtrb::{Consumer, Producer};

use super::context::Context;
use super::transmit::{Frame, Receipts};
use crate::job::{PacketMeta, Receipt};
use crate::{BURST, Packet};

/// What one worker sends another. A message fills one cache line.
#[repr(align(64))]
pub enum Message<P> {
    /// A packet for the owner of its session, with what parsing found.
    Parsed(P, PacketMeta, u8),
    /// A finished frame for the owner of its port's queues.
    Frame(Frame<P>),
    /// The receipt of such a frame on its way back, and whether the frame was sent.
    Receipt(Receipt, bool),
}

pub struct Handoff<P> {
    incoming: Vec<Consumer<Message<P>>>,
    /// By worker. There is none for this one.
    peers: Box<[Option<Peer<P>>]>,
    /// A bit for each worker for which something is staged.
    staged: u64,
}

struct Peer<P> {
    ring: Producer<Message<P>>,
    frames: ArrayVec<Frame<P>, BURST>,
}

impl<P: Packet> Handoff<P> {
    pub fn new(
        incoming: Vec<Consumer<Message<P>>>,
        outgoing: Vec<Option<Producer<Message<P>>>>,
    ) -> Self {
        let peer = |ring| Peer {
            ring,
            frames: ArrayVec::new(),
        };
        Self {
            incoming,
            peers: outgoing.into_iter().map(|ring| ring.map(peer)).collect(),
            staged: 0,
        }
    }

    #[inline]
    pub(super) fn has_mail(&self) -> bool {
        self.incoming.iter().any(|ring| !ring.is_empty())
    }

    pub(super) fn senders(&self) -> usize {
        self.incoming.len()
    }

    /// Takes up to a burst of what one of the other workers has sent.
    #[inline]
    pub(super) fn take(&mut self, sender: usize) -> impl Iterator<Item = Message<P>> {
        let ring = &mut self.incoming[sender];
        ring.read_chunk(ring.slots().min(BURST))
            .into_iter()
            .flatten()
    }

    /// Puts the first of `count` messages in a worker's ring, and returns how many had room.
    #[inline]
    fn write(
        &mut self,
        worker: usize,
        count: usize,
        messages: impl Iterator<Item = Message<P>>,
    ) -> usize {
        let Some(Some(Peer { ring, .. })) = self.peers.get_mut(worker) else {
            return 0;
        };
        // Asking for all first spares reading the other worker's position while the ring has room.
        let count = match ring.write_chunk_uninit(count) {
            Ok(chunk) => return chunk.fill_from_iter(messages),
            Err(rtrb::chunks::ChunkError::TooFewSlots(room)) => room,
        };
        (ring.write_chunk_uninit(count)).map_or(0, |chunk| chunk.fill_from_iter(messages))
    }

    /// Hands `count` parsed packets to the owner of their sessions.
    #[inline]
    pub(super) fn send_parsed(
        &mut self,
        cx: &Context<'_>,
        worker: u8,
        count: usize,
        mut packets: impl Iterator<Item = (P, PacketMeta, u8)>,
    ) {
        let messages = packets
            .by_ref()
            .map(|(packet, meta, parsed)| Message::Parsed(packet, meta, parsed));
        cx.counts
            .handed_off
            .add(self.write(worker.into(), count, messages) as u64);
        packets.for_each(|(packet, ..)| cx.discard(packet, DropReason::HandoffFull));
    }

    /// Stages a frame for the owner of its port.
    pub(super) fn send_frame(
        &mut self,
        cx: &Context<'_>,
        receipts: &mut Receipts,
        frame: Frame<P>,
    ) {
        let worker = cx.view.tables.links.port(frame.port).owner;
        if self.peers[worker]
            .as_ref()
            .is_some_and(|peer| peer.frames.is_full())
        {
            self.flush_frames(cx, receipts, worker);
        }
        cx.trace(&frame.packet, TraceStep::HandedOff(worker as u8));
        if let Some(peer) = &mut self.peers[worker] {
            peer.frames.push(frame);
            self.staged |= 1 << worker;
        }
    }

    fn flush_frames(&mut self, cx: &Context<'_>, receipts: &mut Receipts, worker: usize) {
        let Some(peer) = &mut self.peers[worker] else {
            return;
        };
        let mut frames = peer.frames.take().into_iter();
        let sent = self.write(worker, frames.len(), frames.by_ref().map(Message::Frame));
        cx.counts.handed_off.add(sent as u64);
        frames.for_each(|frame| {
            receipts.lose(cx, frame.packet, frame.receipt, DropReason::HandoffFull)
        });
    }

    /// Sends what is staged, and the receipts that are due to other workers.
    #[inline]
    pub(super) fn flush(&mut self, cx: &Context<'_>, receipts: &mut Receipts) {
        for worker in super::mask::positions(std::mem::take(&mut self.staged)) {
            self.flush_frames(cx, receipts, worker);
        }
        receipts.send_back(|worker, due| {
            let messages = due
                .iter()
                .map(|&(receipt, is_sent)| Message::Receipt(receipt, is_sent));
            self.write(worker, due.len(), messages)
        });
    }

    /// Drops the packets that other workers have sent, and says how many there were.
    pub(super) fn clear(&mut self) -> usize {
        let waiting = self
            .incoming
            .iter_mut()
            .flat_map(|ring| std::iter::from_fn(|| ring.pop().ok()));
        waiting
            .filter(|message| !matches!(message, Message::Receipt(..)))
            .count()
    }
}
