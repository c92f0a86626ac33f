//! A rate that spans bearers has one value, though any of their contexts may state it. The latest
//! write wins, and is copied to the other contexts that state the rate. So the state alone says
//! what is enforced.

use kedge_model::{Error, Key, Result};
use pipeline_spec::SubscriberId;

use super::Edit;
use crate::compile::{SessionContexts, SharedMeter, SharedRates};
use crate::edit::derive::Work;
use crate::installed::{InstalledSession, SubscriberRate};
use crate::state::Link;

fn rate_of(rates: &[(SharedMeter, u64)], meter: SharedMeter) -> Option<u64> {
    let found = rates.iter().find(|(own, _)| *own == meter);
    found.map(|&(_, rate)| rate)
}

fn two_rates(meter: SharedMeter, a: u64, b: u64, context: &Key) -> Error {
    let name = meter.name();
    Error::invalid(format_args!(
        "the {name} is one rate, but is set to both {a} and {b}"
    ))
    .at(context.path())
}

/// Makes a session's contexts agree on each shared rate, and returns the rates that they state.
pub fn agree_on_rates(
    edit: &mut Edit,
    contexts: &mut SessionContexts,
    old: Option<&InstalledSession>,
) -> Result<SharedRates> {
    let before = |meter| old.and_then(|old| rate_of(&old.rates, meter));
    let mut stated = SharedRates::new();
    let (mut outvoted, mut conflict) = (Vec::new(), None);
    contexts.visit_shared_rates(|position, meter, &mut rate| {
        let Some((_, known)) = stated.iter_mut().find(|(own, _)| *own == meter) else {
            return stated.push((meter, rate));
        };
        match before(meter) {
            _ if rate == *known => {}
            Some(before) if before == rate => outvoted.push((meter, before)),
            Some(before) if before == *known => {
                outvoted.push((meter, before));
                *known = rate;
            }
            _ => conflict = Some((position, meter, *known, rate)),
        }
    });
    if let Some((position, meter, a, b)) = conflict {
        return Err(two_rates(meter, a, b, &contexts.members[position].key));
    }
    for (meter, from) in outvoted {
        restate(
            edit,
            contexts,
            meter,
            from,
            rate_of(&stated, meter).unwrap_or(from),
        );
    }
    Ok(stated)
}

fn restate(
    edit: &mut Edit,
    contexts: &mut SessionContexts,
    meter: SharedMeter,
    from: u64,
    to: u64,
) {
    let mut changed = Vec::new();
    contexts.visit_shared_rates(|position, own, rate| {
        if own == meter && *rate == from {
            *rate = to;
            changed.push(position);
        }
    });
    for member in changed
        .into_iter()
        .map(|position| &contexts.members[position])
    {
        edit.put(member.key.clone(), &member.context);
    }
}

/// Moves a session's part in its subscriber's rates from `old` to `new`, and returns all the
/// rates that apply to `new`.
pub fn share_rates(
    edit: &mut Edit,
    old: Option<&InstalledSession>,
    new: Option<(&SessionContexts, &SharedRates)>,
    work: &mut Work,
) -> Result<SharedRates> {
    let subscriber = new.map(|(contexts, _)| contexts.subscriber());
    if let Some(old) = old.filter(|old| Some(old.subscriber) != subscriber) {
        let rates = rates_without(edit, old.subscriber, &old.rates);
        set_rates(edit, old.subscriber, rates, work);
    }
    let (Some(subscriber), Some((contexts, stated))) = (subscriber, new) else {
        return Ok(SharedRates::new());
    };
    let before = old.filter(|old| old.subscriber == subscriber);
    let before = before.map_or(&[][..], |old| &old.rates);
    let mut rates = rates_without(edit, subscriber, before);
    let parent = contexts.parent();
    for &(meter, rate) in stated.iter().filter(|(meter, _)| meter.spans_sessions()) {
        let is_new = rate_of(before, meter) != Some(rate);
        let was_decided = is_new && !work.decided.insert((subscriber, meter));
        let Some(known) = rates.iter_mut().find(|known| known.meter == meter) else {
            rates.push(SubscriberRate {
                meter,
                rate,
                sessions: 1,
            });
            continue;
        };
        known.sessions += 1;
        let from = std::mem::replace(&mut known.rate, rate);
        if from != rate && was_decided {
            return Err(two_rates(meter, from, rate, &parent.key));
        }
        if from != rate {
            let others = edit.state.holders(&Link::Subscriber(subscriber));
            for other in Vec::from_iter(others.filter(|key| **key != parent.key).cloned()) {
                restate(
                    edit,
                    &mut SessionContexts::load(edit.state, &other)?,
                    meter,
                    from,
                    rate,
                );
            }
        }
    }
    let own = stated.iter().filter(|(meter, _)| !meter.spans_sessions());
    let all = own
        .copied()
        .chain(rates.iter().map(|known| (known.meter, known.rate)));
    let all = all.collect();
    set_rates(edit, subscriber, rates, work);
    work.sessions.remove(&parent.serial);
    Ok(all)
}

fn rates_without(
    edit: &Edit,
    subscriber: SubscriberId,
    stated: &[(SharedMeter, u64)],
) -> Vec<SubscriberRate> {
    let mut rates = edit
        .installed
        .subscribers
        .get(&subscriber)
        .cloned()
        .unwrap_or_default();
    rates.retain_mut(|known| {
        known.sessions -= u32::from(rate_of(stated, known.meter).is_some());
        known.sessions > 0
    });
    rates
}

/// Sets a subscriber's rates. If one differs, all of the subscriber's sessions are compiled again.
fn set_rates(
    edit: &mut Edit,
    subscriber: SubscriberId,
    mut rates: Vec<SubscriberRate>,
    work: &mut Work,
) {
    let before = edit
        .installed
        .subscribers
        .get(&subscriber)
        .map_or(&[][..], |rates| rates);
    if before == rates {
        return;
    }
    let is_kept = |old: &SubscriberRate| {
        rates
            .iter()
            .any(|new| (new.meter, new.rate) == (old.meter, old.rate))
    };
    if before.len() != rates.len() || !before.iter().all(is_kept) {
        work.sessions
            .extend(edit.state.index.holders(&Link::Subscriber(subscriber)));
    }
    rates.shrink_to_fit();
    edit.installed
        .subscribers
        .set(subscriber, Some(rates).filter(|rates| !rates.is_empty()));
}
