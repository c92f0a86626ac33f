//! The one account of usage, for FPC's contexts and PFCP's URRs alike.
//!
//! An account holds all that was ever forwarded for its owner, and only grows. It is stored apart
//! from its owner, so undoing a change never takes a byte out of it. A URR remembers how much of its
//! account it has seen, and whatever lies beyond that is still to be reported.

mod checkpoint;
mod page;
mod records;
mod totals;

use crate::store::{Class, Journal, Record as _, Slot, Write};
use pipeline_spec::Time;

pub use self::checkpoint::{Checkpoints, Step};
use self::page::{Account, Page};
pub use self::records::{Record, Term};
pub use self::totals::{AccountId, Rows, Totals};

/// One record for each account would take longer to write than a checkpoint may last.
const PAGES: usize = 256;
/// One step of a checkpoint writes about this many accounts.
const ACCOUNTS_PER_STEP: usize = 16_384;

/// Where the active node's term is stored. Format 1 has a context's usage in part 0 of this class.
const TERM_SLOT: Slot = Slot(Class::Usage, 0, 1);

fn slot_of(page: usize) -> Slot {
    Slot(Class::Usage, page as u64, 2)
}

fn page_in(slot: Slot) -> Option<usize> {
    Some(slot.1 as usize).filter(|&page| page < PAGES && slot_of(page) == slot)
}

fn page_of(id: AccountId) -> usize {
    id.owner as usize % PAGES
}

#[derive(Default)]
pub struct Accounts {
    /// Empty on a node without a store, which has nothing to keep accounts for.
    pages: Vec<Page>,
    /// The last term that has ended, of whichever node.
    predecessor: Term,
    term: Option<Term>,
    pub checkpoints: Checkpoints,
    /// The totals of the terms that have ended, until they are taken for the successor.
    handover: Vec<Vec<u8>>,
}

impl Accounts {
    pub fn start(&mut self, checkpoint: std::time::Duration) {
        self.pages.resize_with(PAGES, Page::default);
        self.checkpoints.interval = checkpoint;
    }

    /// Adds what `count` gives to an account. It opens one only if there `is_traffic`.
    fn update(
        &mut self,
        id: AccountId,
        is_traffic: bool,
        count: impl FnOnce(&mut Account) -> Totals,
    ) -> Option<Totals> {
        let page = self.pages.get_mut(page_of(id))?;
        let account = match is_traffic {
            true => page.accounts.entry(id).or_default(),
            false => page.accounts.get_mut(&id)?,
        };
        let counted = count(account);
        (account.own, account.is_used) = (account.own + counted, true);
        page.is_dirty |= !counted.is_zero();
        Some(account.total())
    }

    /// Adds traffic to a URR's account, and gives its total. `seen` is the total that the URR last
    /// got, which after a crash may be more than the last checkpoint has.
    pub fn add(&mut self, id: AccountId, seen: Totals, traffic: Totals) -> Totals {
        let total = self.update(id, !traffic.is_zero(), |account| {
            account.inherited = account.inherited + (seen - account.total());
            traffic
        });
        total.unwrap_or(seen + traffic)
    }

    /// Brings a context's account up to the present reading of its counters.
    pub fn observe(&mut self, id: AccountId, counters: Totals) {
        self.update(id, !counters.is_zero(), |account| {
            let counted = account.since_reading(counters);
            account.reading = counters;
            counted
        });
    }

    /// All that a context has counted, given the present reading of its counters.
    pub fn total(&self, id: AccountId, counters: Totals) -> Totals {
        let account = (self.pages.get(page_of(id))).and_then(|page| page.accounts.get(&id));
        account.map_or(counters, |own| own.total() + own.since_reading(counters))
    }

    /// Has the changed pages from `first` on stored, as far as one step goes. Gives the next page.
    pub fn write_pages(
        &mut self,
        journal: &mut Journal,
        first: usize,
        exists: impl Fn(AccountId) -> bool,
    ) -> Option<usize> {
        let mut accounts = 0;
        for (number, page) in self.pages.iter_mut().enumerate().skip(first) {
            if accounts >= ACCOUNTS_PER_STEP {
                return Some(number);
            }
            accounts += page.accounts.len();
            page.review(&exists);
            if page.is_dirty {
                journal.mark(slot_of(number));
            }
        }
        None
    }

