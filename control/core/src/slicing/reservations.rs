//! What GBR bearers have reserved of each slice on each port.
//!
//! Changes apply at once and are journaled, until they are committed or rolled back.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use pipeline_spec::{PortId, SessionId, SliceId};

use super::{Guarantee, Policy};

/// A guarantee, and the slice that it is booked in.
pub(super) type Booking = (Guarantee, SliceId);

/// A booking that may be pre-empted. They sort in the order in which they give way: the lowest
/// priority first, and among those the newest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Vulnerable {
    pub level: Reverse<u8>,
    pub bearer: Reverse<u64>,
    pub session: SessionId,
    /// Its place among the session's bookings.
    position: usize,
    pub rate: u64,
}

#[derive(Default)]
pub(super) struct Account {
    pub total: u128,
    pub vulnerable: BTreeSet<Vulnerable>,
}

#[derive(Default)]
pub struct Reservations {
    pub(super) sessions: HashMap<SessionId, Vec<Booking>>,
    pub(super) accounts: BTreeMap<(PortId, SliceId), Account>,
    pub(super) open: Uncommitted,
}

/// One transaction's part in the reservations.
#[derive(Default)]
pub struct Uncommitted {
    /// The bookings that take more than before, and have yet to be admitted.
    pub(super) pending: Vec<(SessionId, Booking)>,
    undo: Vec<(SessionId, Vec<Booking>)>,
}

impl Reservations {
    /// Replaces a session's guarantees. [`admit`](Self::admit) then says whether they fit.
    /// Returns whether the session has given up a booking.
    pub fn book(
        &mut self,
        policy: &Policy,
        session: SessionId,
        guarantees: Vec<Guarantee>,
    ) -> bool {
        let old = self.sessions.get(&session).map_or(&[][..], Vec::as_slice);
        if old.is_empty() && guarantees.is_empty() {
            return false;
        }
        let new = policy.bookings(guarantees);
        for booking in &new {
            let held = |all: &[Booking]| -> u128 {
                let place = |(own, slice): &Booking| (own.bearer, own.port, *slice);
                let same = all.iter().filter(|other| place(other) == place(booking));
                same.map(|(own, _)| u128::from(own.rate)).sum()
            };
            if held(&new) > held(old) {
                self.open.pending.push((session, booking.clone()));
            }
        }
        let has_given_up = old.iter().any(|booking| !new.contains(booking));
        self.set(session, new);
        has_given_up
    }

    pub fn has(&self, session: SessionId) -> bool {
        self.sessions.contains_key(&session)
    }

    /// Moves bookings to the slices that a new policy puts them in.
    pub fn rebook(&mut self, policy: &Policy) {
        let is_stale = |(own, slice): &Booking| policy.slice_of(own) != *slice;
        let stale: Vec<_> = (self.sessions.iter())
            .filter(|(_, bookings)| bookings.iter().any(is_stale))
            .map(|(&session, bookings)| (session, bookings.clone()))
            .collect();
        for (session, bookings) in stale {
            let guarantees = bookings.into_iter().map(|(own, _)| own).collect();
            self.set(session, policy.bookings(guarantees));
        }
    }

    /// Frees what a bearer holds.
    pub(super) fn release(&mut self, session: SessionId, bearer: u64) {
        let mut left = self.sessions.get(&session).cloned().unwrap_or_default();
        left.retain(|(own, _)| own.bearer != bearer && bearer != session.0);
        self.set(session, left);
    }

    fn set(&mut self, session: SessionId, bookings: Vec<Booking>) {
        let old = self.replace(session, bookings);
        self.open.undo.push((session, old));
    }

    fn replace(&mut self, session: SessionId, new: Vec<Booking>) -> Vec<Booking> {
        let old = self.sessions.remove(&session).unwrap_or_default();
        for (bookings, is_new) in [(&old, false), (&new, true)] {
            for (position, (own, slice)) in bookings.iter().enumerate() {
                let account = self.accounts.entry((own.port, *slice)).or_default();
                let entry = Vulnerable {
                    level: Reverse(own.arp.level),
                    bearer: Reverse(own.bearer),
                    session,
                    position,
                    rate: own.rate,
                };
                if is_new {
                    account.total += u128::from(own.rate);
                    account
                        .vulnerable
                        .extend(own.arp.vulnerable.then_some(entry));
                } else {
                    account.total -= u128::from(own.rate);
                    account.vulnerable.remove(&entry);
                }
            }
        }
        if !new.is_empty() {
            self.sessions.insert(session, new);
        }
        old
    }

    pub fn reserved(&self, port: PortId, slice: SliceId) -> u64 {
        let total = self.accounts.get(&(port, slice)).map_or(0, |own| own.total);
        total.try_into().unwrap_or(u64::MAX)
    }

    /// How many sessions have reservations.
    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    pub fn commit(&mut self) {
        self.open = Uncommitted::default();
    }

    /// Sets the open transaction aside, so that another can book and commit meanwhile.
    pub fn suspend(&mut self) -> Uncommitted {
        std::mem::take(&mut self.open)
    }

    pub fn resume(&mut self, open: Uncommitted) {
        self.open = open;
    }

    pub fn roll_back(&mut self) {
        self.open.pending = Vec::new();
        for (session, old) in std::mem::take(&mut self.open.undo).into_iter().rev() {
            self.replace(session, old);
        }
    }
}

impl Policy {
    fn bookings(&self, guarantees: Vec<Guarantee>) -> Vec<Booking> {
        let book = |own| (self.slice_of(&own), own);
        let booked = guarantees.into_iter().map(book);
        booked.map(|(slice, own)| (own, slice)).collect()
    }

    /// The slice that the context names, or else the one whose prefix selects the UE. Other
    /// selectors depend on each packet, so they reserve nothing.
    fn slice_of(&self, guarantee: &Guarantee) -> SliceId {
        let Some(budget) = self.budgets.get(&guarantee.port) else {
            return SliceId::NONE;
        };
        let selected = || {
            (guarantee.destinations.iter().flatten()).find_map(|&address| {
                let mut prefixes =
                    std::iter::successors(Some(address.into()), ipnet::IpNet::supernet);
                prefixes.find_map(|prefix| self.prefixes.get(&prefix).copied())
            })
        };
        let slice = guarantee.named.or_else(selected);
        (slice.filter(|slice| budget.slices.contains_key(slice))).unwrap_or(SliceId::NONE)
    }
}
