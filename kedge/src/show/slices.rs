//! Slices, with a row for each class on each port.

use kedge_model::proto::{ClassStatus, SliceStatus, Slices};
use serde_json::{Value, json};

use super::View;
use super::table::{Table, rate, row};

pub(super) fn view(list: &Slices) -> View {
    let mut table = Table::new(row![
        "PORT",
        "SLICE",
        "NRP",
        "CLASS",
        "DIRECTION",
        "CIR",
        "PIR",
        "RESERVED",
        "SENT",
        "DROPPED",
        "QUEUED",
        "CAUSES",
        "DELAYS"
    ]);
    for slice in &list.slices {
        let name = slice.name.as_deref().unwrap_or("(none)");
        let nrp_id = slice.nrp_id.map(|id| id.to_string()).unwrap_or_default();
        let total = |count: fn(&ClassStatus) -> u64| slice.queues().map(count).sum::<u64>();
        table.push(row![
            slice.port,
            name,
            nrp_id,
            "(all)",
            "out",
            rate(Some(slice.guaranteed_rate)),
            rate(slice.shaping_rate),
            rate(Some(slice.reserved)),
            total(|class| class.sent_packets),
            total(ClassStatus::dropped),
            total(|class| class.queued_packets),
            "",
            "",
        ]);
        for class in &slice.classes {
            table.push(row![
                slice.port,
                name,
                nrp_id,
                class.class_id,
                class.direction,
                rate(Some(class.guaranteed_rate)),
                rate(class.maximum_bandwidth),
                "",
                class.sent_packets,
                class.dropped(),
                class.queued_packets,
                causes(class),
                delays(class),
            ]);
        }
    }
    View {
        text: table.take_text(),
        json: json!({ "slices": to_json(list) }),
    }
}

/// Such as `queue_full:3 queue_delay:120`.
fn causes(class: &ClassStatus) -> String {
    let seen = class.drops.iter().filter(|count| count.packets > 0);
    let cells = seen.map(|count| format!("{}:{}", count.name, count.packets));
    cells.collect::<Vec<_>>().join(" ")
}

/// The buckets that are not empty, by their upper bounds, such as `10us:940 5ms:12`.
fn delays(class: &ClassStatus) -> String {
    let seen = class.delays.iter().filter(|bucket| bucket.packets > 0);
    let cells = seen.map(|bucket| match bucket.microseconds {
        Some(bound @ ..1000) => format!("{bound}us:{}", bucket.packets),
        Some(bound) => format!("{}ms:{}", bound / 1000, bucket.packets),
        None => format!("more:{}", bucket.packets),
    });
    cells.collect::<Vec<_>>().join(" ")
}

pub fn to_json(list: &Slices) -> Value {
    list.slices.iter().map(slice_json).collect()
}

fn slice_json(slice: &SliceStatus) -> Value {
    json!({
        "port": slice.port,
        "name": slice.name,
        "nrp_id": slice.nrp_id,
        "cir": slice.guaranteed_rate,
        "pir": slice.shaping_rate,
        "reserved": slice.reserved,
        "reservable": slice.reservable,
        "classes": slice.classes.iter().map(class_json).collect::<Value>(),
    })
}

fn class_json(class: &ClassStatus) -> Value {
    let drops = class
        .drops
        .iter()
        .map(|count| (&*count.name, count.packets));
    let delays = class
        .delays
        .iter()
        .map(|bucket| json!({ "microseconds": bucket.microseconds, "packets": bucket.packets }));
    json!({
        "class_id": class.class_id,
        "direction": class.direction,
        "cir": class.guaranteed_rate,
        "pir": class.maximum_bandwidth,
        "sent": { "packets": class.sent_packets, "bytes": class.sent_bytes },
        "queued": { "packets": class.queued_packets, "bytes": class.queued_bytes },
        "marked": class.marked_packets,
        "drops": drops.collect::<Value>(),
        "delays": delays.collect::<Value>(),
    })
}
