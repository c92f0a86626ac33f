//! A load generator over `net_memif` or a pair of NICs. It prints JSON.

mod search;
mod trial;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use dpdk::{Clock, Device, DeviceName, DeviceOptions, Eal, EalOptions, Memory, Pool, PoolShape};
use pcap_parser::{Linktype, parse_pcap};
use serde_json::json;

use self::trial::{Generator, STAMP_BYTES};

const LEAST_RATE: f64 = 1000.0;
const WARMING_RATE: f64 = 200_000.0;
/// From Ethernet, IPv4 and UDP with a stamp, to the longest frame of a 1500-byte MTU.
const FRAME_BYTES: std::ops::RangeInclusive<usize> = 42 + STAMP_BYTES..=1514;

/// Sends frames through a device under test, and measures their loss and latency
#[derive(Parser)]
struct Arguments {
    /// A pcap file of the frames to send in turn. The last 8 bytes of each are overwritten
    #[arg(long)]
    frames: PathBuf,
    /// The PCI address or vdev string of the device to send on
    #[arg(long)]
    device: DeviceName,
    /// The device that the frames come back on, if it is another
    #[arg(long)]
    back: Option<DeviceName>,
    /// Frames a second
    #[arg(long)]
    rate: f64,
    /// Search for the highest rate without loss, up to --rate (RFC 2544)
    #[arg(long)]
    search: bool,
    /// Of each trial
    #[arg(long, default_value_t = 60.0)]
    seconds: f64,
    #[arg(long, default_value_t = 0)]
    core: usize,
}

fn read_frames(path: &Path) -> Result<Vec<Vec<u8>>> {
    let file = std::fs::read(path)?;
    let (rest, capture) = parse_pcap(&file).map_err(|_| anyhow!("it is not a pcap file"))?;
    ensure!(rest.is_empty(), "it is cut short");
    ensure!(
        capture.header.network == Linktype::ETHERNET,
        "it is not of Ethernet"
    );
    let frames = Vec::from_iter(capture.blocks.iter().map(|block| block.data.to_vec()));
    ensure!(!frames.is_empty(), "it has no frames");
    let all_fit = frames
        .iter()
        .all(|frame| FRAME_BYTES.contains(&frame.len()));
    ensure!(all_fit, "each frame must have {FRAME_BYTES:?} bytes");
    Ok(frames)
}

fn start(arguments: &Arguments, frames: Vec<Vec<u8>>) -> Result<Generator> {
    let names = [&arguments.device].into_iter().chain(&arguments.back);
    let names = Vec::from_iter(names.cloned());
    let memory = match dpdk::free_huge_page_bytes() >> 20 {
        128.. => Memory::HugePages,
        _ => Memory::SmallPages(256 << 20),
    };
    let eal = Eal::start(&EalOptions {
        cores: &[arguments.core],
        devices: &names,
        memory,
        extra_arguments: &["--no-telemetry".into()],
    })?;
    let core = core_affinity::CoreId { id: arguments.core };
    ensure!(
        core_affinity::set_for_current(core),
        "core {} is not available",
        core.id
    );
    let open = |name| Device::open(eal, name);
    let devices = names.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    let shape = PoolShape {
        buffers: 32_767,
        frame: 2048,
        cached: true,
    };
    let pool = Pool::new(eal, shape, devices[0].numa_node())?;
    let options = DeviceOptions {
        queues: 1,
        descriptors: 4096,
        mtu: 1500,
        tag_bytes: 0,
        mac: None,
        rss: None,
    };
    let (mut tx, mut rx) = (None, None);
    for device in devices {
        let mut started = device.start(&options, pool)?;
        let deadline = Instant::now() + Duration::from_secs(20);
        while !started.port.link().up {
            ensure!(Instant::now() < deadline, "a link stays down");
            std::thread::sleep(Duration::from_millis(10));
        }
        eprintln!("a link is up, with MAC {:02x?}", started.mac);
        (tx, rx) = (tx.or(started.tx.pop()), started.rx.pop());
    }
    Ok(Generator {
        clock: Clock::start(eal),
        pool,
        tx: tx.context("the device cannot send")?,
        rx: rx.context("the device cannot receive")?,
        frames,
    })
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let (rate, seconds) = (arguments.rate, arguments.seconds);
    ensure!(
        (LEAST_RATE..=1e9).contains(&rate),
        "--rate must be from 1000 to 1e9"
    );
    ensure!(
        (0.01..=3000.0).contains(&seconds),
        "--seconds must be from 0.01 to 3000"
    );
    let path = &arguments.frames;
    let frames = read_frames(path).with_context(|| path.display().to_string())?;
    let mut generator = start(&arguments, frames)?;
    let answers = |_| generator.run(LEAST_RATE * 10.0, Duration::from_millis(100));
    let answered = (0..20)
        .map(answers)
        .any(|trial| trial.is_ok_and(|it| it.received() > 0));
    ensure!(
        answered,
        "no frame came back. Check the MACs, the routes and the sessions."
    );
    // The first touch of each buffer of a ring may be a page fault, so every one is used before.
    generator.run(rate.min(WARMING_RATE), Duration::from_millis(500))?;
    let mut trials = Vec::new();
    let mut run = |rate| {
        let outcome = generator.run(rate, Duration::from_secs_f64(seconds))?;
        trials.push(outcome.report());
        anyhow::Ok(outcome.is_lossless())
    };
    let lossless = match arguments.search {
        true => search::highest_rate(LEAST_RATE, rate, run)?,
        false => run(rate)?.then_some(rate),
    };
    println!(
        "{}",
        json!({"lossless_pps": lossless.map(f64::round), "trials": trials})
    );
    Ok(())
}
