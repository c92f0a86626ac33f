//! A port's slices and classes with their running state, and the contest between the slices.

use std::collections::{HashMap, VecDeque};
use std::mem::replace;
use std::sync::Arc;

use pipeline_spec::{self as spec, BitRate, ClassKey, ClassMatch, SliceId, Speed};

use super::class::Class;
use super::counts::Counts;
use super::matching::ClassMap;
use super::shaper::Shaper;
use super::share::{CLOCK_LIMIT, TAG_LIMIT, Weight};
use super::slice::{OVERTAKING, Slice};
use super::tournament::{OUT, Tournament};
use super::{FRAME, NEVER, Nanos, Ticket};

/// Preamble, FCS and the gap between frames.
const WIRE_OVERHEAD: u32 = 24;

/// Alarms are keyed from an epoch, which moves when it is this old (13 days).
const EPOCH_LIMIT: Nanos = 1 << 50;

/// All that a [`Scheduler`](super::Scheduler) needs for one policy.
pub struct Plan {
    pub(super) sliced: bool,
    /// Its `free_at` is the time of the next departure, and the clock for all the shapers. It
    /// lags after a late poll, so what follows is what would have happened on time.
    pub(super) link: Shaper,
    pub(super) overhead: u32,
    /// A queue may hold the free buffers times two to this power.
    pub(super) greed: u32,
    /// The slices that may send, by tag. Those with an assured packet come before all others.
    pub(super) ready: Tournament,
    /// Slices that have just become ready and are less than a frame ahead of their share. They
    /// go before the contest's others, and most are empty again without having entered it.
    pub(super) newcomers: VecDeque<u16>,
    /// The virtual clock of the slices.
    pub(super) clock: u64,
    /// The slices that need a review, by its time.
    pub(super) alarms: Tournament,
    pub(super) epoch: Nanos,
    pub(super) index: ClassIndex,
    pub(super) slices: Box<[Slice]>,
    pub(super) classes: Box<[Class]>,
    /// Of the classes. They are apart so that a slice's are together.
    pub(super) tags: Box<[u64]>,
}

/// Finds a packet's slice and class.
#[derive(Clone)]
pub(super) struct ClassIndex {
    /// By slice id. Traffic in no slice is at zero.
    slices: Box<[SliceIndex]>,
    /// Slices with the same classes share one.
    maps: Box<[ClassMap]>,
}

/// Leads from a slice id to the slice and its classes without touching either.
#[derive(Clone, Copy, Default)]
struct SliceIndex {
    slice: u16,
    map: u16,
    first_class: u32,
}

/// Where a class is.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub slice: u16,
    /// The class's position within its slice.
    pub index: u16,
    pub class: u32,
}

/// A slice's classes, with one for the rest added if there is none.
fn classes_of(slice: Option<&spec::Slice>) -> Vec<spec::Class> {
    let mut classes = slice.map_or(Vec::new(), |slice| slice.classes.clone());
    let matches = ClassMatch::default();
    if classes.iter().all(|class| class.matches != matches) {
        classes.push(spec::Class {
            key: ClassKey::ADDED,
            matches,
            strict_high: false,
            cir: BitRate(0),
            pir: None,
            drop_probability: None,
            buffer: None,
        });
    }
    classes
}

impl ClassIndex {
    /// A slice that the port does not have counts as no slice, whose entrance is all zeros.
    #[inline]
    fn slice(&self, id: SliceId) -> SliceIndex {
        (self.slices.get(usize::from(id.0)).copied()).unwrap_or_default()
    }

    /// Where the packets of a slice are queued.
    pub(super) fn position(&self, id: SliceId) -> usize {
        self.slice(id).slice.into()
    }

    /// The class that takes what no other does, among those that the slice's packets use.
    pub(super) fn rest(&self, id: SliceId) -> usize {
        let found = self.slice(id);
        found.first_class as usize + self.maps[usize::from(found.map)].rest()
    }

