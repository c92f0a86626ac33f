//! The control side of one port's scheduler.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use pipeline_spec::limits::MIN_PIR;
use pipeline_spec::{
    BitRate, ClassKey, ClassMatch, ClassStatistics, PortId, PortSlices, Slice, SliceId, Speed,
    limits,
};

use super::Plan;
use super::counts::Counts;

/// Builds plans, and keeps the statistics of the classes that the latest one has.
pub struct Planner {
    port: PortId,
    counts: BTreeMap<(SliceId, ClassKey), Arc<Counts>>,
}

impl Planner {
    pub fn new(port: PortId) -> Self {
        Self {
            port,
            counts: BTreeMap::new(),
        }
    }

    /// Whether a plan and policers can be made of `slices`.
    pub fn check(slices: &PortSlices) -> Result<(), String> {
        let mut ids = HashSet::new();
        slices.slices.iter().try_for_each(|slice| {
            let result = if usize::from(slice.id.0) >= limits::SLICES {
                Err(format!("ids end at {}", limits::SLICES - 1))
            } else if !ids.insert(slice.id) {
                Err("it is listed twice".into())
            } else {
                check_slice(slice)
            };
            result.map_err(|cause| format!("slice {} on port {}: {cause}", slice.id, slices.port))
        })
    }

    /// A plan for `slices`, which have passed [`Self::check`]. Without any, the plan sends what
    /// is still queued as fast as the device takes it. Plans may be skipped.
    pub fn plan(
        &mut self,
        slices: Option<&PortSlices>,
        speed: Speed,
        capacity: usize,
    ) -> Box<Plan> {
        let mut old = std::mem::take(&mut self.counts);
        let Some(slices) = slices else {
            return Plan::open();
        };
        Plan::new(&slices.slices, Some(speed), capacity, |slice, class| {
            let counts = old.remove(&(slice, class)).unwrap_or_default();
            self.counts.insert((slice, class), counts.clone());
            counts
        })
    }

    pub fn statistics(&self) -> Vec<ClassStatistics> {
        (self.counts.iter())
            .map(|(&(slice, class), counts)| counts.read(self.port, slice, class))
            .collect()
    }
}

fn check_slice(slice: &Slice) -> Result<(), String> {
    check_rates(slice.cir, slice.pir)?;
    let (classes, policers) = (slice.classes.iter(), slice.policers.iter());
    if classes.clone().filter(|class| class.strict_high).count() > 1 {
        return Err("two classes are strict-high".into());
    }
    if (classes.clone()).any(|class| class.key == ClassKey::ADDED) {
        return Err("a class has the key of the one that the data plane adds".into());
    }
    check_classes(classes.map(|class| (class.key, &class.matches, class.cir, class.pir)))?;
    check_classes(policers.map(|class| (class.key, &class.matches, class.cir, class.pir)))
}

fn check_classes<'a>(
    classes: impl ExactSizeIterator<Item = (ClassKey, &'a ClassMatch, BitRate, Option<BitRate>)>,
) -> Result<(), String> {
    if classes.len() > limits::CLASSES_PER_SLICE {
        return Err(format!("over {} classes", limits::CLASSES_PER_SLICE));
    }
    let mut keys = HashSet::new();
    for (key, matches, cir, pir) in classes {
        if !keys.insert(key) {
            return Err(format!("two classes have the key {}", key.0));
        }
        let above = |values: &[u8], most| values.iter().any(|&value| value > most);
        if above(&matches.dscps, 63) || above(&matches.mpls_classes, 7) {
            return Err("a DSCP is above 63, or an MPLS class above 7".into());
        }
        check_rates(cir, pir)?;
    }
    Ok(())
}

fn check_rates(cir: BitRate, pir: Option<BitRate>) -> Result<(), String> {
    match pir {
        Some(pir) if pir < cir => Err(format!("the CIR of {cir} is above the PIR of {pir}")),
        Some(pir) if pir < MIN_PIR => Err(format!("the PIR of {pir} is below {MIN_PIR}")),
        _ => Ok(()),
    }
}
