//! What happened between two readings of a node's counters.

use std::collections::HashMap;
use std::time::Instant;

use kedge_api::{Client, ClientError};
use kedge_model::proto::{
    BusiestSessions, ClassStatus, Counters, Load, PortStatus, Ports, SliceStatus, Slices,
};
use ratatui::style::{Color, Stylize};
use ratatui::text::Span;

use super::panel::{Panel, bar, figure, loss, name};

/// A worker above this load has little left for a burst.
const HIGH_LOAD: f64 = 0.8;

pub struct Sample {
    time: Instant,
    ports: Ports,
    load: Load,
    slices: Slices,
    counters: Counters,
    busiest: BusiestSessions,
}

impl Sample {
    pub fn take(client: &Client) -> Result<Self, ClientError> {
        // The sweep may take long, so it comes before the time is read.
        Ok(Self {
            busiest: client.busiest()?,
            time: Instant::now(),
            ports: client.ports()?,
            load: client.load()?,
            slices: client.slices()?,
            counters: client.counters()?,
        })
    }
}

pub struct View {
    pub summary: String,
    /// Ports, workers, slices, subscribers and drops.
    pub panels: [Panel; 5],
}

impl View {
    pub fn between(old: &Sample, new: &Sample) -> Self {
        let seconds = (new.time - old.time).as_secs_f64();
        let span = Interval { old, new, seconds };
        let (used, limit) = (new.load.pools.iter()).fold((0, 0), |(used, limit), pool| {
            (used + pool.used, limit + pool.limit)
        });
        let sessions = new.counters.sessions;
        Self {
            summary: format!("sessions: {sessions}   buffers in use: {used} of {limit}"),
            panels: [
                span.ports(),
                span.workers(),
                span.slices(),
                span.subscribers(),
                span.drops(),
            ],
        }
    }
}

struct Interval<'a> {
    old: &'a Sample,
    new: &'a Sample,
    seconds: f64,
}

fn device_losses(port: &PortStatus) -> u64 {
    port.device_missed + port.device_receive_errors + port.device_transmit_errors
}