    #[inline]
    pub(super) fn locate(&self, ticket: &Ticket) -> Place {
        let found = self.slice(ticket.slice);
        let index = self.maps[usize::from(found.map)].find(ticket) as u16;
        Place {
            slice: found.slice,
            index,
            class: found.first_class + u32::from(index),
        }
    }
}

impl Plan {
    /// One queue that holds nothing back.
    pub(super) fn open() -> Box<Self> {
        Self::new(&[], None, 0, |_, _| Arc::default())
    }

    pub(super) fn new(
        given: &[spec::Slice],
        speed: Option<Speed>,
        capacity: usize,
        mut counts: impl FnMut(SliceId, ClassKey) -> Arc<Counts>,
    ) -> Box<Self> {
        let is_rest = |slice: &&spec::Slice| slice.id == SliceId::NONE;
        let listed: Vec<_> = std::iter::once(given.iter().find(is_rest))
            .chain(given.iter().filter(|slice| !is_rest(slice)).map(Some))
            .collect();
        let cir = |slice: &Option<&spec::Slice>| slice.map_or(BitRate(0), |slice| slice.cir);
        let weights = Weight::of(&listed.iter().map(cir).collect::<Vec<_>>());
        let last_id = given.iter().map(|slice| slice.id.0).max().unwrap_or(0);
        let mut indexes = vec![SliceIndex::default(); usize::from(last_id) + 1];
        let (mut slices, mut classes, mut maps) = (Vec::new(), Vec::new(), HashMap::new());
        for (slice, weight) in listed.into_iter().zip(weights) {
            let id = slice.map_or(SliceId::NONE, |slice| slice.id);
            let pir = slice.and_then(|slice| slice.pir);
            let own = classes_of(slice);
            let map = ClassMap::new(own.iter().map(|class| &class.matches));
            let next_map = maps.len() as u16;
            indexes[usize::from(id.0)] = SliceIndex {
                slice: slices.len() as u16,
                map: *maps.entry(map).or_insert(next_map),
                first_class: classes.len() as u32,
            };
            slices.push(Slice {
                id,
                first_class: classes.len() as u32,
                class_count: own.len() as u16,
                key: OUT,
                alarm: NEVER,
                high: (own.iter().position(|class| class.strict_high)).map_or(0, |at| 1 << at),
                weight,
                class_alarm: NEVER,
                shaped: pir.is_some(),
                shaper: Shaper::new(pir),
                overtaking: OVERTAKING,
                ..Slice::default()
            });
            // The strict-high class takes no part in the sharing, so its CIR sets no scale.
            let share = |class: &spec::Class| BitRate(class.cir.0 * u64::from(!class.strict_high));
            let weights = Weight::of(&own.iter().map(share).collect::<Vec<_>>());
            let build = |(class, weight)| Class::new(class, weight, counts(id, class.key));
            classes.extend(own.iter().zip(weights).map(build));
        }
        let mut maps: Vec<_> = maps.into_iter().collect();
        maps.sort_by_key(|&(_, at)| at);
        Box::new(Self {
            sliced: speed.is_some(),
            link: Shaper::new(speed.map(|speed| speed.rate)),
            overhead: WIRE_OVERHEAD * u32::from(speed.is_some_and(|speed| speed.of_link)),
            // With every slice flooded, a few bursts' worth of buffers should still be free.
            greed: (capacity / 256 / slices.len()).clamp(1, 4).ilog2(),
            ready: Tournament::new(slices.len()),
            newcomers: VecDeque::with_capacity(slices.len()),
            clock: 0,
            alarms: Tournament::new(slices.len()),
            epoch: 0,
            index: ClassIndex {
                slices: indexes.into(),
                maps: maps.into_iter().map(|(map, _)| map).collect(),
            },
            slices: slices.into(),
            tags: vec![0; classes.len()].into(),
            classes: classes.into(),
        })
    }

