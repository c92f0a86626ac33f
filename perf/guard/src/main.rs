//! Holds the engine to budgets that do not depend on time: instructions per packet, which
//! callgrind counts, and bytes per context. Build it with `--release`.
//!
//! Given a row's number it forwards that row's packets, which is what callgrind runs.

mod buffer;
mod case;
mod operator;

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use kedge_engine::{BURST, Burst, Engine, Packet, Resources, Worker, assemble};
use pipeline_spec::{Pipeline, PortId, Time};

use self::buffer::{Buffer, Device};
use self::case::{Case, Kind};

/// Instructions per packet, down and up. Each is about a tenth above what was measured.
const BUDGETS: [(Kind, [u64; 2]); 6] = [
    (Kind::Operator, [1165, 1395]),
    (Kind::Gtpu, [495, 520]),
    (Kind::Gre, [475, 540]),
    (Kind::IpInIp, [465, 560]),
    (Kind::V6, [675, 560]),
    (Kind::Bearer, [995, 1085]),
];
const BYTES_PER_CONTEXT: i64 = 512;
const SESSIONS: u32 = 1024;
const MANY_SESSIONS: u32 = 100_000;

fn rows() -> impl Iterator<Item = (Case, u64)> {
    BUDGETS.into_iter().flat_map(|(kind, budgets)| {
        [false, true].map(|uplink| (Case { kind, uplink }, budgets[usize::from(uplink)]))
    })
}

fn engine(case: Case) -> Result<Engine<Buffer>> {
    let resources = Resources {
        workers: 1,
        spare_buffers: 1024,
        udp6_offload: Vec::new(),
        promiscuous: false,
    };
    Ok(assemble(&case.node(), &resources)?)
}

fn add_sessions(engine: &mut Engine<Buffer>, case: Case, count: u32) -> Result<()> {
    engine.publisher.commit(case.shared_changes())?;
    for number in 0..count {
        engine.publisher.commit(vec![case.session(number)])?;
        engine.publisher.settle();
    }
    Ok(())
}

/// callgrind counts within this function, which it finds by name.
#[inline(never)]
fn counted(worker: &mut Worker<Buffer>, bursts: &mut [Burst<Buffer>], io: &mut Device) {
    receive(worker, bursts, io, 2);
}

#[inline(never)]
fn receive(worker: &mut Worker<Buffer>, bursts: &mut [Burst<Buffer>], io: &mut Device, round: u64) {
    for (now, burst) in (round * 500_000_000..).map(Time).zip(bursts) {
        worker.receive(now, PortId(0), burst, io);
        worker.poll(now, io);
    }
}

/// Sends one packet for each session, and checks what comes out. A round before it is not counted,
/// so that each meter is in use.
fn forward(case: Case) -> Result<()> {
    let mut engine = engine(case)?;
    add_sessions(&mut engine, case, SESSIONS)?;
    let sessions = Vec::from_iter(0..SESSIONS);
    let packet = |&session| Buffer::new(&case.frame(session));
    let bursts = || {
        Vec::from_iter(
            sessions
                .chunks(BURST)
                .map(|burst| burst.iter().map(packet).collect()),
        )
    };
    let mut device = Device(Vec::with_capacity(sessions.len()));
    receive(&mut engine.workers[0], &mut bursts(), &mut device, 1);
    device.0.clear();
    counted(&mut engine.workers[0], &mut bursts(), &mut device);
    let sent = Vec::from_iter(device.0.iter().flatten());
    ensure!(sent.len() == sessions.len(), "{case:?} lost packets");
    for (session, sent) in (0..).zip(sent) {
        let headers = sent
            .bytes()
            .strip_suffix(&case.user_packet(session, 63)[..]);
        let is_right =
            headers.is_some_and(|headers| (headers.len() == case.link_length()) == case.uplink);
        ensure!(is_right, "{case:?} sent {:02x?}", sent.bytes());
    }
    Ok(())
}

fn instructions(row: usize) -> Result<u64> {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null"])
        .arg("--toggle-collect=kedge_guard::counted*")
        .arg(std::env::current_exe()?)
        .arg(row.to_string())
        .stdin(Stdio::null())
        .output()
        .context("cannot run valgrind")?;
    let report = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "row {row} failed:\n{report}");
    let total = report
        .lines()
        .find_map(|line| line.split_once("Collected :"));
    let total: u64 = total.context("callgrind gave no total")?.1.trim().parse()?;
    ensure!(total > 0, "callgrind did not find the function to count in");
    Ok(total / u64::from(SESSIONS))
}

/// All that the engine keeps for a session, the publisher's own records included.
fn bytes_per_context() -> Result<i64> {
    let case = Case {
        kind: Kind::Gtpu,
        uplink: false,
    };
    let (mut engine, mut outcome) = (engine(case)?, Ok(()));
    let heap =
        allocation_counter::measure(|| outcome = add_sessions(&mut engine, case, MANY_SESSIONS));
    outcome.map(|()| heap.bytes_current / i64::from(MANY_SESSIONS))
}

fn main() -> Result<()> {
    if let Some(row) = std::env::args().nth(1) {
        let row = row.parse().ok().and_then(|row| rows().nth(row));
        return forward(row.context("usage: kedge-guard [ROW]")?.0);
    }
    let mut excesses = 0;
    for (row, (case, budget)) in rows().enumerate() {
        let name = format!(
            "{:?}, {}",
            case.kind,
            if case.uplink { "up" } else { "down" }
        );
        let count = instructions(row)?;
        println!("{name:16}{count:5} instructions per packet (budget {budget})");
        excesses += usize::from(count > budget);
    }
    let bytes = bytes_per_context()?;
    println!(
        "{:16}{bytes:5} bytes per context (budget {BYTES_PER_CONTEXT})",
        "Data plane"
    );
    excesses += usize::from(bytes > BYTES_PER_CONTEXT);
    ensure!(excesses == 0, "{excesses} figures are over their budgets");
    Ok(())
}
