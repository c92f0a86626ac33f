//! The scheduler alone, beside DPDK's `rte_sched`, in interleaved rounds.
//!
//! Bursts of packets go to random classes and come round again once sent. Every slice has a
//! shaper, but no rate is reached, so this measures the work and not the waiting. It prints a table,
//! and fails if a target is missed. Given `SLICES CLASSES LOAD`, it runs that case alone, for a
//! profiler.

use std::num::NonZeroU64;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use arrayvec::ArrayVec;
use kedge_engine::BURST;
use kedge_engine::scheduler::{Planner, Scheduler, Sink, Ticket};
use kedge_perf::{build_peer, median, output};
use pipeline_spec::{
    BitRate, Class, ClassKey, ClassMatch, DropReason, PortId, PortSlices, Slice, SliceId, Speed,
    Stamp, Time,
};

/// Slices, and the classes of each. The first and the last are held to [`MOST_GROWTH`].
const SHAPES: [(u16, u8); 4] = [(2, 8), (2, 1), (64, 4), (1024, 8)];
const MOST_GROWTH: f64 = 2.0;
/// An idle port; a congested one on which most classes stay below their share; and one on which
/// every packet has to wait.
const LOADS: [Load; 3] = [
    Load {
        name: "idle",
        backlog: 0,
        held: false,
    },
    Load {
        name: "congested",
        backlog: 4096,
        held: false,
    },
    Load {
        name: "held",
        backlog: 4096,
        held: true,
    },
];
const ROUNDS: usize = 5;
const PACKETS: usize = 500_000;
const CAPACITY: usize = 32_768;
const RATE: BitRate = BitRate(400_000_000_000);
const FRAME: u16 = 128;

#[derive(Clone, Copy)]
struct Load {
    name: &'static str,
    /// Packets that stay queued.
    backlog: usize,
    /// Each burst finds the transmit ring full, so none of it can skip the queues.
    held: bool,
}

/// As large as a pointer to a buffer.
type Packet = NonZeroU64;

struct Idle {
    packets: Vec<Packet>,
    dropped: usize,
}

impl Sink<Packet> for Idle {
    fn send(&mut self, packet: Packet, _: bool) {
        self.packets.push(packet);
    }

    fn discard(&mut self, packet: Packet, _: DropReason) {
        self.packets.push(packet);
        self.dropped += 1;
    }
}

fn policy(slices: u16, classes: u8) -> PortSlices {
    let cir = |id: u16| RATE.0 / 4 / u64::from(slices) * u64::from(1 + id % 4);
    let class = |cir: u64, dscp: u8| Class {
        key: ClassKey(u32::from(dscp) + 1),
        matches: ClassMatch {
            dscps: (dscp > 0).then_some(dscp).into_iter().collect(),
            ..ClassMatch::default()
        },
        strict_high: dscp == 1,
        cir: BitRate(cir / 64 * u64::from(1 + dscp % 4)),
        pir: None,
        drop_probability: None,
        buffer: None,
    };
    let slice = |id| Slice {
        id: SliceId(id),
        cir: BitRate(cir(id)),
        pir: Some(RATE),
        classes: (0..classes).map(|dscp| class(cir(id), dscp)).collect(),
        policers: Vec::new(),
        stamp: Stamp::default(),
    };
    PortSlices {
        port: PortId(0),
        slices: (1..=slices).map(slice).collect(),
    }
}

/// Nanoseconds per packet.
fn measure(slices: u16, classes: u8, load: Load) -> Result<f64> {
    let speed = Speed {
        rate: RATE,
        of_link: false,
    };
    let mut planner = Planner::new(PortId(0));
    let plan = planner.plan(Some(&policy(slices, classes)), speed, CAPACITY);
    let mut scheduler = Scheduler::new(CAPACITY);
    scheduler.adopt(Time(0), plan);
    let mut random = fastrand::Rng::with_seed(1);
    let targets: Vec<u16> = (0..=u16::MAX)
        .map(|_| random.u16(1..=slices) << 4 | u16::from(random.u8(..classes)))
        .collect();
    let mut idle = Idle {
        packets: vec![Packet::MIN; BURST],
        dropped: 0,
    };

    let mut next = 0_u16;
    let mut next_ticket = || {
        next = next.wrapping_add(1);
        let target = targets[usize::from(next)];
        Ticket {
            slice: SliceId(target >> 4),
            dscp: target as u8 & 15,
            length: FRAME,
            ..Ticket::default()
        }
    };
    for _ in 0..load.backlog {
        scheduler.enqueue(Time(0), Packet::MIN, next_ticket(), &mut idle);
    }

    let (mut sent, start) = (0, Instant::now());
    while sent < PACKETS {
        let now = Time(start.elapsed().as_nanos() as u64);
        let mut burst = ArrayVec::new();
        for packet in idle
            .packets
            .drain(idle.packets.len().saturating_sub(BURST)..)
        {
            burst.push((packet, next_ticket()));
        }
        let spare = idle.packets.len();
        if load.held {
            scheduler.submit(now, &mut burst, 0, &mut idle);
        }
        scheduler.submit(now, &mut burst, BURST, &mut idle);
        sent += idle.packets.len() - spare;
    }
    let elapsed = start.elapsed();

    let counted: u64 = (planner.statistics().iter()).map(|c| c.sent.packets).sum();
    ensure!(counted as usize + idle.dropped == sent, "a packet was lost");
    ensure!(idle.dropped < sent / 100, "{} drops", idle.dropped);
    Ok(elapsed.as_nanos() as f64 / counted as f64)
}

fn main() -> Result<()> {
    if let [slices, classes, name] = &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        let load = LOADS.into_iter().find(|load| load.name == name);
        let load = load.context("the load is idle, congested or held")?;
        println!(
            "{:.1} ns",
            measure(slices.parse()?, classes.parse()?, load)?
        );
        return Ok(());
    }
    let peer = build_peer("rte_sched")?;
    let mut misses = 0;
    println!("load      slices x classes  kedge ns  rte_sched ns  ratio  growth");
    for load in LOADS {
        let mut rounds = SHAPES.map(|_| (Vec::new(), Vec::new()));
        for _ in 0..ROUNDS {
            for ((slices, classes), (ours, theirs)) in SHAPES.into_iter().zip(&mut rounds) {
                ours.push(measure(slices, classes, load)?);
                theirs.push(measure_peer(&peer, slices, classes, load)?);
            }
        }
        let medians = rounds.map(|(ours, theirs)| (median(ours), median(theirs)));
        for ((slices, classes), (ours, theirs)) in SHAPES.into_iter().zip(medians) {
            let (name, ratio, growth) = (load.name, ours / theirs, ours / medians[0].0);
            println!(
                "{name:9} {slices:6} x {classes:<7} {ours:9.1} {theirs:13.1} {ratio:6.2} {growth:7.2}"
            );
            misses += usize::from(ratio >= 1.0 || growth > MOST_GROWTH);
        }
    }
    ensure!(misses == 0, "{misses} cases miss a target");
    Ok(())
}

fn measure_peer(peer: &Path, slices: u16, classes: u8, load: Load) -> Result<f64> {
    let arguments = [slices.into(), classes.into(), load.backlog, PACKETS];
    let text = output(Command::new(peer).args(arguments.map(|n| n.to_string())))?;
    Ok(text.trim().parse()?)
}
