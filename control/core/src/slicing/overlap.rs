//! Finds selectors of different slices between which no rule of precedence decides.

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_model::{Error, Result};
use pipeline_spec::{LabelPosition, Masked, Pattern, Span};

use super::selectors::Placed;

/// Each pair of different flow label masks is compared, and each costs a packet one look-up.
const MASKS: usize = 64;

/// What a selector looks at. Only two selectors of the same kind can be ambiguous.
#[derive(PartialEq, Eq, Hash)]
enum SelectorKind<'a> {
    Acl(&'a str),
    Label(LabelPosition),
    Destination(IpNet),
}

pub fn check<'a>(all: impl Iterator<Item = &'a Placed<'a>>) -> Result<()> {
    let mut spans = Vec::new();
    let mut by_mask: Vec<(u32, Vec<(u32, &Placed<'_>)>)> = Vec::new();
    for placed in all {
        let (kind, span) = match placed.selector.pattern {
            Pattern::Acl(_) => (SelectorKind::Acl(placed.acl), Span::only(0)),
            Pattern::Label { labels, position } => (SelectorKind::Label(position), labels),
            Pattern::Destination(prefix) => (SelectorKind::Destination(prefix), Span::only(0)),
            Pattern::FlowLabel(Masked { value, mask }) => {
                match by_mask.iter().position(|known| known.0 == mask) {
                    Some(at) => by_mask[at].1.push((value, placed)),
                    None if by_mask.len() < MASKS => by_mask.push((mask, vec![(value, placed)])),
                    None => return Err(placed.blame(Error::limit(MASKS, "flow label masks"))),
                }
                continue;
            }
        };
        spans.push((kind, span, placed));
    }

    spans.sort_by_key(|(_, span, _)| span.first);
    let mut open: HashMap<SelectorKind<'_>, Vec<(u32, &Placed<'_>)>> = HashMap::default();
    for (kind, span, placed) in spans {
        let open = open.entry(kind).or_default();
        open.retain(|&(last, _)| last >= span.first);
        (open.iter()).try_for_each(|(_, earlier)| keep_apart(placed, earlier))?;
        match open.iter_mut().find(|(_, earlier)| alike(placed, earlier)) {
            Some((last, _)) => *last = span.last.max(*last),
            None => open.push((span.last, placed)),
        }
    }

    // Two ids can meet in one label if they agree in the bits that both masks have.
    for (at, (mask, labels)) in by_mask.iter().enumerate() {
        for (other_mask, others) in &by_mask[..=at] {
            let common = mask & other_mask;
            let mut by_bits: HashMap<u32, Vec<&Placed<'_>>> = HashMap::default();
            for &(value, other) in others {
                let same = by_bits.entry(value & common).or_default();
                if same.last().is_none_or(|last| !alike(other, last)) {
                    same.push(other);
                }
            }
            for &(value, placed) in labels.iter().rev() {
                let mut same = by_bits.get(&(value & common)).into_iter().flatten();
                same.try_for_each(|other| keep_apart(placed, other))?;
            }
        }
    }
    Ok(())
}

/// Whether they put packets from the same interfaces in the same slice.
fn alike(a: &Placed<'_>, b: &Placed<'_>) -> bool {
    (a.selector.slice, &a.selector.interfaces) == (b.selector.slice, &b.selector.interfaces)
}

/// Checks two selectors whose patterns can match the same packet.
fn keep_apart(placed: &Placed<'_>, other: &Placed<'_>) -> Result<()> {
    let meet = || match (&placed.selector.interfaces, &other.selector.interfaces) {
        (Some(own), Some(theirs)) => own.iter().any(|one| theirs.binary_search(one).is_ok()),
        _ => true,
    };
    if placed.selector.slice == other.selector.slice || !meet() {
        return Ok(());
    }
    let (leaf, what) = match &placed.selector.pattern {
        Pattern::Acl(_) => ("acl-ref", format!("the ACL \"{}\"", placed.acl)),
        Pattern::Label { labels, .. } => ("mpls", format!("the label {}", labels.first)),
        Pattern::FlowLabel(label) => ("ipv6", format!("flow labels with the id {}", label.value)),
        Pattern::Destination(IpNet::V4(prefix)) => ("ipv4", prefix.to_string()),
        Pattern::Destination(IpNet::V6(prefix)) => ("ipv6", prefix.to_string()),
    };
    let name = other.policy.name();
    let cause = format!("it is ambiguous: slice \"{name}\" selects {what} too");
    Err(placed.blame(Error::in_use(cause).at(leaf)))
}
