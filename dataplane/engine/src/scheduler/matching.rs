//! Finds a packet's class within its slice.

use pipeline_spec::ClassMatch;

use super::Ticket;

const NONE: u8 = u8::MAX;

/// For each value, the position of the first class that lists it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ClassMap {
    by_dscp: [u8; 64],
    by_mpls_class: [u8; 8],
    default: u8,
    by_qci: [u8; 256],
}

impl ClassMap {
    pub fn new<'a>(classes: impl Iterator<Item = &'a ClassMatch>) -> Self {
        let mut map = Self {
            by_dscp: [NONE; 64],
            by_mpls_class: [NONE; 8],
            default: NONE,
            by_qci: [NONE; 256],
        };
        for (position, class) in (0..).zip(classes) {
            let claim = |table: &mut [u8], values: &[u8]| {
                for &value in values {
                    if let Some(first) = table.get_mut(usize::from(value)) {
                        *first = position.min(*first);
                    }
                }
            };
            claim(&mut map.by_dscp, &class.dscps);
            claim(&mut map.by_mpls_class, &class.mpls_classes);
            claim(&mut map.by_qci, &class.qcis);
            if *class == ClassMatch::default() {
                map.default = map.default.min(position);
            }
        }
        map.by_qci[0] = NONE;
        map
    }

    /// The position of the class that takes the rest. It is past the end if there is none.
    pub fn rest(&self) -> usize {
        self.default.into()
    }

    /// The position of the packet's class. It is past the end if there is none.
    #[inline]
    pub fn find(&self, ticket: &Ticket) -> usize {
        let by_label = |class: u8| self.by_mpls_class[usize::from(class & 7)];
        let first = self.by_dscp[usize::from(ticket.dscp & 63)]
            .min(self.by_qci[usize::from(ticket.qci)])
            .min(ticket.mpls_class.map_or(NONE, by_label));
        usize::from(if first == NONE { self.default } else { first })
    }
}
