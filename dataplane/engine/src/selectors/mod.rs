//! Finds a packet's slice, with the precedence that [`Selector`] documents.

mod span_map;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeMap;

use foldhash::HashMap;
use pipeline_spec::{InterfaceId, Pattern, Selector, SliceId, limits};

use self::view::View;
use crate::classifier::Fields;

/// Selectors and ACL entries, counted once for each set of interfaces that has its own selectors.
const MAX_ENTRIES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Selectors {
    /// The selectors of every interface that no selector names.
    common: View,
    views: Vec<View>,
    /// For each interface its position in `views`, or one beyond them.
    view_of: Vec<u16>,
    any: bool,
    beyond_destination: bool,
}

impl Selectors {
    pub fn compile(selectors: &[Selector]) -> Result<Self, String> {
        if selectors.len() > limits::SELECTORS {
            let limit = limits::SELECTORS;
            return Err(format!("the limit of {limit} slice selectors is passed"));
        }
        let mut everywhere = Vec::new();
        let mut named: BTreeMap<InterfaceId, Vec<usize>> = BTreeMap::new();
        for (position, selector) in selectors.iter().enumerate() {
            match &selector.interfaces {
                None => everywhere.push(position),
                Some(interfaces) => {
                    for &interface in interfaces {
                        named.entry(interface).or_default().push(position);
                    }
                }
            }
        }
        let (mut entries, mut bytes_left) = (0, limits::TABLE_BYTES);
        let mut compile_view = |own: &[usize]| {
            let mut positions = [own, &everywhere].concat();
            positions.sort_unstable();
            let seen: Vec<_> = positions.iter().map(|&at| &selectors[at]).collect();
            entries += seen.iter().map(|&selector| size(selector)).sum::<usize>();
            if entries > MAX_ENTRIES {
                return Err(format!(
                    "the limit of {MAX_ENTRIES} slice selectors and ACL entries, counted for each \
                     set of interfaces with its own selectors, is passed"
                ));
            }
            View::compile(&seen, &mut bytes_left)
        };
        let mut compiled = Self {
            common: compile_view(&[])?,
            any: !selectors.is_empty(),
            beyond_destination: (selectors.iter())
                .any(|one| matches!(one.pattern, Pattern::Acl(_) | Pattern::Label { .. })),
            ..Self::default()
        };
        let mut known: HashMap<&[usize], u16> = HashMap::default();
        for (interface, own) in &named {
            let view = *known.entry(own).or_insert(compiled.views.len() as u16);
            if usize::from(view) == compiled.views.len() {
                compiled.views.push(compile_view(own)?);
            }
            compiled.view_of.resize(interface.0.into(), u16::MAX);
            compiled.view_of.push(view);
        }
        Ok(compiled)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.any
    }

    /// True if [`select_destination`](Self::select_destination) gives the whole answer.
    #[inline]
    pub fn needs_only_destination(&self) -> bool {
        !self.beyond_destination
    }

    #[inline]
    pub fn select(&self, interface: InterfaceId, fields: Fields<'_>) -> Option<SliceId> {
        let view = self.view(interface);
        if self.beyond_destination
            && let Some(slice) = view
                .by_acl(fields)
                .or_else(|| view.by_label(fields.link?.labels))
        {
            return Some(slice);
        }
        let flow = fields.flow?;
        view.by_destination(flow.v6, flow.destination, flow.flow_label)
    }

    /// Asks only the flow-label and prefix selectors. An IPv4 address is in the low 32 bits.
    #[inline(always)]
    pub fn select_destination(
        &self,
        interface: InterfaceId,
        v6: bool,
        destination: u128,
        flow_label: u32,
    ) -> Option<SliceId> {
        self.view(interface)
            .by_destination(v6, destination, flow_label)
    }

    #[inline]
    fn view(&self, interface: InterfaceId) -> &View {
        let position = self.view_of.get(usize::from(interface.0));
        let own = position.and_then(|&position| self.views.get(usize::from(position)));
        own.unwrap_or(&self.common)
    }
}

fn size(selector: &Selector) -> usize {
    match &selector.pattern {
        Pattern::Acl(entries) => entries.len().max(1),
        _ => 1,
    }
}
