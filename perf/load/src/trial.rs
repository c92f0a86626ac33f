//! One trial: frames at an even rate, and those that come back.
//!
//! A frame's last eight bytes say when it was due to be sent, whenever it really was. So a stall
//! of the generator, or a full ring, shows in the latency and does not hide slow packets.

use std::time::Duration;

use anyhow::Result;
use arrayvec::ArrayVec;
use dpdk::{Clock, Mbuf, Pool, RxQueue, TxQueue};
use hdrhistogram::Histogram;
use serde_json::{Value, json};

pub const STAMP_BYTES: usize = 8;
const BURST: usize = 32;
/// How long after it was due a frame may still be sent, and the last one may come back.
const GRACE: u64 = 200_000_000;
/// Sets a stamp apart from the end of a frame that is not ours.
const MARK: u64 = 0xa5c3 << 48;

pub struct Generator {
    pub clock: Clock,
    pub pool: Pool,
    pub tx: TxQueue,
    pub rx: RxQueue,
    /// They are sent in turn.
    pub frames: Vec<Vec<u8>>,
}

pub struct Outcome {
    rate: f64,
    due: u64,
    sent: u64,
    /// The frames' round-trip times, in nanoseconds.
    latencies: Histogram<u64>,
    /// The last frame was sent this long after it was due.
    lag: u64,
    duration: Duration,
}

impl Outcome {
    pub fn received(&self) -> u64 {
        self.latencies.len()
    }

    /// A ring that holds the generator back loses nothing, but does not carry the rate either.
    pub fn is_lossless(&self) -> bool {
        self.received() == self.due && u128::from(self.lag) <= self.duration.as_nanos() / 100
    }

    pub fn report(&self) -> Value {
        let at = |quantile| self.latencies.value_at_quantile(quantile) as f64 / 1e3;
        let latency = (self.received() > 0)
            .then(|| json!({"p50": at(0.5), "p99": at(0.99), "p99.9": at(0.999), "max": at(1.0)}));
        json!({
            "pps": self.rate.round(), "due": self.due, "sent": self.sent,
            "received": self.received(), "lossless": self.is_lossless(), "latency_us": latency,
        })
    }
}

impl Generator {
    /// `rate` is in frames a second.
    pub fn run(&mut self, rate: f64, duration: Duration) -> Result<Outcome> {
        let due = (rate * duration.as_secs_f64()).ceil() as u64;
        let mut latencies = Histogram::new_with_max(3_600_000_000_000, 3)?;
        let (start, gap) = (self.clock.nanoseconds(), 1e9 / rate);
        let time_of = |number: u64| start + (number as f64 * gap) as u64;
        let (mut sending, mut arrived) = (
            ArrayVec::<Mbuf, BURST>::new(),
            ArrayVec::<Mbuf, BURST>::new(),
        );
        let (mut frames, mut made) = (self.frames.iter().cycle(), 0);
        let (mut now, mut last_sent) = (start, start);
        while latencies.len() < due && now < time_of(due) + GRACE {
            while made < due && time_of(made) <= now && !sending.is_full() {
                let Some(frame) = frames.next() else { break };
                let Some(mut buffer) = self.pool.allocate(frame.len()) else {
                    break;
                };
                let bytes = buffer.bytes_mut();
                bytes.copy_from_slice(frame);
                bytes[frame.len() - STAMP_BYTES..]
                    .copy_from_slice(&(MARK ^ time_of(made)).to_be_bytes());
                sending.push(buffer);
                made += 1;
            }
            if !sending.is_empty() {
                self.tx.transmit(&mut sending);
                last_sent = now;
            }
            self.rx.receive(&mut arrived);
            now = self.clock.nanoseconds();
            let stamps = arrived
                .iter()
                .filter_map(|frame| frame.bytes().last_chunk());
            // Late frames of an earlier trial have earlier stamps.
            let times = stamps.map(|stamp| u64::from_be_bytes(*stamp) ^ MARK);
            for time in times.filter(|time| (start..=now).contains(time)) {
                latencies.saturating_record(now - time);
            }
        }
        Ok(Outcome {
            rate,
            due,
            sent: made - sending.len() as u64,
            latencies,
            lag: last_sent.saturating_sub(time_of(due)),
            duration,
        })
    }
}
