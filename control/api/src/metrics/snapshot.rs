//! The metrics that come from the agent. Users' dashboards depend on their names.

use kedge_model::proto::{
    ClassStatus, Counters, Fill, Load, NamedCount, PfcpStatus, PortStatus, SliceStatus,
    StoreStatus, WorkerLoad,
};

use super::text::Page;
use crate::Agent;

/// A class has some 25 series. Those beyond this many count only in their slices' metrics.
pub const CLASSES: usize = 4096;

/// A metric's name and help, and how to read it from a `T`.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<u64>);

/// A snapshot is taken on the control thread, and written out on another.
pub struct Snapshot {
    ports: Vec<PortStatus>,
    counters: Counters,
    load: Load,
    slices: Vec<SliceStatus>,
    contexts: usize,
    pfcp: PfcpStatus,
    store: StoreStatus,
}

impl Snapshot {
    pub fn take(agent: &Agent) -> Self {
        Self {
            ports: kedge_core::status::ports(&agent.core).ports,
            counters: agent.counters(),
            load: agent.load(),
            slices: agent.slices().slices,
            contexts: agent.fpc.context_count(),
            pfcp: agent.pfcp_status(),
            store: agent.store_status(0),
        }
    }

    pub fn write(&self, page: &mut Page) {
        self.write_ports(page);
        self.write_packets(page);
        self.write_load(page);
        self.write_slices(page);
        self.write_classes(page);
        if self.pfcp.enabled {
            self.write_pfcp(page);
        }
        if self.store.store != "none" {
            #[rustfmt::skip]
            write_all::<StoreStatus, 0>(page, &[
                ("active", "Whether the node forwards, as a standby does not.", |own| Some(own.active.into())),
                ("store_writable", "Whether changes can be stored.", |own| Some(own.cause.is_none().into())),
                ("store_bytes", "Bytes of stored records.", |own| Some(own.bytes)),
                ("store_misfits", "Stored records that are not in force on this node.", |own| Some(own.misfits)),
            ], &[([], &self.store)]);
        }
    }

    fn write_ports(&self, page: &mut Page) {
        #[rustfmt::skip]
        let metrics: &[Metric<PortStatus>] = &[
            ("port_up", "Whether the link is up.", |port| Some(port.up.into())),
            ("port_speed_bytes_per_second", "The rate that slices share.", |port| Some(port.speed? / 8)),
            ("port_received_packets_total", "Frames received.", |port| Some(port.received_packets)),
            ("port_received_bytes_total", "Bytes of frames received.", |port| Some(port.received_bytes)),
            ("port_sent_packets_total", "Frames sent.", |port| Some(port.sent_packets)),
            ("port_sent_bytes_total", "Bytes of frames sent.", |port| Some(port.sent_bytes)),
        ];
        let ports = self.ports.iter();
        let rows: Vec<_> = ports.map(|port| ([("port", &*port.name)], port)).collect();
        write_all(page, metrics, &rows);
        page.counter(
            "port_device_losses_total",
            "What the device lost outside the packet path.",
        );
        for port in &self.ports {
            for (kind, count) in [
                ("missed", port.device_missed),
                ("no_buffer", port.device_no_buffer),
                ("receive_errors", port.device_receive_errors),
                ("transmit_errors", port.device_transmit_errors),
            ] {
                page.sample(&[("port", &port.name), ("kind", kind)], count);
            }
        }
    }

    fn write_packets(&self, page: &mut Page) {
        let mut named = |name, help, label, counts: &[NamedCount]| {
            page.counter(name, help);
            for count in counts {
                page.sample(&[(label, &count.name)], count.packets);
            }
        };
        let all = &self.counters;
        named("drops_total", "Packets dropped.", "reason", &all.drops);
        let help = "Packets that the node itself took.";
        named("consumed_packets_total", help, "kind", &all.consumed);
        let help = "Packets that the node made.";
        named("generated_packets_total", help, "kind", &all.generated);
        let help = "Events that found the queue to the agent full.";
        (page.counter("events_lost_total", help)).sample(&[], all.events_lost);
        let help = "Sessions in the data plane, of FPC and PFCP.";
        page.gauge("sessions", help).sample(&[], all.sessions);
        let help = "FPC contexts, children included.";
        page.gauge("contexts", help).sample(&[], self.contexts);
    }

    fn write_load(&self, page: &mut Page) {
        let workers = &self.load.workers;
        let cores = Vec::from_iter(workers.iter().map(|own| own.core().to_string()));
        let rows = cores.iter().map(|core| [("core", &**core)]).zip(workers);
        let rows: Vec<_> = rows.collect();
        page.counter(
            "worker_busy_seconds_total",
            "Time in which the worker had work.",
        );
        for (labels, worker) in &rows {
            page.sample(labels, worker.busy_nanoseconds as f64 / 1e9);
        }
        #[rustfmt::skip]
        write_all::<WorkerLoad, 1>(page, &[
            ("worker_received_packets_total", "Frames that the worker took from ports.", |own| Some(own.received_packets)),
            ("worker_handed_off_packets_total", "Packets that it passed to other workers.", |own| Some(own.handed_off_packets)),
        ], &rows);
        #[rustfmt::skip]
        write_all::<Fill, 1>(page, &[
            ("table_entries", "Entries that the table has.", |own| Some(own.used)),
            ("table_limit", "Entries that the table may have.", |own| Some(own.limit)),
        ], &fills("table", &self.load.tables));
        #[rustfmt::skip]
        write_all::<Fill, 1>(page, &[
            ("pool_used_buffers", "Packet buffers in use, also by the devices' rings.", |own| Some(own.used)),
            ("pool_buffers", "Packet buffers in all.", |own| Some(own.limit)),
        ], &fills("pool", &self.load.pools));
    }