impl Interval<'_> {
    /// A count that went back has started afresh.
    fn rate<T>(&self, (old, new): (&T, &T), count: impl Fn(&T) -> u64) -> f64 {
        count(new).checked_sub(count(old)).unwrap_or(count(new)) as f64 / self.seconds
    }

    fn ports(&self) -> Panel {
        let both = self.old.ports.ports.iter().zip(&self.new.ports.ports);
        let rows = both.map(|both @ (_, port)| {
            let sent = 8.0 * self.rate(both, |own| own.sent_bytes);
            let speed = port.speed.map(|speed| speed as f64);
            vec![
                name(&port.name),
                if port.up { "up".green() } else { "down".red() },
                figure(self.rate(both, |own| own.received_packets)),
                figure(8.0 * self.rate(both, |own| own.received_bytes)),
                figure(self.rate(both, |own| own.sent_packets)),
                figure(sent),
                loss(self.rate(both, device_losses)),
                speed.map_or("-".into(), figure),
                speed.map_or("".into(), |speed| bar(sent / speed, None, Color::Cyan)),
            ]
        });
        Panel {
            title: "Ports",
            heading: &[
                "PORT",
                "LINK",
                ">IN pkt/s",
                ">IN bit/s",
                ">OUT pkt/s",
                ">OUT bit/s",
                ">LOST/s",
                ">SPEED",
                "OUT",
            ],
            rows: rows.collect(),
        }
    }

    fn workers(&self) -> Panel {
        let both = self.old.load.workers.iter().zip(&self.new.load.workers);
        let rows = both.enumerate().map(|(number, both @ (_, worker))| {
            let load = (self.rate(both, |own| own.busy_nanoseconds) / 1e9).min(1.0);
            let color = match load > HIGH_LOAD {
                true => Color::Red,
                false => Color::Green,
            };
            vec![
                number.to_string().into(),
                (worker.core).map_or("-".into(), |core| core.to_string().into()),
                figure(self.rate(both, |own| own.received_packets)),
                figure(self.rate(both, |own| own.handed_off_packets)),
                format!("{:.1}%", 100.0 * load).into(),
                bar(load, None, color),
            ]
        });
        Panel {
            title: "Workers",
            heading: &["WORKER", ">CORE", ">IN pkt/s", ">HANDED OFF/s", ">LOAD", ""],
            rows: rows.collect(),
        }
    }

    /// Lists the slices, with those that carry traffic first.
    fn slices(&self) -> Panel {
        let old = self.old.slices.slices.iter();
        let old: HashMap<_, _> = old.map(|own| ((&own.port, &own.name), own)).collect();
        let fresh = SliceStatus::default();
        let rows = self.new.slices.slices.iter().map(|slice| {
            let old = old.get(&(&slice.port, &slice.name));
            self.slice(old.copied().unwrap_or(&fresh), slice)
        });
        let mut rows: Vec<_> = rows.collect();
        rows.sort_by_key(|(is_idle, _)| *is_idle);
        Panel {
            title: "Slices",
            heading: &[
                "PORT",
                "SLICE",
                ">OUT bit/s",
                ">CIR",
                ">PIR",
                ">QUEUED",
                ">DROPS/s",
                "OF PIR, ┃ IS CIR",
            ],
            rows: rows.into_iter().map(|(_, row)| row).collect(),
        }
    }

    fn slice(&self, old: &SliceStatus, new: &SliceStatus) -> (bool, Vec<Span<'static>>) {
        let bytes = |own: &SliceStatus| own.queues().map(|class| class.sent_bytes).sum();
        let drops = |own: &SliceStatus| own.classes.iter().map(ClassStatus::dropped).sum();
        let (sent, drops) = (
            8.0 * self.rate((old, new), bytes),
            self.rate((old, new), drops),
        );
        let queued: u64 = new.queues().map(|class| class.queued_packets).sum();
        let port = self.new.ports.ports.iter().find(|own| own.name == new.port);
        let cir = new.guaranteed_rate as f64;
        let color = match sent > cir {
            true => Color::Yellow,
            false => Color::Green,
        };
        let most = new.shaping_rate.or(port.and_then(|port| port.speed));
        let gauge = |most: f64| bar(sent / most, (cir > 0.0).then_some(cir / most), color);
        let row = vec![
            name(&new.port),
            name(new.name.as_deref().unwrap_or("(none)")),
            figure(sent),
            figure(cir),
            (new.shaping_rate).map_or("-".into(), |pir| figure(pir as f64)),
            figure(queued as f64),
            loss(drops),
            most.map_or("".into(), |most| gauge(most as f64)),
        ];
        (sent + drops == 0.0, row)
    }

    fn subscribers(&self) -> Panel {
        let rows = self.new.busiest.sessions.iter().map(|session| {
            let who = match (session.seid, session.tenant_id()) {
                (Some(seid), _) => format!("SEID {seid}"),
                (None, "default") => session.context_id().into(),
                (None, tenant) => format!("{tenant}/{}", session.context_id()),
            };
            vec![
                name(&who),
                name(session.prefixes.first().map_or("-", String::as_str)),
                figure(session.uplink_rate as f64),
                figure(session.downlink_rate as f64),
            ]
        });
        Panel {
            title: "Busiest subscribers",
            heading: &["SESSION", "PREFIX", ">UP bit/s", ">DOWN bit/s"],
            rows: rows.collect(),
        }
    }

    fn drops(&self) -> Panel {
        let both = self.old.counters.drops.iter().zip(&self.new.counters.drops);
        let mut seen: Vec<_> = both.filter(|(_, new)| new.packets > 0).collect();
        seen.sort_by_key(|(old, new)| {
            std::cmp::Reverse((new.packets.saturating_sub(old.packets), new.packets))
        });
        let rows = seen.into_iter().map(|both @ (_, count)| {
            let rate = loss(self.rate(both, |own| own.packets));
            vec![name(&count.name), rate, count.packets.to_string().into()]
        });
        Panel {
            title: "Drops",
            heading: &["REASON", ">pkt/s", ">TOTAL"],
            rows: rows.collect(),
        }
    }
}
