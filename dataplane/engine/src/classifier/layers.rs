//! A classifier that can take more rules without compiling all of them again.
//!
//! New rules are compiled into a small layer of their own, which is asked after the large one. A
//! layer that has grown to a sixteenth of the one before it is merged into that. So there are few
//! layers, and the average cost of one more rule hardly depends on the size of the table.

use std::sync::Arc;

use pipeline_spec::{Match, TableRule};

use super::block::BLOCK_REGIONS;
use super::{Classifier, Fields, FiveTuple, NOTHING, STAGE, TooLarge};

/// Each layer is at least this many times as large as the next.
const GROWTH: usize = 16;

/// A rule's place in the table. Of two rules that match, the lesser wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Priority {
    order: u64,
    /// Rules are numbered from zero, in the sequence in which they were given.
    number: u32,
}

struct Layer {
    classifier: Classifier,
    /// For each of the classifier's matches, the rule that it belongs to.
    rules: Box<[Priority]>,
    /// The matches are kept for the next merge.
    matches: Box<[Match]>,
}

pub struct LayeredClassifier {
    base: Arc<Layer>,
    /// The layers of added rules, largest first. A table that was compiled whole has none.
    added: Box<[Arc<Layer>]>,
    rules: u32,
}

impl Layer {
    fn compile(mut entries: Vec<(Priority, &Match)>, max_bytes: usize) -> Result<Self, TooLarge> {
        entries.sort_by_key(|entry| entry.0);
        let matches: Box<[Match]> = entries.iter().map(|entry| entry.1.clone()).collect();
        Ok(Self {
            classifier: Classifier::compile(&matches, max_bytes)?,
            rules: entries.iter().map(|entry| entry.0).collect(),
            matches,
        })
    }

    #[inline(always)]
    fn rule(&self, matched: Option<u32>) -> Option<Priority> {
        self.rules.get(matched? as usize).copied()
    }
}

fn entries(rules: &[TableRule], first_number: u32) -> Vec<(Priority, &Match)> {
    let each = rules.iter().zip(first_number..).flat_map(|(rule, number)| {
        let order = rule.order;
        (rule.matches.iter()).map(move |one| (Priority { order, number }, one))
    });
    each.collect()
}

fn earlier(a: Option<Priority>, b: Option<Priority>) -> Option<Priority> {
    a.into_iter().chain(b).min()
}

impl LayeredClassifier {
    pub fn compile(rules: &[TableRule], max_bytes: usize) -> Result<Self, TooLarge> {
        Ok(Self {
            base: Layer::compile(entries(rules, 0), max_bytes)?.into(),
            added: Box::default(),
            rules: rules.len() as u32,
        })
    }

    /// Returns a classifier that also has these rules, numbered after the present ones.
    pub fn with(&self, rules: &[TableRule], max_bytes: usize) -> Result<Self, TooLarge> {
        // Near the limit, only a compilation of the whole table tells whether it would fit.
        let room = max_bytes / 8;
        let used: usize = self.layers().map(|layer| layer.classifier.bytes()).sum();
        let is_due = |last: usize, new: usize| last < BLOCK_REGIONS || last < new * GROWTH;
        (self.merge(rules, room.saturating_sub(used), is_due))
            .or_else(|_| self.merge(rules, max_bytes, |_, _| true))
    }

    /// Compiles `rules` together with each last layer that `is_due`, by the two numbers of matches.
    fn merge(
        &self,
        rules: &[TableRule],
        max_bytes: usize,
        is_due: impl Fn(usize, usize) -> bool,
    ) -> Result<Self, TooLarge> {
        let (mut kept, mut entries) = (Vec::from_iter(self.layers()), entries(rules, self.rules));
        while let Some(last) = kept.pop_if(|last| is_due(last.matches.len(), entries.len())) {
            entries.extend(last.rules.iter().copied().zip(&last.matches));
        }
        let new = Arc::new(Layer::compile(entries, max_bytes)?);
        let mut layers = kept.into_iter().cloned().chain([new]);
        Ok(Self {
            base: layers.next().expect("the new layer is there"),
            added: layers.collect(),
            rules: self.rules + rules.len() as u32,
        })
    }

    fn layers(&self) -> impl Iterator<Item = &Arc<Layer>> {
        [&self.base].into_iter().chain(&self.added)
    }

    /// Whether its rules look at nothing but a [`FiveTuple`].
    pub fn is_narrow(&self) -> bool {
        self.layers().all(|layer| layer.classifier.narrow)
    }

    /// Gives `note` the position of each packet that has a bit in `packets` and meets a rule, with
    /// the number of its first rule. The classifier must be narrow.
    #[inline]
    pub fn first_of_tuples(
        &self,
        tuples: &[FiveTuple; STAGE],
        packets: u64,
        mut note: impl FnMut(usize, Option<u32>),
    ) {
        let mut best: Option<[Option<Priority>; STAGE]> = None;
        for layer in self.layers() {
            let mut found = [NOTHING; STAGE];
            layer.classifier.search(tuples, packets, &mut found);
            if found.iter().fold(NOTHING, |all, found| all & found) != NOTHING {
                for (best, found) in best.get_or_insert([None; STAGE]).iter_mut().zip(found) {
                    *best = earlier(*best, layer.rule(Some(found)));
                }
            }
        }
        for (at, rule) in best.iter().flatten().enumerate() {
            rule.inspect(|rule| note(at, Some(rule.number)));
        }
    }

    /// The number of the first rule that the packet meets.
    #[inline]
    pub fn first(&self, fields: Fields<'_>) -> Option<u32> {
        let ask = |layer: &Arc<Layer>| layer.rule(layer.classifier.first(fields));
        let best = self.added.iter().map(ask).fold(ask(&self.base), earlier);
        best.map(|rule| rule.number)
    }

    /// Does [`first`](Self::first) for each of a burst, faster. The slices are of one length.
    #[inline]
    pub fn first_of_each(&self, fields: &[Fields<'_>], found: &mut [Option<u32>]) {
        if !self.added.is_empty() {
            return self.first_in_all_layers(fields, found);
        }
        self.base.classifier.first_of_each(fields, found);
        for found in found {
            *found = self.base.rule(*found).map(|rule| rule.number);
        }
    }

    fn first_in_all_layers(&self, fields: &[Fields<'_>], found: &mut [Option<u32>]) {
        for (fields, found) in fields.chunks(STAGE).zip(found.chunks_mut(STAGE)) {
            let mut best = [None; STAGE];
            for layer in self.layers() {
                layer.classifier.first_of_each(fields, found);
                for (best, found) in best.iter_mut().zip(&*found) {
                    *best = earlier(*best, layer.rule(*found));
                }
            }
            for (found, best) in found.iter_mut().zip(best) {
                *found = best.map(|rule| rule.number);
            }
        }
    }
}