    fn write_slices(&self, page: &mut Page) {
        fn sum(slice: &SliceStatus, count: fn(&ClassStatus) -> u64) -> Option<u64> {
            Some(slice.queues().map(count).sum())
        }
        #[rustfmt::skip]
        let metrics: &[Metric<SliceStatus>] = &[
            ("slice_cir_bytes_per_second", "The guaranteed rate.", |own| Some(own.guaranteed_rate / 8)),
            ("slice_pir_bytes_per_second", "The peak rate.", |own| Some(own.shaping_rate? / 8)),
            ("slice_reserved_bytes_per_second", "What GBR bearers have reserved.", |own| Some(own.reserved / 8)),
            ("slice_reservable_bytes_per_second", "What GBR bearers may reserve.", |own| Some(own.reservable? / 8)),
            ("slice_sent_packets_total", "Frames sent.", |own| sum(own, |class| class.sent_packets)),
            ("slice_sent_bytes_total", "Bytes of frames sent.", |own| sum(own, |class| class.sent_bytes)),
            ("slice_drops_total", "Packets that its queues dropped.", |own| sum(own, ClassStatus::dropped)),
        ];
        let rows = self.slices.iter().map(|slice| {
            let labels = [("port", &*slice.port), ("slice", slice.name())];
            (labels, slice)
        });
        write_all(page, metrics, &Vec::from_iter(rows));
    }

    fn write_classes(&self, page: &mut Page) {
        #[rustfmt::skip]
        let metrics: &[Metric<ClassStatus>] = &[
            ("class_cir_bytes_per_second", "The guaranteed rate.", |own| Some(own.guaranteed_rate / 8)),
            ("class_pir_bytes_per_second", "The peak rate.", |own| Some(own.maximum_bandwidth? / 8)),
            ("class_sent_packets_total", "Frames that passed.", |own| Some(own.sent_packets)),
            ("class_sent_bytes_total", "Bytes of frames that passed.", |own| Some(own.sent_bytes)),
            ("class_marked_packets_total", "Packets marked with ECN or as yellow.", |own| Some(own.marked_packets)),
            ("class_queued_packets", "Frames in the queue.", |own| Some(own.queued_packets)),
            ("class_queued_bytes", "Bytes in the queue.", |own| Some(own.queued_bytes)),
        ];
        let mut all = self.slices.iter().flat_map(|slice| {
            slice.classes.iter().map(|class| {
                let labels = [
                    ("port", &*slice.port),
                    ("slice", slice.name()),
                    ("class", &class.class_id),
                    ("direction", &class.direction),
                ];
                (labels, class)
            })
        });
        let rows: Vec<_> = all.by_ref().take(CLASSES).collect();
        write_all(page, metrics, &rows);
        page.counter("class_drops_total", "Packets that the class dropped.");
        for (labels, class) in &rows {
            for count in &class.drops {
                let labels = [&labels[..], &[("reason", &count.name)]].concat();
                page.sample(&labels, count.packets);
            }
        }
        page.histogram(
            "class_delay_seconds",
            "Time that frames spent in the queue.",
        );
        for (labels, class) in rows.iter().filter(|(_, class)| !class.delays.is_empty()) {
            let buckets = class.delays.iter();
            let buckets = buckets.map(|own| (own.microseconds.map(u64::from), own.packets));
            page.buckets(labels, buckets, None);
        }
        let help = "Classes that are too many to have metrics of their own.";
        page.gauge("classes_omitted", help).sample(&[], all.count());
    }

    fn write_pfcp(&self, page: &mut Page) {
        (page.gauge("pfcp_sessions", "PFCP sessions.")).sample(&[], self.pfcp.sessions);
        page.gauge("pfcp_associations", "Associated control planes.");
        for (state, reachable) in [("reachable", true), ("unreachable", false)] {
            let all = self.pfcp.associations.iter();
            let count = all.filter(|own| own.reachable == reachable).count();
            page.sample(&[("state", state)], count);
        }
        page.counter(
            "pfcp_events_total",
            "PFCP messages, by what became of them.",
        );
        for count in &self.pfcp.counts {
            page.sample(&[("kind", &count.name)], count.count);
        }
    }
}

fn fills<'a>(label: &'a str, all: &'a [Fill]) -> Vec<([(&'a str, &'a str); 1], &'a Fill)> {
    all.iter().map(|own| ([(label, &*own.name)], own)).collect()
}

/// A name that ends in `_total` is a counter's, and any other a gauge's.
fn write_all<T, const N: usize>(
    page: &mut Page,
    metrics: &[Metric<T>],
    rows: &[([(&str, &str); N], &T)],
) {
    for (name, help, read) in metrics {
        match name.ends_with("_total") {
            true => page.counter(name, help),
            false => page.gauge(name, help),
        };
        for (labels, row) in rows {
            if let Some(value) = read(row) {
                page.sample(labels, value);
            }
        }
    }
}
