//! The classifier against DPDK's `rte_acl`, on the same rules and packets.
//!
//! It fails if they give different answers, or if the classifier takes more than [`TARGET`] times
//! as long. The one argument, if any, is the seed.

mod peer;
mod sets;

use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use kedge_engine::BURST;
use kedge_engine::classifier::{Classifier, Fields};
use kedge_engine::flow::{Flow, Transport};
use pipeline_spec::{Filter, Match, Span, limits};

use crate::peer::Peer;
use crate::sets::{KINDS, Kind, Packet, Rule};

const TARGET: f64 = 1.5;
const PACKETS: usize = 32_768;
const PASSES: usize = 2;
/// The two take turns, and each one's best time counts.
const ROUNDS: usize = 9;

fn main() -> Result<()> {
    let seed = std::env::args().nth(1).map_or(Ok(1), |seed| seed.parse());
    let seed = seed.context("the seed must be a number")?;
    let peer = kedge_perf::build_peer("rte_acl")?;
    println!("| set | rules | rte_acl ns | kedge ns | ratio | singly ns | compile ms | kB |");
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    let mut worst = 0f64;
    for count in [100, 10_000] {
        for kind in &KINDS {
            worst = worst.max(compare(&peer, kind, count, seed)?);
        }
    }
    ensure!(
        worst <= TARGET,
        "the ratio {worst:.2} is above the target of {TARGET}"
    );
    Ok(())
}

/// Prints a row, and returns the ratio of the times.
fn compare(peer: &Path, kind: &Kind, count: usize, seed: u64) -> Result<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    let rules = sets::rules(kind, count, &mut random);
    let trace = sets::trace(&rules, PACKETS, &mut random);
    let (mut peer, expected) = Peer::start(peer, &rules, &trace, PASSES)?;

    let matches: Vec<Match> = rules.iter().map(to_match).collect();
    let start = Instant::now();
    let classifier = Classifier::compile(&matches, limits::TABLE_BYTES)?;
    let compiling = start.elapsed();
    let flows: Vec<Flow> = trace.iter().map(to_flow).collect();
    let fields: Vec<Fields> = (flows.iter())
        .map(|flow| Fields {
            link: None,
            flow: Some(flow),
        })
        .collect();

    let mut best = [Duration::MAX; 3];
    for _ in 0..ROUNDS {
        let in_bursts = time(&expected, |found| {
            for (fields, found) in fields.chunks(BURST).zip(found.chunks_mut(BURST)) {
                classifier.first_of_each(fields, found);
            }
        })?;
        let singly = time(&expected, |found| {
            for (&fields, found) in fields.iter().zip(found) {
                *found = classifier.first(fields);
            }
        })?;
        for (best, taken) in best.iter_mut().zip([peer.time()?, in_bursts, singly]) {
            *best = taken.min(*best);
        }
    }
    let [theirs, ours, singly] =
        best.map(|best| best.as_nanos() as f64 / (PASSES * PACKETS) as f64);
    println!(
        "| {} | {count} | {theirs:.1} | {ours:.1} | {:.2} | {singly:.1} | {:.1} | {} |",
        kind.name,
        ours / theirs,
        compiling.as_secs_f64() * 1e3,
        classifier.bytes() / 1000,
    );
    Ok(ours / theirs)
}

fn time(expected: &[Option<u32>], classify: impl Fn(&mut [Option<u32>])) -> Result<Duration> {
    let mut found = vec![Some(u32::MAX); PACKETS];
    let start = Instant::now();
    for _ in 0..PASSES {
        classify(black_box(&mut found));
    }
    let taken = start.elapsed();
    for (packet, (ours, theirs)) in found.iter().zip(expected).enumerate() {
        ensure!(
            ours == theirs,
            "packet {packet}: kedge finds {ours:?}, rte_acl {theirs:?}"
        );
    }
    Ok(taken)
}

fn to_match(&[protocol, source, destination, from, to]: &Rule) -> Match {
    fn span<T: Copy + PartialOrd>(
        range: (u32, u32),
        all: u32,
        cast: fn(u32) -> T,
    ) -> Option<Span<T>> {
        (range != (0, all)).then(|| Span::new(cast(range.0), cast(range.1)))
    }
    let addresses = |range| span(range, u32::MAX, |bits| IpAddr::from(Ipv4Addr::from(bits)));
    let ports = |range| span(range, 65535, |port| port as u16);
    let ip = Filter {
        source: addresses(source),
        destination: addresses(destination),
        protocol: span(protocol, 255, |protocol| protocol as u8),
        source_port: ports(from),
        destination_port: ports(to),
        ..Filter::default()
    };
    Match {
        ip,
        ..Match::default()
    }
}

fn to_flow(&[protocol, source, destination, from, to]: &Packet) -> Flow {
    Flow {
        source: source.into(),
        destination: destination.into(),
        protocol: protocol as u8,
        transport: match protocol {
            6 | 17 => Transport::Ports {
                source: from as u16,
                destination: to as u16,
                tcp_flags: 0,
            },
            1 => Transport::Icmp(to as u16),
            _ => Transport::Unknown,
        },
        ..Flow::default()
    }
}
