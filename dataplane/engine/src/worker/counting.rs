//! Sessions' counters. A packet is counted when the device takes it or when it is lost, so the
//! counters agree with the wire and never have to be taken back.
//!
//! Most packets leave within their burst, while their slots still point to the counters. One that
//! waits, in a queue or for its neighbour, carries a [`Receipt`] instead.

use std::num::NonZeroU16;

use super::context::Context;
use super::mask::{self, Mask};
use super::vector::{Slot, Vector};
use crate::job::Receipt;
use crate::tables::View;
use crate::tables::directory::{IndexValue, SessionRef};
use crate::tables::rule::{Rule, needs};
use crate::tables::state::HOME_COUNTER;

/// Counts the packets in `mask` as sent, and returns the bytes of their frames.
#[inline]
pub(super) fn count_sent<P>(vector: &mut Vector<'_, P>, mask: Mask) -> usize {
    let at_home = vector
        .needs
        .having(needs::HOME_COUNTER, mask & vector.in_session);
    let (slots, mut bytes) = (&mut vector.slots[..], 0);
    mask::for_each_slot(
        at_home,
        slots,
        #[inline(always)]
        |_, slot| {
            slot.state.count(HOME_COUNTER, true, slot.meta.ip.length());
            bytes += usize::from(slot.meta.ticket.length);
            Some(())
        },
    );
    for at in mask::positions(mask & !at_home) {
        if vector.in_session >> at & 1 != 0 {
            count(&vector.cx.view, &slots[at], true);
        }
        bytes += usize::from(slots[at].meta.ticket.length);
    }
    bytes
}

/// Counts a packet that a session's rule has taken.
#[inline(always)]
pub(super) fn count<'a>(view: &View<'a>, slot: &Slot<'a>, has_passed: bool) {
    add(
        view,
        slot.entry(),
        slot.rule,
        has_passed,
        slot.meta.ip.length(),
    );
}

#[inline(always)]
fn add<'a>(view: &View<'a>, entry: SessionRef<'a>, rule: &Rule, has_passed: bool, length: usize) {
    for &place in &rule.counters {
        (view.line(entry, place)).count(place.word.into(), has_passed, length);
    }
}

fn session_tag(entry: SessionRef<'_>) -> u32 {
    (entry.record.session.0 >> 32 ^ entry.record.session.0) as u32
}

/// The receipt for a packet that a session's rule has taken.
#[inline]
pub(super) fn receipt(cx: &Context<'_>, slot: &Slot<'_>) -> Receipt {
    Receipt {
        entry: IndexValue::new(cx.worker as u8, slot.position),
        session: session_tag(slot.entry()),
        rule: slot.rule.id,
        length: slot.meta.ip.length,
        rank: NonZeroU16::MIN.saturating_add(slot.rule.position),
    }
}

/// The entry that a receipt is for, unless that has been removed.
#[inline]
pub(super) fn entry_of<'a>(view: &View<'a>, receipt: Receipt) -> Option<SessionRef<'a>> {
    (view.entry(receipt.entry.line())).filter(|&entry| session_tag(entry) == receipt.session)
}

/// Counts a packet by the receipt that this worker gave it. After an update the packet counts for
/// the rule that has the same id now.
#[inline]
pub(super) fn redeem(cx: &Context<'_>, receipt: Receipt, has_passed: bool) {
    let is_own = |entry: &SessionRef<'_>| usize::from(entry.record.rule_set.owner) == cx.worker;
    let Some(entry) = entry_of(&cx.view, receipt).filter(is_own) else {
        return;
    };
    let rules = &entry.record.rule_set.rules;
    let in_place = rules
        .get(usize::from(receipt.rank.get() - 1))
        .filter(|rule| rule.id == receipt.rule);
    let moved = || {
        rules
            .iter()
            .find(|rule| rule.id == receipt.rule && !rule.counters.is_empty())
    };
    if let Some(rule) = in_place.or_else(moved) {
        add(&cx.view, entry, rule, has_passed, receipt.length.into());
    }
}
