//! Classifying a burst by rule tables, for interfaces and for policies alike.

use arrayvec::ArrayVec;
use pipeline_spec::TableId;

use super::mask::{self, Mask};
use super::vector::{Slot, Vector};
use crate::classifier::Fields;
use crate::flow::{Flow, Link};
use crate::tables::rule_table::Rule;
use crate::{BURST, Packet};

/// The packets that a rule has matched, in their order, each with that rule.
pub(super) type Matches<'a> = ArrayVec<(usize, &'a Rule), BURST>;

/// Finds each packet's first matching rule in the table that `table_of` names, for a run of packets
/// at a time. The packets' five-tuples have been read, and `read` gives the other fields to a table
/// that needs them. Returns the packets whose table has been removed.
#[inline(always)]
pub(super) fn find<'v, 'a, P: Packet>(
    vector: &'v Vector<'a, P>,
    mut mask: Mask,
    table_of: impl Fn(&Slot<'a>) -> Option<TableId>,
    read: impl Fn(usize) -> (Option<Link<'v>>, Option<Flow>),
    matches: &mut Matches<'a>,
) -> Mask {
    let mut orphans = 0;
    while let Some(first) = mask::positions(mask).next() {
        let id = table_of(&vector.slots[first]);
        let next = mask::positions(mask).find(|&at| table_of(&vector.slots[at]) != id);
        let run = mask & mask::first(next.unwrap_or(BURST));
        mask &= !run;
        let Some(table) = id.and_then(|id| vector.cx.view.rule_table(id)) else {
            orphans |= id.map_or(0, |_| run);
            continue;
        };
        let mut note = |at, number| matches.extend(table.rule(number).map(|rule| (at, rule)));
        if table.classifier.is_narrow() {
            (table.classifier).first_of_tuples(vector.flows.tuples(), run, note);
            continue;
        }
        let all: ArrayVec<_, BURST> = mask::positions(run).map(&read).collect();
        let fields: ArrayVec<_, BURST> =
            (all.iter().map(|(link, flow)| Fields::new(link, flow))).collect();
        let found = &mut [None; BURST][..fields.len()];
        table.classifier.first_of_each(&fields, found);
        mask::positions(run)
            .zip(found)
            .for_each(|(at, number)| note(at, *number));
    }
    orphans
}
