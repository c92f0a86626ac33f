//! Two-rate three-colour policers (RFC 2698, colour-blind) for what one port receives.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use pipeline_spec::{
    self as spec, ClassKey, ClassStatistics, DropProbability, DropReason, PortId, PortSlices,
    SliceId, Time, Volume,
};

use super::Ticket;
use super::matching::ClassMap;
use crate::meter::{Bucket, Leases};
use crate::tally::{Tally, VolumeTally};

/// The inbound policers of one port. All workers share them.
pub struct Policers {
    port: PortId,
    /// By slice id, a position in `slices`. Those that the port does not list have that of
    /// traffic in no slice.
    positions: Box<[u16]>,
    rest: u16,
    slices: Vec<(SliceId, ClassMap, Vec<Policer>)>,
}

struct Policer {
    key: ClassKey,
    peak: Option<Bucket>,
    committed: Option<Bucket>,
    yellow: Option<DropProbability>,
    state: Arc<State>,
}

struct State {
    peak: Leases,
    committed: Leases,
    by_worker: Box<[CachePadded<Colours>]>,
}

#[derive(Default)]
struct Colours {
    passed: VolumeTally,
    yellow: Tally,
    red: Tally,
}

const UNPOLICED: u16 = u16::MAX;

impl Policer {
    fn new(policer: &spec::Policer, workers: usize, state: Option<Arc<State>>) -> Self {
        // Both buckets hold the same time, so the committed burst is in proportion.
        let rate = policer.pir.unwrap_or(policer.cir).0.max(1);
        let seconds = |bytes: u64| (bytes as f64 * 8.0 / rate as f64).min(3600.0);
        let depth = policer.burst.map(seconds).map(Duration::from_secs_f64);
        Self {
            key: policer.key,
            peak: policer.pir.map(|pir| Bucket::new(pir, depth)),
            committed: (policer.cir.0 > 0).then(|| Bucket::new(policer.cir, depth)),
            yellow: policer.drop_probability,
            state: state.unwrap_or_else(|| {
                Arc::new(State {
                    peak: Leases::new(workers),
                    committed: Leases::new(workers),
                    by_worker: (0..workers).map(|_| Default::default()).collect(),
                })
            }),
        }
    }
}

impl Policers {
    /// Those that `previous` has too, by slice and key, keep their tokens and counts.
    pub fn new(slices: &PortSlices, workers: usize, previous: Option<&Self>) -> Self {
        let states: HashMap<_, _> = (previous.into_iter().flat_map(Self::all))
            .map(|(slice, policer)| ((slice, policer.key), &policer.state))
            .collect();
        let policed = || (slices.slices.iter()).filter(|slice| !slice.policers.is_empty());
        let rest = policed().position(|slice| slice.id == SliceId::NONE);
        let rest = rest.map_or(UNPOLICED, |at| at as u16);
        let last_id = slices.slices.iter().map(|slice| slice.id.0).max();
        let mut positions = vec![rest; usize::from(last_id.unwrap_or(0)) + 1];
        for slice in &slices.slices {
            positions[usize::from(slice.id.0)] = UNPOLICED;
        }
        let build = |(at, slice): (u16, &spec::Slice)| {
            positions[usize::from(slice.id.0)] = at;
            let policers = slice.policers.iter().map(|policer| {
                let state = states.get(&(slice.id, policer.key)).copied().cloned();
                Policer::new(policer, workers, state)
            });
            let map = ClassMap::new(slice.policers.iter().map(|policer| &policer.matches));
            (slice.id, map, policers.collect())
        };
        Self {
            port: slices.port,
            slices: (0..).zip(policed()).map(build).collect(),
            positions: positions.into(),
            rest,
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.slices.is_empty()
    }

    /// Passes a packet, with its drop probability if it is yellow, or says why it is dropped.
    #[inline]
    pub fn police(
        &self,
        worker: usize,
        now: Time,
        ticket: &Ticket,
    ) -> Result<Option<DropProbability>, DropReason> {
        let at = self.positions.get(usize::from(ticket.slice.0));
        let slice = self.slices.get(usize::from(*at.unwrap_or(&self.rest)));
        let Some(policer) = slice.and_then(|(_, map, policers)| policers.get(map.find(ticket)))
        else {
            return Ok(None);
        };
        let (state, bytes) = (&*policer.state, ticket.length.into());
        let admits =
            |bucket: &Bucket, leases: &Leases| leases.admit(bucket, worker, now.into(), bytes);
        let colours = &state.by_worker[worker];
        if (policer.peak.as_ref()).is_some_and(|peak| !admits(peak, &state.peak)) {
            colours.red.add(1);
            return Err(DropReason::Policed);
        }
        colours.passed.add(1, bytes);
        if (policer.committed.as_ref()).is_some_and(|bucket| admits(bucket, &state.committed)) {
            return Ok(None);
        }
        colours.yellow.add(1);
        Ok(policer.yellow)
    }

    pub fn statistics(&self) -> Vec<ClassStatistics> {
        let read = |(slice, policer): (SliceId, &Policer)| {
            let (mut sent, mut marked, mut red) = (Volume::default(), 0, 0);
            for colours in &policer.state.by_worker {
                sent += colours.passed.get();
                marked += colours.yellow.get();
                red += colours.red.get();
            }
            ClassStatistics {
                port: self.port,
                slice,
                class: policer.key,
                inbound: true,
                sent,
                marked,
                drops: vec![(DropReason::Policed, red)],
                depth: Volume::default(),
                delays: Vec::new(),
            }
        };
        self.all().map(read).collect()
    }

    fn all(&self) -> impl Iterator<Item = (SliceId, &Policer)> {
        (self.slices.iter())
            .flat_map(|(slice, _, policers)| policers.iter().map(|policer| (*slice, policer)))
    }
}
