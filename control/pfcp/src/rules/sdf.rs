//! SDF filters (TS 29.244 §8.2.5).

use std::sync::Arc;

use pipeline_spec::{Filter, Span, limits};
use serde::{Deserialize, Serialize};

use super::Pdr;
use crate::flow;
use crate::wire::Field;
use crate::wire::fault::{Fault, Result, RuleKind, at_most};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sdf {
    id: Option<u32>,
    /// Whether it is only an id, which means the filter of that id in another PDR.
    is_reference: bool,
    /// These match downlink packets. They are empty until a reference is resolved.
    pub filters: Arc<[Filter]>,
}

impl Sdf {
    pub fn read(mut field: Field) -> Result<Self> {
        let flags = field.u8()?;
        let has = |bit: u8| flags >> bit & 1 != 0;
        field.take(1)?;
        let text = field.when(has(0), |field| {
            let length = field.u16()?;
            field.take(length.into())
        })?;
        let class = field.when(has(1), Field::u16)?;
        let spi = field.when(has(2), Field::u32)?;
        let label = field.when(has(3), |field| Ok(field.number(3)? as u32 & 0xf_ffff))?;
        let id = field.when(has(4), Field::u32)?;
        let is_reference = id.is_some() && flags & 0xf == 0;

        let flows = match text.map(String::from_utf8_lossy) {
            _ if is_reference => Vec::new(),
            None => vec![Filter::default()],
            Some(text) => flow::parse(&text).map_err(|cause| {
                Fault::rule(format_args!("the flow description {text:.200?}: {cause}"))
            })?,
        };
        let dscps = class.map_or(Ok(vec![None]), dscps)?;
        let count = flows.len() * dscps.len();
        at_most(count, limits::FILTERS_PER_RULE, "matches in a PDR")?;
        let filters = flows.iter().flat_map(|flow| {
            dscps.iter().map(|&dscp| Filter {
                dscp,
                spi: spi.map(Span::only),
                flow_label: label.map(Span::only),
                ..flow.clone()
            })
        });
        Ok(Self {
            id,
            is_reference,
            filters: filters.collect(),
        })
    }
}

/// The runs of DSCPs that a traffic class and its mask match.
fn dscps(class: u16) -> Result<Vec<Option<Span<u8>>>> {
    let [value, mask] = class.to_be_bytes();
    if value & mask & 3 != 0 {
        return Err(Fault::rule("an SDF filter cannot match ECN bits"));
    }
    let mut runs: Vec<Span<u8>> = Vec::new();
    for dscp in (0..64).filter(|dscp| (dscp << 2 ^ value) & mask & !3 == 0) {
        match runs.last_mut() {
            Some(run) if run.last + 1 == dscp => run.last = dscp,
            _ => runs.push(Span::only(dscp)),
        }
    }
    Ok(runs.into_iter().map(Some).collect())
}

/// Gives each reference the filter of its id (§5.2.1A.2A), which outlives the PDR that stated it.
pub fn resolve(pdrs: &mut [Pdr], before: &[Pdr]) -> Result<()> {
    let stated = pdrs.iter().flat_map(|pdr| &pdr.filters);
    let stated = stated.filter(|sdf| !sdf.is_reference);
    let all = before.iter().flat_map(|pdr| &pdr.filters).chain(stated);
    let known: foldhash::HashMap<_, _> =
        (all.filter_map(|sdf| Some((sdf.id?, sdf.filters.clone())))).collect();
    for pdr in pdrs {
        for sdf in &mut pdr.filters {
            if let (Some(id), true) = (sdf.id, sdf.is_reference) {
                let unknown = || Fault::rule(format_args!("SDF filter {id} does not exist"));
                let filters = known.get(&id).cloned();
                sdf.filters = filters.ok_or_else(|| unknown().in_rule(RuleKind::Pdr, pdr.id))?;
            }
        }
    }
    Ok(())
}
