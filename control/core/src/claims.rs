//! TEIDs and prefixes that a client has stated, and that must not be assigned to anyone else.

use kedge_model::digest;

use crate::ShardedMap;

/// A digest of a TEID or of a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Claim(u64);

impl Claim {
    pub fn teid(teid: u32) -> Self {
        Self(teid.into())
    }

    /// `prefix` must be in canonical form.
    pub fn prefix(instance: Option<&str>, prefix: &str) -> Self {
        Self(digest((instance.unwrap_or("default"), prefix)))
    }
}

/// The values in use that the data plane may not know of.
#[derive(Default)]
pub struct Claims {
    /// How many contexts state each value.
    lasting: ShardedMap<Claim, u32>,
    /// Values that the data plane will have once the open transaction commits.
    pending: ShardedMap<Claim, ()>,
    released: u64,
    /// Makes every claim a lasting one. A node with a store needs this, since a stored context may
    /// be on another node or not in force. Set it before the first claim.
    pub keeps_pending: bool,
}

impl Claims {
    /// A claim that `is_pending` ends with the transaction, since the data plane then has it.
    pub fn add(&mut self, claim: Claim, is_pending: bool) {
        match is_pending && !self.keeps_pending {
            true => drop(self.pending.insert(claim, ())),
            false => match self.lasting.get_mut(&claim) {
                Some(count) => *count += 1,
                None => drop(self.lasting.insert(claim, 1)),
            },
        }
    }

    pub fn remove(&mut self, claim: Claim, is_pending: bool) {
        self.released += 1;
        match self.lasting.get_mut(&claim) {
            _ if is_pending && !self.keeps_pending => {}
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.lasting.remove(&claim)),
        }
    }

    pub fn is_claimed(&self, claim: Claim) -> bool {
        self.lasting.contains_key(&claim) || self.pending.contains_key(&claim)
    }

    pub fn clear_pending(&mut self) {
        self.pending.clear();
    }

    /// How many claims have been given up so far. A full pool stays full until this changes.
    pub fn released(&self) -> u64 {
        self.released
    }

    pub fn entries(&self) -> usize {
        self.lasting.len()
    }
}