    /// Whether no slice may send.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        (self.ready.least() == OUT) & self.newcomers.is_empty()
    }

    /// The slice whose turn it is.
    #[inline]
    pub(super) fn next_turn(&mut self) -> Option<usize> {
        while self.ready.least() >= TAG_LIMIT
            && let Some(at) = self.newcomers.pop_front()
        {
            let slice = &mut self.slices[usize::from(at)];
            slice.is_newcomer = false;
            // It may have sent since it was listed, out of turn or past the queues.
            if slice.ready != 0 && slice.shaper.free_at <= self.link.free_at {
                return Some(at.into());
            }
            self.review(at.into());
        }
        self.ready.winner()
    }

    #[inline]
    pub(super) fn next_alarm(&self) -> Nanos {
        match self.alarms.least() {
            OUT => NEVER,
            key => self.epoch.saturating_add(key),
        }
    }

    /// Moves the link's clock on to `time`, if it is behind that.
    #[inline]
    pub(super) fn skip_to(&mut self, time: Nanos) {
        self.link.free_at = self.link.free_at.max(time);
        if self.link.free_at - self.epoch >= EPOCH_LIMIT {
            self.rebase();
        }
    }

    /// Brings the contest and the alarms up to date with the slice at `at`.
    #[inline(always)]
    pub(super) fn review(&mut self, at: usize) {
        let slice = &mut self.slices[at];
        let (mut ready, mut alarm) = (slice.ready != 0, slice.class_alarm);
        if slice.shaped && ready && slice.shaper.free_at > self.link.free_at {
            ready = false;
            alarm = alarm.min(slice.shaper.free_at);
        }
        slice.tag = slice.tag.max(self.clock);
        let key = slice.tag + TAG_LIMIT * u64::from(slice.urgent == 0);
        let mut key = if ready { key } else { OUT };
        if ready && slice.urgent == 0 && (slice.key == OUT || slice.is_newcomer) {
            if !slice.is_newcomer && slice.tag < slice.weight.after(self.clock, FRAME) {
                slice.is_newcomer = true;
                self.newcomers.push_back(at as u16);
            }
            key = if slice.is_newcomer { OUT } else { key };
        }
        if replace(&mut slice.key, key) != key {
            self.ready.set(at, key);
        }
        if replace(&mut slice.alarm, alarm) != alarm {
            self.alarms.set(at, alarm_key(alarm, self.epoch));
        }
    }

    /// Accounts among the slices for `bytes` that the one at `at` sent.
    #[inline]
    pub(super) fn charge(&mut self, at: usize, bytes: u32) {
        let now = self.link.free_at;
        let slice = &mut self.slices[at];
        if slice.key >= TAG_LIMIT {
            self.clock = if slice.key == OUT {
                self.clock
            } else {
                slice.tag
            };
            slice.tag = slice.weight.after(slice.tag, bytes);
        } else {
            slice.tag = slice.weight.after_advance(slice.tag, bytes, self.clock);
        }
        if slice.shaped {
            slice.shaper.charge(now, bytes);
        }
        let tag = slice.tag;
        self.review(at);
        // What a slice took while no other wanted it is not held against it.
        if self.is_idle() {
            self.clock = tag;
        }
        if self.clock >= CLOCK_LIMIT {
            self.rebase();
        }
    }

    /// Starts the virtual clock and the epoch afresh, before a key can outgrow its bits.
    #[cold]
    pub(super) fn rebase(&mut self) {
        let clock = std::mem::take(&mut self.clock);
        self.epoch = self.link.free_at;
        for at in 0..self.slices.len() {
            self.slices[at].tag = self.slices[at].tag.saturating_sub(clock);
            self.review(at);
            (self.alarms).set(at, alarm_key(self.slices[at].alarm, self.epoch));
        }
    }
}

#[inline]
fn alarm_key(alarm: Nanos, epoch: Nanos) -> u64 {
    match alarm {
        NEVER => OUT,
        _ => alarm.saturating_sub(epoch).min(OUT - 1),
    }
}
