//! The state of each slice and class, as the messages that show it.

use foldhash::HashMap;
use kedge_model::proto::{ClassDrops, ClassStatus, DelayBucket, SliceStatus, Slices};
use pipeline_spec::{BitRate, ClassKey, ClassStatistics, Node, Slice, SliceId};

use super::{Policy, Reservations, classes};

impl Policy {
    pub fn status(
        &self,
        node: &Node,
        statistics: Vec<ClassStatistics>,
        reservations: &Reservations,
    ) -> Slices {
        let mut counted: HashMap<_, Vec<_>> = HashMap::default();
        for class in statistics {
            counted
                .entry((class.port, class.slice))
                .or_default()
                .push(class);
        }
        let names = self.ids.class_names();
        let mut slices = Vec::new();
        for port in &self.slicing.ports {
            let budget = &self.budgets[&port.port];
            for slice in std::iter::once(None).chain(port.slices.iter().map(Some)) {
                let id = slice.map_or(SliceId::NONE, |slice| slice.id);
                let (name, nrp_id) = self.ids.label(id).cloned().unzip();
                let limit = budget.slices.get(&id).and_then(|own| own.limit);
                let mut classes = counted.remove(&(port.port, id)).unwrap_or_default();
                classes.sort_by_key(|own| (!own.inbound, own.class == ClassKey::ADDED, own.class));
                let classes = classes.iter().map(|counts| class(counts, slice, &names));
                slices.push(SliceStatus {
                    port: node.ports[usize::from(port.port.0)].name.clone(),
                    name,
                    nrp_id: nrp_id.flatten(),
                    guaranteed_rate: slice.map_or(0, |slice| slice.cir.0),
                    shaping_rate: slice.and_then(|slice| slice.pir).map(|pir| pir.0),
                    reserved: reservations.reserved(port.port, id),
                    reservable: limit.or(budget.link),
                    classes: classes.collect(),
                });
            }
        }
        Slices { slices }
    }
}

fn rates(slice: &Slice, counts: &ClassStatistics) -> Option<(BitRate, Option<BitRate>)> {
    if counts.inbound {
        let policer = slice.policers.iter().find(|own| own.key == counts.class)?;
        Some((policer.cir, policer.pir))
    } else {
        let class = slice.classes.iter().find(|own| own.key == counts.class)?;
        Some((class.cir, class.pir))
    }
}

fn class(
    counts: &ClassStatistics,
    slice: Option<&Slice>,
    names: &HashMap<ClassKey, &str>,
) -> ClassStatus {
    let (cir, pir) = (slice.and_then(|slice| rates(slice, counts))).unwrap_or_default();
    let drops = counts.drops.iter().map(|&(reason, packets)| ClassDrops {
        name: reason.name().into(),
        packets,
    });
    let delays = counts.delays.iter().map(|&(bound, packets)| DelayBucket {
        microseconds: bound.as_micros().try_into().ok(),
        packets,
    });
    ClassStatus {
        class_id: (*names.get(&counts.class).unwrap_or(&classes::REST)).into(),
        direction: if counts.inbound { "in" } else { "out" }.into(),
        guaranteed_rate: cir.0,
        maximum_bandwidth: pir.map(|pir| pir.0),
        sent_packets: counts.sent.packets,
        sent_bytes: counts.sent.bytes,
        marked_packets: counts.marked,
        drops: drops.collect(),
        queued_packets: counts.depth.packets,
        queued_bytes: counts.depth.bytes,
        delays: delays.collect(),
    }
}
