//! The accounts that are stored together in one record.

use foldhash::{HashMap, HashSet};

use super::{AccountId, Rows, Totals};

/// An account outlives its owner until its page has been written twice. By the second write, the
/// deletion of the owner is either stored or undone.
const WRITES_TO_CLOSE: u8 = 2;

#[derive(Default)]
pub struct Account {
    /// What was counted before this node's term.
    pub inherited: Totals,
    /// What this node has counted in its term.
    pub own: Totals,
    /// The last reading of a context's counters.
    pub reading: Totals,
    /// Whether its owner has used it since the last checkpoint.
    pub is_used: bool,
    /// How often its page has been written since a checkpoint found the owner gone.
    closing: Option<u8>,
}

impl Account {
    pub fn total(&self) -> Totals {
        self.inherited + self.own
    }

    /// What a context's counters have counted since the last reading. They start from zero again
    /// when the context is installed anew.
    pub fn since_reading(&self, counters: Totals) -> Totals {
        match (self.reading - counters).is_zero() {
            true => counters - self.reading,
            false => counters,
        }
    }
}

#[derive(Default)]
pub struct Page {
    pub accounts: HashMap<AccountId, Box<Account>>,
    /// Whether the store may lack something of it.
    pub is_dirty: bool,
}

impl Page {
    pub fn rows(&self) -> Rows {
        let mut all = Vec::from_iter(&self.accounts);
        all.sort_unstable_by_key(|(id, _)| **id);
        Rows(all.iter().map(|(id, own)| (**id, own.total())).collect())
    }

    /// Starts to close the accounts whose owners are gone.
    pub fn review(&mut self, exists: impl Fn(AccountId) -> bool) {
        for (&id, account) in &mut self.accounts {
            let is_gone = !std::mem::take(&mut account.is_used) && !exists(id);
            account.closing = is_gone.then(|| account.closing.unwrap_or(0));
            self.is_dirty |= is_gone;
        }
    }

    /// What the store is to hold.
    pub fn write(&mut self) -> Rows {
        self.is_dirty = false;
        self.accounts.retain(|_, account| {
            account.closing = account.closing.map(|writes| writes + 1);
            account.closing < Some(WRITES_TO_CLOSE)
        });
        self.rows()
    }

    /// Notes that a write has failed, so that the owners may be back.
    pub fn write_failed(&mut self) {
        self.is_dirty = true;
        (self.accounts.values_mut()).for_each(|account| account.closing = None);
    }

    /// Takes over what earlier terms have counted. Doing so twice changes nothing.
    pub fn inherit(&mut self, id: AccountId, totals: Totals) {
        let account = self.accounts.entry(id).or_default();
        self.is_dirty |= !(totals - account.inherited).is_zero();
        account.inherited = account.inherited.max(totals);
    }

    /// Follows what the active node has stored.
    pub fn follow(&mut self, rows: &Rows) {
        let kept: HashSet<_> = rows.0.iter().map(|(id, _)| *id).collect();
        (self.accounts).retain(|id, account| kept.contains(id) || !account.reading.is_zero());
        let is_dirty = self.is_dirty;
        rows.0
            .iter()
            .for_each(|&(id, totals)| self.inherit(id, totals));
        self.is_dirty = is_dirty;
    }
}
