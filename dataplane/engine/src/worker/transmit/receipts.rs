//! Keeping track of the frames that wait for a port, until their sessions have counted them.
//!
//! Only a session's owner writes its counters. So the owner of a port sends each receipt back to
//! the worker that gave it.

use pipeline_spec::DropReason;

use crate::Packet;
use crate::job::Receipt;
use crate::worker::context::Context;
use crate::worker::{counting, mask};

/// Sessions share this many counts of waiting frames. Sharing only makes one queue more than it must.
const BUCKETS: usize = 4096;

pub struct Receipts {
    /// How many of this worker's receipts are out, by a hash of the session's entry and in all.
    waiting: Box<[u32; BUCKETS]>,
    out: usize,
    /// The most that a worker may have out, which bounds what another has to send back to it.
    limit: usize,
    /// By worker: the receipts that are yet to go back, each with whether its frame was sent.
    due: Box<[Vec<(Receipt, bool)>]>,
    /// A bit for each worker to which any are due.
    owed: u64,
}

impl Receipts {
    pub fn new(worker: usize, workers: usize, limit: usize) -> Self {
        let room = |other| Vec::with_capacity(if other == worker { 0 } else { limit });
        Self {
            waiting: Box::new([0; BUCKETS]),
            out: 0,
            limit,
            due: (0..workers).map(room).collect(),
            owed: 0,
        }
    }

    /// Whether frames of the entry at `position` may be waiting, which later ones must not overtake.
    #[inline(always)]
    pub fn is_waiting(&self, position: u32) -> bool {
        self.waiting[position as usize % BUCKETS] != 0
    }

    /// Notes that a frame with this worker's receipt starts to wait. It must be settled later, also
    /// if this returns false, which means that too many wait.
    #[inline]
    pub fn open(&mut self, receipt: Option<Receipt>) -> bool {
        if let Some(receipt) = receipt {
            self.waiting[receipt.entry.line() as usize % BUCKETS] += 1;
            self.out += 1;
        }
        self.out <= self.limit
    }

    /// Has a frame's session count it, as sent or as dropped.
    #[inline]
    pub fn settle(&mut self, cx: &Context<'_>, receipt: Option<Receipt>, is_sent: bool) {
        let Some(receipt) = receipt else { return };
        let owner = receipt.entry.owner();
        if owner == cx.worker {
            self.waiting[receipt.entry.line() as usize % BUCKETS] -= 1;
            self.out -= 1;
            counting::redeem(cx, receipt, is_sent);
        } else {
            self.due[owner].push((receipt, is_sent));
            self.owed |= 1 << owner;
        }
    }

    #[inline]
    pub fn lose(
        &mut self,
        cx: &Context<'_>,
        packet: impl Packet,
        receipt: Option<Receipt>,
        reason: DropReason,
    ) {
        cx.discard(packet, reason);
        self.settle(cx, receipt, false);
    }

    #[inline(always)]
    pub fn has_due(&self) -> bool {
        self.owed != 0
    }

    /// Offers `send` the receipts that are due to each worker. It says how many it has taken.
    #[inline(always)]
    pub fn send_back(&mut self, mut send: impl FnMut(usize, &[(Receipt, bool)]) -> usize) {
        for worker in mask::positions(self.owed) {
            let due = &mut self.due[worker];
            due.drain(..send(worker, due));
            self.owed &= !(u64::from(due.is_empty()) << worker);
        }
    }
}
