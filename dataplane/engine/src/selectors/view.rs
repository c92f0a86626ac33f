//! The selectors that one interface sees, compiled by kind.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ipnet::IpNet;
use pipeline_spec::{LabelPosition, Match, Pattern, Selector, SliceId, Span, limits};

use super::span_map::SpanMap;
use crate::classifier::{Classifier, Fields, TooLarge};

/// Each distinct flow-label mask costs an IPv6 packet one look-up, so their number is limited.
const MAX_FLOW_LABEL_MASKS: usize = 64;

/// Each map's values are positions in `slices`, so the least is the first in the list.
#[derive(Debug, Default)]
pub struct View {
    slices: Vec<SliceId>,
    /// Lists that follow one another share a classifier, up to one with a denial: after that the
    /// search has to start again. Each entry has its slice, or `None` if it denies.
    acls: Vec<(Classifier, Vec<Option<SliceId>>)>,
    /// The MPLS selectors, keyed by [`label_key`].
    labels: SpanMap,
    /// Each mask, with a map of the label's bits under it.
    flow_labels: Vec<(u32, SpanMap)>,
    v4: SpanMap,
    v6: SpanMap,
}

impl View {
    pub fn compile(selectors: &[&Selector], bytes_left: &mut usize) -> Result<Self, String> {
        let (mut labels, mut prefixes) = (Vec::new(), Vec::new());
        let mut flow_labels: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for (rank, selector) in (0..).zip(selectors) {
            match selector.pattern {
                Pattern::Acl(_) => {}
                Pattern::Label {
                    labels: span,
                    position,
                } => {
                    let key = |label| label_key(position, label);
                    labels.push((Span::new(key(span.first), key(span.last)), rank));
                }
                Pattern::FlowLabel(label) => {
                    let bits = Span::only((label.value & label.mask).into());
                    flow_labels
                        .entry(label.mask)
                        .or_default()
                        .push((bits, rank));
                }
                Pattern::Destination(prefix) => prefixes.push((prefix, rank)),
            }
        }
        if flow_labels.len() > MAX_FLOW_LABEL_MASKS {
            return Err(format!(
                "the limit of {MAX_FLOW_LABEL_MASKS} different flow label masks is passed"
            ));
        }
        prefixes.sort_by_key(|(prefix, _)| Reverse(prefix.prefix_len()));
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for (prefix, rank) in prefixes {
            match prefix {
                IpNet::V4(net) => {
                    let (first, last) = (net.network().to_bits(), net.broadcast().to_bits());
                    v4.push((Span::new(first.into(), last.into()), rank));
                }
                IpNet::V6(net) => {
                    let (first, last) = (net.network().to_bits(), net.broadcast().to_bits());
                    v6.push((Span::new(first, last), rank));
                }
            }
        }
        let mut view = Self {
            slices: selectors.iter().map(|selector| selector.slice).collect(),
            acls: Vec::new(),
            labels: SpanMap::new(&labels),
            flow_labels: (flow_labels.iter())
                .map(|(&mask, values)| (mask, SpanMap::new(values)))
                .collect(),
            v4: SpanMap::new(&v4),
            v6: SpanMap::new(&v6),
        };
        view.add_acls(selectors, bytes_left).map_err(|_| {
            let max_bytes = limits::TABLE_BYTES;
            format!("the ACLs of slice selectors: {}", TooLarge { max_bytes })
        })?;
        Ok(view)
    }

    fn add_acls(
        &mut self,
        selectors: &[&Selector],
        bytes_left: &mut usize,
    ) -> Result<(), TooLarge> {
        let mut lists = Vec::new();
        for selector in selectors {
            // A denial with no permit after it is the same as no match.
            if let Pattern::Acl(entries) = &selector.pattern
                && let Some(last_permit) = entries.iter().rposition(|entry| entry.1)
            {
                lists.push((selector.slice, &entries[..=last_permit]));
            }
        }
        for shared in lists.split_inclusive(|(_, entries)| entries.iter().any(|entry| !entry.1)) {
            let entries = shared.iter().flat_map(|&(slice, entries)| {
                (entries.iter()).map(move |(rule, permit)| (rule.clone(), permit.then_some(slice)))
            });
            let (matches, outcomes): (Vec<Match>, _) = entries.unzip();
            let classifier = Classifier::compile(&matches, *bytes_left)?;
            *bytes_left -= classifier.bytes();
            self.acls.push((classifier, outcomes));
        }
        Ok(())
    }

    #[inline]
    pub fn by_acl(&self, fields: Fields<'_>) -> Option<SliceId> {
        (self.acls.iter())
            .find_map(|(classifier, outcomes)| outcomes[classifier.first(fields)? as usize])
    }

    pub fn by_label(&self, stack: &[[u8; 4]]) -> Option<SliceId> {
        if self.labels.is_empty() {
            return None;
        }
        let mut place = LabelPosition::Top;
        let ranks = stack.iter().enumerate().flat_map(|(depth, &entry)| {
            let label = u32::from_be_bytes(entry) >> 12;
            let from_top = std::mem::replace(&mut place, LabelPosition::After(label));
            let from_bottom = LabelPosition::AboveBottom((stack.len() - 1 - depth) as u8);
            [from_top, from_bottom].map(|position| self.labels.get(label_key(position, label)))
        });
        self.slice(ranks.flatten().min())
    }

    #[inline(always)]
    pub fn by_destination(&self, v6: bool, destination: u128, flow_label: u32) -> Option<SliceId> {
        if !v6 {
            return self.slice(self.v4.get_u32(destination as u32));
        }
        if self.flow_labels.is_empty() {
            return self.slice(self.v6.get(destination));
        }
        let by_flow_label = (self.flow_labels.iter())
            .filter_map(|(mask, values)| values.get((flow_label & mask).into()));
        self.slice(by_flow_label.min().or_else(|| self.v6.get(destination)))
    }

    #[inline]
    fn slice(&self, rank: Option<u32>) -> Option<SliceId> {
        self.slices.get(rank? as usize).copied()
    }
}

/// Gives each position its own stretch of numbers.
#[inline]
fn label_key(position: LabelPosition, label: u32) -> u128 {
    let stretch = match position {
        LabelPosition::Top => 0,
        LabelPosition::AboveBottom(height) => 1 + u128::from(height),
        LabelPosition::After(indicator) => 257 + u128::from(indicator),
    };
    stretch << 32 | u128::from(label)
}
