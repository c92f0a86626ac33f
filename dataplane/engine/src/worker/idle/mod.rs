//! Holding packets while a UE is idle, and releasing them in order ahead of newer ones.

mod lists;

use std::time::Duration;

use pipeline_spec::{DropReason, Time, TraceStep, Wait};

use self::lists::{List, Lists};
use super::context::Context;
use super::counting;
use super::host::HostQueue;
use super::vector::Slot;
use crate::Packet;
use crate::job::{HostNotice, Job, Verdict};
use crate::tables::directory::SessionRef;

/// The least time between two searches for expired packets.
const SWEEP: Duration = Duration::from_millis(50);

pub(super) struct IdleBuffer<P> {
    lists: Lists<P>,
    /// When to look for packets that have waited too long.
    next_sweep: Time,
}

/// A list whose packets are on their way out.
pub(super) struct Released {
    list: List,
    is_discarded: bool,
}

impl<P: Packet> IdleBuffer<P> {
    pub fn new(capacity: usize) -> Self {
        Self {
            lists: Lists::new(capacity),
            next_sweep: Time(u64::MAX),
        }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        (!self.lists.is_empty()).then_some(self.next_sweep)
    }

    /// The list of the entry at `position`, if that has the given number.
    fn list_of(&self, position: u32, number: u32) -> Option<List> {
        self.lists.get(number).filter(|list| list.entry == position)
    }

    /// Holds the packet in `slot`. Gives it back if its session has woken, or gone, in this very moment.
    pub fn hold(
        &mut self,
        cx: &Context<'_>,
        host: &mut HostQueue<P>,
        slot: &Slot<'_>,
        job: Job<P>,
        page: bool,
    ) -> Option<Job<P>> {
        let Some(entry) = cx
            .view
            .entry(slot.position)
            .filter(|entry| entry.record.idle_period != 0)
        else {
            return Some(job);
        };
        let (mut status, period) = (entry.state.status(), entry.record.idle_period);
        if page
            && status.paged() != period
            && host.notify(HostNotice::DownlinkData(entry.record.session, slot.rule.id))
        {
            status = status.with_paged(period);
        }
        let limits = cx.view.tables.settings.buffering;
        let own = status
            .list()
            .filter(|&number| self.list_of(entry.position, number).is_some());
        let number = match own {
            None if limits.packets_per_session > 0 => self.lists.open(entry.position, period),
            own => own,
        };
        entry.state.set_status(status.with_list(number));
        let has_room = |&number: &u32| {
            (self.lists.get(number)).is_some_and(|list| list.length < limits.packets_per_session)
        };
        let (traced, due) = (
            cx.trace_number(&job.packet),
            job.meta.held_since + limits.time,
        );
        if number
            .filter(has_room)
            .is_some_and(|number| self.lists.push(number, job))
        {
            self.next_sweep = self.next_sweep.min(due);
            (cx.view.tables.tracer).note_number(traced, TraceStep::Waiting(Wait::IdleUe));
        } else {
            cx.count_drop(traced, DropReason::BufferFull);
            counting::count(&cx.view, slot, false);
        }
        None
    }

    /// Stops a new packet of an entry whose held packets are yet to be released.
    pub fn let_held_go_first(&self, entry: SessionRef<'_>) -> Result<(), Verdict> {
        let Some(number) = entry.state.status().list() else {
            return Ok(());
        };
        match self.list_of(entry.position, number) {
            Some(list) if list.idle_period != entry.record.idle_period => {
                return Err(Verdict::Release(number));
            }
            Some(_) => {}
            // The session has moved here from another worker.
            None => entry.state.set_status(entry.state.status().with_list(None)),
        }
        Ok(())
    }

    /// Closes a list, unless the rules that filled it still hold.
    pub fn release(&mut self, cx: &Context<'_>, number: u32) -> Option<Released> {
        let held = self.lists.get(number)?;
        let entry = cx.view.entry(held.entry);
        if entry.is_some_and(|entry| entry.record.idle_period == held.idle_period) {
            return None;
        }
        self.expire_list(cx, number);
        Some(Released {
            list: self.close(cx, number, false)?,
            is_discarded: entry.is_some_and(|entry| entry.record.rule_set.drops_held),
        })
    }

    /// The next packet of a released list, for whatever rule now takes it.
    pub fn next(&mut self, cx: &Context<'_>, released: &mut Released) -> Option<Job<P>> {
        loop {
            match self.lists.pop(&mut released.list)? {
                job if released.is_discarded => discard(cx, job, DropReason::BufferDiscarded),
                job => return Some(job),
            }
        }
    }

    pub fn expire(&mut self, cx: &Context<'_>) {
        if self.next_sweep > cx.now {
            return;
        }
        self.next_sweep = Time(u64::MAX);
        for number in 0..self.lists.capacity() {
            match self.expire_list(cx, number) {
                Some(due) => self.next_sweep = self.next_sweep.min(due.max(cx.now + SWEEP)),
                // The UE was not reached in time, so its next packet pages it again.
                None => _ = self.close(cx, number, true),
            }
        }
    }

    /// Drops what has waited too long, and says when the next packet will have.
    fn expire_list(&mut self, cx: &Context<'_>, number: u32) -> Option<Time> {
        loop {
            let due = self.lists.oldest(number)? + cx.view.tables.settings.buffering.time;
            if due > cx.now {
                return Some(due);
            }
            discard(
                cx,
                self.lists.take_oldest(number)?,
                DropReason::BufferTimeout,
            );
        }
    }

    fn close(&mut self, cx: &Context<'_>, number: u32, pages_again: bool) -> Option<List> {
        let list = self.lists.close(number)?;
        if let Some(entry) = cx.view.entry(list.entry)
            && usize::from(entry.record.rule_set.owner) == cx.worker
            && let status = entry.state.status()
            && status.list() == Some(number)
        {
            let paged = if pages_again { 0 } else { status.paged() };
            entry
                .state
                .set_status(status.with_list(None).with_paged(paged));
        }
        Some(list)
    }

    /// Drops and counts every packet.
    pub fn clear(&mut self, cx: &Context<'_>) {
        for number in 0..self.lists.capacity() {
            while let Some(job) = self.lists.take_oldest(number) {
                discard(cx, job, DropReason::Shutdown);
            }
        }
    }
}

fn discard<P: Packet>(cx: &Context<'_>, job: Job<P>, reason: DropReason) {
    cx.discard(job.packet, reason);
    job.meta
        .receipt
        .inspect(|&receipt| counting::redeem(cx, receipt, false));
}
