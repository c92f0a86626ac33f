//! What one entry of a slice's selectors matches, and what it stamps.

use kedge_model::proto::{
    LabelLocation, LabelRange, MplsSelector, SliceLabelPosition, SliceSelector, SlidFlowLabel,
};
use kedge_model::{Error, Result};
use pipeline_spec::{LabelPosition, Masked, Pattern, Span, Stamp, limits};

use super::References;

const FLOW_LABEL: u32 = 0xf_ffff;

/// The draft gives the indicator no number. These are the special-purpose labels that RFC 7274
/// leaves unassigned, and the first is the one that is stamped.
const INDICATORS: [u32; 8] = [4, 5, 6, 8, 9, 10, 11, 12];

/// Labels below this have a special purpose (RFC 3032 §2.1).
const FIRST_LABEL: u32 = 16;

#[derive(Default)]
pub struct Patterns<'a> {
    /// The patterns, each with the name of the ACL that it comes from, if any.
    pub all: Vec<(Pattern, &'a str)>,
    pub stamp: Stamp,
}

impl<'a> Patterns<'a> {
    pub fn of(
        selector: &'a SliceSelector,
        nrp_id: Option<u32>,
        references: &References<'_>,
    ) -> Result<Self> {
        let mut own = Self::default();
        for name in &selector.acl_ref {
            let absent =
                || Error::missing(format_args!("there is no ACL \"{name}\"")).at("acl-ref");
            let entries = (references.acl)(name)
                .map_err(|error| Error::new(error.kind, error).at("acl-ref"))?;
            let entries = entries.ok_or_else(absent)?;
            own.all.push((Pattern::Acl(entries), name));
        }
        if let Some(mpls) = &selector.mpls {
            (own.add_labels(mpls, nrp_id, references)).map_err(|error| error.at("mpls"))?;
        }
        let slids = selector.ipv6.iter().flat_map(|v6| &v6.slid_flow_labels);
        for slid in slids.flat_map(|all| &all.slid_flow_label) {
            let list = "ipv6/slid-flow-labels/slid-flow-label";
            let label = flow_label(slid).map_err(|e| e.at_entry(list, "slid", slid.slid()))?;
            own.stamp.flow_label.get_or_insert(label);
            own.all.push((Pattern::FlowLabel(label), ""));
        }
        let v4 = selector.ipv4.iter().flat_map(|v4| &v4.destination_prefix);
        let v6 = selector.ipv6.iter().flat_map(|v6| &v6.destination_prefix);
        for prefix in v4.chain(v6) {
            let prefix = prefix.parse().map_err(Error::invalid)?;
            own.all.push((Pattern::Destination(prefix), ""));
        }
        Ok(own)
    }

    fn add_span(&mut self, labels: Span<u32>, positions: &[LabelPosition]) {
        let pattern = |&position| (Pattern::Label { labels, position }, "");
        self.all.extend(positions.iter().map(pattern));
    }

    fn add_labels(
        &mut self,
        mpls: &MplsSelector,
        nrp_id: Option<u32>,
        references: &References<'_>,
    ) -> Result<()> {
        if mpls.forwarding_label() {
            let cause = "the slice needs an nrp-id, by which the label table names it";
            let own = nrp_id.ok_or_else(|| Error::missing(cause).at("forwarding-label"))?;
            for &(label, _) in references.labels.iter().filter(|entry| entry.1 == own) {
                self.add_span(Span::only(label), &[LabelPosition::Top]);
            }
        }
        match (mpls.label, mpls.location) {
            (Some(label), _) if label < FIRST_LABEL => {
                let cause = format!("labels below {FIRST_LABEL} have a special purpose");
                return Err(Error::invalid(cause).at("label"));
            }
            (Some(label), location) => {
                let positions = positions(location)?;
                self.stamp.label = Some((label, positions[0]));
                self.add_span(Span::only(label), &positions);
            }
            (None, Some(_)) => return Err(Error::missing("a position needs a label").at("label")),
            (None, None) => {}
        }
        for range in &mpls.label_range {
            let here = |error: Error| error.at_entry("label-range", "index", range.index());
            let labels = span(range).map_err(here)?;
            self.add_span(labels, &positions(range.location).map_err(here)?);
        }
        Ok(())
    }
}

fn span(range: &LabelRange) -> Result<Span<u32>> {
    match (range.start_label, range.end_label) {
        (Some(first), Some(last)) if first <= last => Ok(Span::new(first, last)),
        (Some(_), Some(_)) => Err(Error::invalid("it is above the end-label").at("start-label")),
        _ => Err(Error::missing(
            "a range needs a start-label and an end-label",
        )),
    }
}

fn positions(location: Option<LabelLocation>) -> Result<Vec<LabelPosition>> {
    use SliceLabelPosition::{Bottom, Indicator};
    let location = location.unwrap_or_default();
    let (position, offset) = (location.label_position(), location.label_position_offset());
    if position != Bottom && location.label_position_offset.is_some() {
        let cause = "only the position bottom takes an offset";
        return Err(Error::invalid(cause).at("label-position-offset"));
    }
    if position != Indicator && location.indicator_label.is_some() {
        let cause = "only the position indicator takes one";
        return Err(Error::invalid(cause).at("kedge:indicator-label"));
    }
    if offset as usize >= limits::LABELS {
        return Err(Error::limit(limits::LABELS, "labels in a stack").at("label-position-offset"));
    }
    Ok(match (position, location.indicator_label) {
        (Bottom, _) => vec![LabelPosition::AboveBottom(offset as u8)],
        (Indicator, Some(label)) => vec![LabelPosition::After(label)],
        (Indicator, None) => INDICATORS.map(LabelPosition::After).into(),
        _ => vec![LabelPosition::Top],
    })
}

/// The id stands where it does in the label. Under a mask so high that no id could be read both
/// ways, it may also be given shifted down.
fn flow_label(given: &SlidFlowLabel) -> Result<Masked<u32>> {
    let (slid, mask) = (given.slid(), given.bitmask.unwrap_or(u32::MAX) & FLOW_LABEL);
    if mask == 0 {
        return Err(Error::invalid("it has none of the flow label's 20 bits").at("bitmask"));
    }
    let shift = mask.trailing_zeros();
    let value = if slid & !mask == 0 {
        slid
    } else if (mask >> shift) & mask == 0 && slid & !(mask >> shift) == 0 {
        slid << shift
    } else {
        let cause = format!("the id {slid:#x} has bits outside the mask {mask:#x}");
        return Err(Error::invalid(cause).at("bitmask"));
    };
    Ok(Masked { value, mask })
}
