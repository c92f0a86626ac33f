//! Whether GBR bearers fit their slice, their shared group and the link, and who gives way.

use std::cmp::Reverse;

use kedge_model::{Error, Result};
use pipeline_spec::{Node, PortId, SessionId, SliceId};

use super::budget::Budget;
use super::reservations::{Account, Booking, Vulnerable};
use super::{Policy, ROOT, Reservations, in_slice};

/// One of the three limits on a booking.
#[derive(Clone, Copy)]
enum Bound {
    Slice(SliceId),
    /// The limit of the shared group that this slice is in.
    Pool(SliceId),
    Link,
}

impl Bound {
    fn all(slice: SliceId) -> [Self; 3] {
        [Self::Slice(slice), Self::Pool(slice), Self::Link]
    }

    fn limit(self, budget: &Budget) -> Option<u64> {
        match self {
            Self::Slice(slice) => budget.slices.get(&slice)?.limit,
            Self::Pool(slice) => budget.pools[budget.slices.get(&slice)?.pool],
            Self::Link => budget.link,
        }
    }
}

/// A bearer that has lost its reservation. The front end must release it.
pub struct Preempted {
    pub bearer: u64,
    pub by: u64,
}

/// One bound on one port, with all that it takes to check it.
#[derive(Clone, Copy)]
struct PortBound<'a> {
    node: &'a Node,
    policy: &'a Policy,
    port: PortId,
    budget: &'a Budget,
    bound: Bound,
}

impl PortBound<'_> {
    fn accounts<'l>(
        &self,
        reservations: &'l Reservations,
    ) -> impl Iterator<Item = (SliceId, &'l Account)> {
        let pool = |slice| self.budget.slices.get(&slice).map(|own| own.pool);
        let (first, last) = match self.bound {
            Bound::Slice(slice) => (slice, slice),
            _ => (SliceId::NONE, SliceId(u16::MAX)),
        };
        let accounts = reservations
            .accounts
            .range((self.port, first)..=(self.port, last));
        (accounts.map(|(&(_, slice), account)| (slice, account))).filter(
            move |&(slice, _)| !matches!(self.bound, Bound::Pool(own) if pool(own) != pool(slice)),
        )
    }

    /// By how much the bookings exceed the limit, and the refusal that says so.
    fn excess(&self, reservations: &Reservations) -> Option<(u128, Error)> {
        let limit = self.bound.limit(self.budget)?;
        let total: u128 = self.accounts(reservations).map(|(_, own)| own.total).sum();
        let short = total.checked_sub(limit.into()).filter(|&short| short > 0)?;
        let holder = match self.bound {
            Bound::Slice(slice) => self.policy.ids.describe(slice),
            Bound::Pool(slice) => format!("the group of {}", self.policy.ids.describe(slice)),
            Bound::Link => "the link".into(),
        };
        let port = &self.node.ports[usize::from(self.port.0)].name;
        let cause = format!(
            "GBR bearers would need {total} bit/s, but {holder} has {limit} bit/s for them on \
             port {port}: it is {short} bit/s short"
        );
        Some((short, Error::full(cause)))
    }

    /// The fewest of the least important bearers that free `short` for `booking`, if any do.
    fn victims(
        &self,
        reservations: &Reservations,
        (session, (own, slice)): &(SessionId, Booking),
        short: u128,
        may_preempt: &impl Fn(u64, u64) -> bool,
    ) -> Option<Vec<Vulnerable>> {
        let preference = |slice| {
            self.budget
                .slices
                .get(&slice)
                .map_or(0, |own| own.preference)
        };
        let rank = (preference(*slice), Reverse(own.arp.level));
        let mut candidates = Vec::new();
        for (slice, account) in self.accounts(reservations) {
            let mut freed = 0;
            let ranked = (account.vulnerable.iter())
                .map(|&other| (preference(slice), other))
                .take_while(|&(preference, other)| (preference, other.level) < rank)
                .filter(|(_, other)| ![own.bearer, session.0].contains(&other.bearer.0))
                .filter(|(_, other)| may_preempt(own.bearer, other.bearer.0));
            candidates.extend(ranked.take_while(|(_, other)| {
                let needed = freed < short;
                freed += u128::from(other.rate);
                needed
            }));
        }
        candidates.sort();
        let (mut chosen, mut freed) = (Vec::new(), 0);
        for (_, other) in candidates {
            if freed < short {
                freed += u128::from(other.rate);
                chosen.push(other);
            }
        }
        // A large one that came late may make smaller ones needless.
        let mut spare = freed.checked_sub(short)?;
        chosen.reverse();
        chosen.retain(|other| {
            let left = spare.checked_sub(other.rate.into());
            spare = left.unwrap_or(spare);
            left.is_none()
        });
        Some(chosen)
    }
}

fn places<'a>(
    node: &'a Node,
    policy: &'a Policy,
    port: PortId,
    slice: SliceId,
) -> impl Iterator<Item = PortBound<'a>> {
    // A port without slices has no queues, so there is nothing to reserve.
    policy
        .budgets
        .get(&port)
        .into_iter()
        .flat_map(move |budget| {
            Bound::all(slice).map(|bound| PortBound {
                node,
                policy,
                port,
                budget,
                bound,
            })
        })
}

impl Reservations {
    /// Admits what was booked since the last call, and gives the bearers that make room for it.
    /// `may_preempt` can bar one bearer from pre-empting another. A refusal names the bearer,
    /// and must be followed by [`roll_back`](Self::roll_back).
    pub fn admit(
        &mut self,
        node: &Node,
        policy: &Policy,
        may_preempt: impl Fn(u64, u64) -> bool,
    ) -> Result<Vec<Preempted>, (u64, Error)> {
        let mut preempted = Vec::new();
        let mut pending = std::mem::take(&mut self.open.pending);
        // The last is the one to blame, unless it can pre-empt.
        pending.reverse();
        pending.sort_by_key(|(_, (own, _))| !own.arp.may_preempt);
        for entry @ (session, booking @ (own, slice)) in &pending {
            if !(self.sessions.get(session)).is_some_and(|held| held.contains(booking)) {
                continue;
            }
            for place in places(node, policy, own.port, *slice) {
                let Some((short, refusal)) = place.excess(self) else {
                    continue;
                };
                let victims = || place.victims(self, entry, short, &may_preempt);
                let victims = own.arp.may_preempt.then(victims).flatten();
                for victim in victims.ok_or((own.bearer, refusal))? {
                    self.release(victim.session, victim.bearer.0);
                    preempted.push(Preempted {
                        bearer: victim.bearer.0,
                        by: own.bearer,
                    });
                }
            }
        }
        Ok(preempted)
    }

    /// Refuses a new policy that has no room for the bearers [rebooked](Self::rebook) under it.
    pub fn check(&self, node: &Node, policy: &Policy) -> Result<()> {
        let mut in_use = self.accounts.iter().filter(|(_, own)| own.total > 0);
        in_use.try_for_each(|(&(port, slice), _)| {
            let mut places = places(node, policy, port, slice);
            let Some((_, refusal)) = places.find_map(|place| place.excess(self)) else {
                return Ok(());
            };
            Err(match policy.ids.label(slice) {
                Some((name, _)) => in_slice(name)(refusal).at(ROOT),
                None => refusal.at(ROOT),
            })
        })
    }
}
