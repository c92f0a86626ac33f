//! The values of a target.

use kedge_core::status;
use kedge_model::proto::{Context, ContextCounters, MonitorReport, MonitorValue};
use kedge_model::yang::Path;
use kedge_model::{FPC, Key, Kind, Serial, yang};
use pipeline_spec::{SessionId, Usage};
use serde_json::Value;

use super::Monitors;
use super::target::{Part, Subject, Target};
use crate::record::Owner;
use crate::state::Link;
use crate::view::View;

/// Values that go down as well as up, by the end of their names. The rest are counters.
const GAUGES: [&str; 8] = [
    "contexts",
    "entities",
    "monitors",
    "sessions",
    "up",
    "queued-packets",
    "queued-bytes",
    "reserved",
];
/// What a read of the node's, a port's or a slice's statistics counts as, in contexts.
const STATISTICS_COST: usize = 20;

pub type Values = Vec<(String, u64)>;

pub fn is_counter(name: &str) -> bool {
    !GAUGES.contains(&name.rsplit('/').next().unwrap_or(name))
}

fn named<const N: usize>(values: [(&str, u64); N]) -> Values {
    values.map(|(name, value)| (name.to_owned(), value)).into()
}

fn bearer_values(all: impl IntoIterator<Item = ContextCounters>) -> Values {
    let mut sums = [[0; 4]; 2];
    for counters in all {
        for (sum, dir) in sums.iter_mut().zip([counters.ul, counters.dl]) {
            let dir = dir.unwrap_or_default();
            let counts = [
                dir.packets,
                dir.bytes,
                dir.dropped_packets,
                dir.dropped_bytes,
            ];
            sum.iter_mut()
                .zip(counts)
                .for_each(|(sum, count)| *sum += count);
        }
    }
    let [ul, dl] = sums;
    named([
        ("ul/packets", ul[0]),
        ("ul/bytes", ul[1]),
        ("ul/dropped-packets", ul[2]),
        ("ul/dropped-bytes", ul[3]),
        ("dl/packets", dl[0]),
        ("dl/bytes", dl[1]),
        ("dl/dropped-packets", dl[2]),
        ("dl/dropped-bytes", dl[3]),
    ])
}

/// A report with the values that are named `part`, or lie below it.
pub fn select(values: Values, part: &str) -> MonitorReport {
    let mut report = MonitorReport::default();
    for (name, value) in values {
        match name.strip_prefix(part) {
            Some("") => report.value = Some(value),
            Some(rest) if part.is_empty() || rest.starts_with('/') => {
                report.values.push(MonitorValue {
                    name: Some(name),
                    value: Some(value),
                });
            }
            _ => {}
        }
    }
    report
}

/// The number at the end of `path`, in a context that has nothing else.
fn number(context: &Context, path: &Path) -> Option<u64> {
    let json = yang::write(context, FPC);
    let mut node = &json;
    for (name, _) in path.steps() {
        let mut members = node.as_object()?.iter();
        (_, node) = members.find(|(own, _)| own.rsplit(':').next() == Some(name))?;
        if let Value::Array(entries) = node {
            node = entries.first().filter(|entry| entry.is_object())?;
        }
    }
    node.as_u64().or_else(|| node.as_str()?.parse().ok())
}

impl Monitors {
    /// A report with the target's values, and what it took to read them.
    pub(super) fn reading(
        &self,
        view: View,
        requester: &Owner,
        target: &Target,
    ) -> (MonitorReport, usize) {
        match (&target.subject, &target.part) {
            (Subject::Entity(key), Part::Attribute(path)) => {
                let context = path.get(&view.live_context(key));
                let report = MonitorReport {
                    value: context.as_ref().and_then(|context| number(context, path)),
                    context: context.map(Box::new),
                    ..MonitorReport::default()
                };
                (report, 1)
            }
            (_, Part::Attribute(_)) => Default::default(),
            (subject, Part::Values(part)) => {
                let (values, cost) = self.values(view, requester, subject);
                (select(values, part), cost)
            }
        }
    }

