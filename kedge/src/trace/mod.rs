//! `kedge trace`: the ways of chosen packets through a running node.

mod arguments;
mod pcapng;
pub mod text;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use kedge_model::limits::TRACED_PACKETS;
use kedge_model::proto::{TraceReport, TracedPacket};
use serde_json::json;
use signal_hook::consts::{SIGINT, SIGTERM};

pub use self::arguments::Arguments;
use self::pcapng::Pcapng;
use crate::remote::print;
use crate::text::{shown, shown_path};

/// How soon a signal or the end of `--seconds` is noticed.
const TICK: Duration = Duration::from_millis(50);
/// Once `--count` is reached, packets that still wait have this long to go on.
const LINGER: Duration = Duration::from_secs(3);

struct Output<'a> {
    arguments: &'a Arguments,
    capture: Option<(&'a Path, Box<dyn Write>)>,
    pcapng: Pcapng,
    /// Standard output is not the capture.
    prints: bool,
    has_reader: bool,
    /// They go into the capture once their ways are whole.
    waiting: BTreeMap<u32, TracedPacket>,
    packets: u64,
    skipped: u64,
    lost_steps: u64,
}

/// Set by the first SIGINT or SIGTERM. A second one ends the process, whatever it waits for.
pub fn stop_flag() -> io::Result<Arc<AtomicBool>> {
    let flag = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, flag.clone())?;
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    let prints = arguments.write.as_deref() != Some(Path::new("-"));
    ensure!(
        prints || !arguments.json,
        "--json and `--write -` cannot share standard output"
    );
    ensure!(
        prints || !io::stdout().is_terminal(),
        "pcapng is not for a terminal; name a file, or pipe it into `wireshark -k -i -`"
    );
    let client = arguments.endpoint.connect()?;
    let mut next = client.trace(arguments.request())?;
    let ports = client.ports()?.ports.into_iter().map(|port| port.name);
    let mut output = Output::open(arguments, prints, ports)?;
    let is_stopped = stop_flag()?;
    tracing::info!("the trace is on");

    let mut end = arguments.seconds.map(|span| Instant::now() + span);
    let mut outcome = Ok(());
    while output.has_reader && !is_stopped.load(Relaxed) {
        let now = Instant::now();
        if output.is_full() {
            end = end.into_iter().chain([now + LINGER]).min();
        }
        if end.is_some_and(|end| end <= now) || (output.is_full() && output.waiting.is_empty()) {
            break;
        }
        match next(TICK) {
            Ok(report) => output.add(report)?,
            Err(error) => {
                outcome = Err(error.into());
                break;
            }
        }
    }
    output.finish().and(outcome)
}

impl<'a> Output<'a> {
    fn open(
        arguments: &'a Arguments,
        prints: bool,
        ports: impl Iterator<Item = String>,
    ) -> anyhow::Result<Self> {
        let capture: Option<(_, Box<dyn Write>)> = match arguments.write.as_deref() {
            Some(path) if prints => {
                let file = File::create(path).with_context(|| cannot_write(path))?;
                Some((path, Box::new(file)))
            }
            Some(path) => Some((path, Box::new(io::stdout()))),
            None => None,
        };
        let mut output = Self {
            arguments,
            capture,
            pcapng: Pcapng::default(),
            prints,
            has_reader: true,
            waiting: BTreeMap::new(),
            packets: 0,
            skipped: 0,
            lost_steps: 0,
        };
        let header = output.pcapng.start(ports);
        output.record(&header).map(|()| output)
    }

    fn is_full(&self) -> bool {
        self.arguments.count != 0 && self.packets >= self.arguments.count
    }

    fn add(&mut self, report: TraceReport) -> anyhow::Result<()> {
        let (mut lines, mut blocks) = (String::new(), Vec::new());
        for packet in report.packets {
            let is_continued = self.waiting.remove(&packet.number).is_some();
            if !is_continued && self.is_full() {
                continue;
            }
            self.packets += u64::from(!is_continued);
            lines += &match self.arguments.json {
                true => format!("{}\n", text::to_json(&packet)),
                false => text::text(&packet, is_continued),
            };
            if text::is_waiting(&packet) {
                self.waiting.insert(packet.number, packet);
            } else if self.capture.is_some() {
                blocks.extend(self.pcapng.packet(&packet));
            }
        }
        for drops in report.unseen_drops {
            let (reason, count) = (drops.reason, drops.packets);
            let line = format!("{count} dropped unseen as {reason}: {}", drops.meaning);
            let object = json!({ "outcome": "unseen", "reason": reason, "packets": count });
            match (self.prints, self.arguments.json) {
                (true, true) => lines += &format!("{object}\n"),
                (true, false) => lines += &format!("{}\n", shown(&line)),
                (false, _) => tracing::warn!("{line}"),
            }
        }
        if self.skipped == 0 && report.skipped_packets > 0 {
            tracing::warn!("over {TRACED_PACKETS} packets a second match, so some are skipped");
        }
        self.skipped += report.skipped_packets;
        self.lost_steps += report.lost_steps;
        self.record(&blocks)?;
        self.has_reader &= !self.prints || print(&lines)?;
        Ok(())
    }

    fn record(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let Some((path, file)) = &mut self.capture else {
            return Ok(());
        };
        match file.write_all(bytes).and_then(|()| file.flush()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => self.has_reader = false,
            outcome => outcome.with_context(|| cannot_write(path))?,
        }
        Ok(())
    }

    fn finish(mut self) -> anyhow::Result<()> {
        for packet in std::mem::take(&mut self.waiting).values() {
            self.record(&self.pcapng.packet(packet))?;
        }
        let (packets, skipped, lost) = (self.packets, self.skipped, self.lost_steps);
        tracing::info!("{packets} packets traced, {skipped} skipped, {lost} steps lost");
        Ok(())
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", shown_path(path))
}
