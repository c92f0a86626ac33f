//! Holding packets while a UE is idle, and releasing them in order ahead of newer ones.

use std::time::Duration;

use pipeline_spec::{DropReason, RuleId, Time, TraceStep, Wait};

use super::Pass;
use crate::job::{Flags, HostNotice, Job, PacketMeta, Verdict};
use crate::tables::directory::SessionRef;
use crate::{Packet, Ports};

/// The least time between two searches for expired packets.
const SWEEP: Duration = Duration::from_millis(50);

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    pub(super) fn hold(
        &mut self,
        packet: P,
        meta: &mut PacketMeta,
        position: u32,
        page: Option<RuleId>,
    ) {
        meta.flags |= Flags::RELEASED;
        let Some(entry) = self
            .view
            .entry(position)
            .filter(|entry| entry.record.idle_period != 0)
        else {
            // The session has woken, or gone, in this very moment.
            return self.dispatch(packet, meta, meta.next);
        };
        let (mut status, period) = (entry.state.status(), entry.record.idle_period);
        if let Some(rule) = page.filter(|_| status.paged() != period)
            && self.tell_host(HostNotice::DownlinkData(entry.record.session, rule))
        {
            status = status.with_paged(period);
        }
        let traced = self.traced(&packet);
        let (holds, limits) = (&mut self.state.holds, self.view.tables.settings.buffering);
        let own = status
            .list()
            .filter(|&list| holds.list(list).is_some_and(|list| list.entry == position));
        let list = own.or_else(|| {
            (limits.packets_per_session > 0)
                .then(|| holds.open(position, period))
                .flatten()
        });
        entry.state.set_status(status.with_list(list));
        let has_room = |&list: &u32| {
            holds
                .list(list)
                .is_some_and(|list| list.length < limits.packets_per_session)
        };
        if list.filter(has_room).is_some_and(|list| {
            holds.push(
                list,
                Job {
                    packet,
                    meta: *meta,
                },
            )
        }) {
            holds.next_sweep = holds.next_sweep.min(meta.held_since + limits.time);
            (self.view.tables.tracer).note_number(traced, TraceStep::Waiting(Wait::IdleUe));
        } else {
            self.count_drop(traced, DropReason::BufferFull);
        }
    }

    #[cold]
    pub(super) fn let_held_go_first(
        &self,
        entry: SessionRef<'a>,
        list: u32,
    ) -> Result<(), Verdict> {
        match self
            .state
            .holds
            .list(list)
            .filter(|held| held.entry == entry.position)
        {
            Some(held) if held.idle_period != entry.record.idle_period => {
                return Err(Verdict::Release(list));
            }
            Some(_) => {}
            // The session has moved here from another worker.
            None => entry.state.set_status(entry.state.status().with_list(None)),
        }
        Ok(())
    }

    /// Releases the list unless the rules that filled it still hold.
    pub(super) fn resume(&mut self, list: u32) {
        let Some(held) = self.state.holds.list(list) else {
            return;
        };
        let is_unchanged = |entry: SessionRef<'_>| entry.record.idle_period == held.idle_period;
        if !self.view.entry(held.entry).is_some_and(is_unchanged) {
            self.release(list);
        }
    }

    /// Gives each packet to whatever rule now takes it.
    pub(super) fn release(&mut self, list: u32) {
        self.expire(list);
        let Some(mut held) = self.state.holds.close(list) else {
            return;
        };
        self.forget(held.entry, list, false);
        let entry = self.view.entry(held.entry);
        let is_dropped = entry.is_some_and(|entry| entry.record.rule_set.drops_held);
        while let Some(Job { packet, mut meta }) = self.state.holds.pop(&mut held) {
            let next = match is_dropped {
                true => DropReason::BufferDiscarded.into(),
                false => meta.next,
            };
            self.dispatch(packet, &mut meta, next);
        }
    }

    pub(super) fn expire_held(&mut self) {
        if self.state.holds.next_sweep > self.now {
            return;
        }
        let mut next_sweep = Time(u64::MAX);
        for list in 0..self.state.holds.capacity() {
            match self.expire(list) {
                Some(due) => next_sweep = next_sweep.min(due.max(self.now + SWEEP)),
                // The UE was not reached in time, so its next packet pages it again.
                None => self
                    .state
                    .holds
                    .close(list)
                    .into_iter()
                    .for_each(|held| self.forget(held.entry, list, true)),
            }
        }
        self.state.holds.next_sweep = next_sweep;
    }

    /// Drops what has waited too long, and says when the next packet will have.
    fn expire(&mut self, list: u32) -> Option<Time> {
        loop {
            let due = self.state.holds.oldest(list)? + self.view.tables.settings.buffering.time;
            if due > self.now {
                return Some(due);
            }
            let job = self.state.holds.take_oldest(list)?;
            self.count_drop(self.traced(&job.packet), DropReason::BufferTimeout);
        }
    }

    fn forget(&self, entry: u32, list: u32, page_again: bool) {
        let Some(entry) = self.view.entry(entry) else {
            return;
        };
        let status = entry.state.status();
        if status.list() == Some(list) && usize::from(entry.record.rule_set.owner) == self.state.id
        {
            entry
                .state
                .set_status(status.with_list(None).with_paged(if page_again {
                    0
                } else {
                    status.paged()
                }));
        }
    }
}