    /// What a slot of [`Class::Usage`] is to hold.
    pub fn record(&mut self, slot: Slot) -> Option<Record> {
        if slot == TERM_SLOT {
            return self.term.map(Record::Term);
        }
        let rows = self.pages.get_mut(page_in(slot)?)?.write();
        (!rows.0.is_empty()).then_some(Record::UsagePage(rows))
    }

    /// Takes up a slot of [`Class::Usage`]. In its own term the node knows better than the store,
    /// and writes the slot again.
    pub fn adopt(&mut self, journal: &mut Journal, slot: Slot, record: Option<Record>) {
        let page = page_in(slot).and_then(|page| self.pages.get_mut(page));
        match (record, page) {
            (_, page) if self.term.is_some() => {
                page.into_iter().for_each(Page::write_failed);
                journal.mark(slot);
            }
            (Some(Record::Term(term)), _) => self.predecessor = term,
            (Some(Record::UsagePage(rows)), Some(page)) => page.follow(&rows),
            (None, Some(page)) => page.follow(&Rows::default()),
            (Some(Record::Usage(totals)), _) => {
                self.inherit(journal, AccountId::of_context(slot.1), totals);
                journal.mark(slot);
            }
            _ => {}
        }
    }

    /// Takes over totals that were counted before this node's term, and has them stored.
    fn inherit(&mut self, journal: &mut Journal, id: AccountId, totals: Totals) {
        if let Some(page) = self.pages.get_mut(page_of(id)) {
            page.inherit(id, totals);
            journal.mark(slot_of(page_of(id)));
        }
    }

    /// Whether this node keeps the accounts now, as the active node of its DPN does.
    pub fn is_in_term(&self) -> bool {
        self.term.is_some()
    }

    /// Whether these records show that another node has taken over since this one did.
    pub fn is_superseded_by(&self, writes: &[Write]) -> bool {
        let Some(own) = self.term else { return false };
        let stored = writes.iter().find(|(slot, _)| *slot == TERM_SLOT);
        let stored =
            stored.and_then(|(_, bytes)| Record::decode(Class::Usage, bytes.as_ref()?).ok());
        matches!(stored, Some(Record::Term(term)) if term != own && term != self.predecessor)
    }

    /// From now on this node keeps the accounts. Those without an owner go at once, since a new
    /// owner may get the same number. Only a node that `has_peers` stores its term.
    pub fn begin_term(
        &mut self,
        journal: &mut Journal,
        (now, has_peers): (Time, bool),
        exists: impl Fn(AccountId) -> bool,
    ) {
        let number = self.predecessor.number + 1;
        self.term = Some(Term { number, began: now });
        if has_peers {
            journal.mark(TERM_SLOT);
        }
        for (number, page) in self.pages.iter_mut().enumerate() {
            if page.accounts.extract_if(|&id, _| !exists(id)).count() > 0 {
                journal.mark(slot_of(number));
            }
        }
    }

    /// Keeps the final totals for the successor. Read every counter before.
    pub fn end_term(&mut self) {
        let Some(ended) = self.term.take() else {
            return;
        };
        let follows = std::mem::replace(&mut self.predecessor, ended).number;
        for page in (self.pages.iter_mut()).filter(|page| !page.accounts.is_empty()) {
            let rows = page.rows();
            (self.handover).push(Record::Handover { follows, rows }.encode().to_vec());
            for account in page.accounts.values_mut() {
                (account.inherited, account.own) = (account.total(), Totals::default());
            }
            page.is_dirty = true;
        }
    }

    /// What the DPN's next active node must [receive](Self::receive_handover), in parts. A part
    /// may be delivered more than once, and in any order.
    pub fn take_handover(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.handover)
    }

    /// Takes over what a replaced node has counted, and has it stored.
    pub fn receive_handover(&mut self, journal: &mut Journal, part: &[u8]) {
        // Totals that include some of this node's own counts would have those billed twice.
        if let Ok(Record::Handover { follows, rows }) = Record::decode(Class::Usage, part)
            && self.term.is_none_or(|own| follows < own.number)
        {
            (rows.0.into_iter()).for_each(|(id, totals)| self.inherit(journal, id, totals));
        }
    }
}