    pub(super) fn values(
        &self,
        view: View,
        requester: &Owner,
        subject: &Subject,
    ) -> (Values, usize) {
        match subject {
            Subject::Entity(key) if key.kind == Kind::Context => {
                (bearer_values(view.context_counters(key)), 1)
            }
            Subject::Entity(key) if key.kind == Kind::Vport => {
                let users = users_of(view, key);
                let mut values =
                    bearer_values(users.iter().filter_map(|key| view.context_counters(key)));
                values.push(("contexts".into(), users.len() as u64));
                (values, users.len() + 1)
            }
            Subject::Entity(Key { tenant, .. }) => {
                let values = named([
                    ("contexts", view.state.tally(tenant, true) as u64),
                    ("entities", view.state.tally(tenant, false) as u64),
                    ("monitors", self.count(tenant) as u64),
                    ("sessions", view.core.sessions().count(tenant) as u64),
                ]);
                (values, 1)
            }
            Subject::Session(id) => {
                let usage = view.others.and_then(|own| own.usage(view.core, *id));
                let counters = usage.into_iter().flatten().map(|(dir, usage)| {
                    let mut both = [Usage::default(); 2];
                    both[dir as usize] = usage;
                    both.into()
                });
                (bearer_values(counters), 1)
            }
            Subject::Port(name) => (port_values(view, requester, name), STATISTICS_COST),
            Subject::Slice(name) => slice_values(view, name),
            Subject::Node => (node_values(view), STATISTICS_COST),
        }
    }
}

/// The contexts that have the vport, and their children that inherit it.
fn users_of<'a>(view: View<'a>, vport: &Key) -> Vec<&'a Key> {
    let inherits = |child: &&Key| {
        (view.state.get::<Context>(child)).is_some_and(|child| child.vports.is_empty())
    };
    let holders = view.state.holders(&Link::Entity(vport.clone()));
    let sessions_named =
        holders.map(|key| std::iter::once(key).chain(view.state.children(key).filter(inherits)));
    sessions_named.flatten().collect()
}

/// A port carries every tenant's packets, so a client sees only its link.
fn port_values(view: View, requester: &Owner, name: &str) -> Values {
    let port = status::ports(view.core)
        .ports
        .into_iter()
        .find(|port| port.name == name);
    let port = port.unwrap_or_default();
    let mut values = named([
        ("up", port.up.into()),
        ("received-packets", port.received_packets),
        ("received-bytes", port.received_bytes),
        ("sent-packets", port.sent_packets),
        ("sent-bytes", port.sent_bytes),
        ("device-missed", port.device_missed),
        ("device-no-buffer", port.device_no_buffer),
        ("device-receive-errors", port.device_receive_errors),
        ("device-transmit-errors", port.device_transmit_errors),
    ]);
    values.retain(|(name, _)| requester.is_operator || name == "up");
    values
}

/// The sums over its queues, and each queue and policer as `PORT/in|out/CLASS`.
fn slice_values(view: View, name: &str) -> (Values, usize) {
    const NAMES: [&str; 6] = [
        "sent-packets",
        "sent-bytes",
        "marked-packets",
        "dropped-packets",
        "queued-packets",
        "queued-bytes",
    ];
    let all = status::slices(view.core).slices;
    let (mut sums, mut reserved, mut classes) = ([0; NAMES.len()], 0, Vec::new());
    for slice in all
        .iter()
        .filter(|slice| slice.name.as_deref() == Some(name))
    {
        reserved += slice.reserved;
        for class in &slice.classes {
            let dropped = class.drops.iter().map(|drops| drops.packets).sum();
            let counts = [
                class.sent_packets,
                class.sent_bytes,
                class.marked_packets,
                dropped,
                class.queued_packets,
                class.queued_bytes,
            ];
            if class.direction == "out" {
                sums.iter_mut()
                    .zip(counts)
                    .for_each(|(sum, count)| *sum += count);
            }
            let place = format!("{}/{}/{}", slice.port, class.direction, class.class_id);
            classes.extend(
                NAMES
                    .iter()
                    .map(|name| format!("{place}/{name}"))
                    .zip(counts),
            );
        }
    }
    let sums = NAMES.into_iter().zip(sums).chain([("reserved", reserved)]);
    let sums = sums.map(|(name, sum)| (name.to_owned(), sum));
    (
        sums.chain(classes).collect(),
        STATISTICS_COST + 10 * all.len(),
    )
}

fn node_values(view: View) -> Values {
    let counters = status::counters(view.core);
    let mut values = named([
        ("sessions", counters.sessions),
        (
            "dropped-packets",
            counters.drops.iter().map(|count| count.packets).sum(),
        ),
        ("handed-off", counters.handed_off),
        ("events-lost", counters.events_lost),
    ]);
    let groups = [
        ("drops", counters.drops),
        ("consumed", counters.consumed),
        ("generated", counters.generated),
    ];
    for (group, counts) in groups {
        values.extend(
            counts
                .iter()
                .map(|count| (format!("{group}/{}", count.name), count.packets)),
        );
    }
    values
}

/// The counters of a bearer that the last commit removed.
pub fn last_values(view: View, serial: Serial, bearer: Option<(SessionId, u32)>) -> Values {
    bearer_values(
        bearer
            .map(|(session, slot)| crate::counters::read(view.core, session, serial, slot).into()),
    )
}
