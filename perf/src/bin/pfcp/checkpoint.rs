//! What a crash can lose among 100,000 sessions that all have traffic: the interval between two
//! checkpoints, and the time that one takes to reach the disk.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kedge_api::{Agent, open_disk};
use kedge_core::store::CHECKPOINT;
use kedge_perf::{median, node};
use kedge_pfcp::{Datagram, Path, Settings};
use kedge_runtime::Simulation;
use kedge_store::{Command, Event, Store};
use pipeline_spec::{Mac, PortId, StaticNeighbor, Time};

use crate::messages::{GNB, SMF, establishment, node_message};

const SESSIONS: u32 = 100_000;
const FIRST_UE: u32 = 0x6440_0001;
const ROUNDS: u32 = 21;
/// The default tenant counts as one more session, which puts each checkpoint off by a little.
const INTERVAL: Duration = CHECKPOINT.saturating_add(Duration::from_millis(1));
const GOAL: Duration = Duration::from_secs(1);

/// An empty UDP datagram from 203.0.113.1 to a UE.
fn frame(ue: u32) -> Vec<u8> {
    let mut ip = [
        0x4500_001c,
        0,
        0x4011_0000,
        0xcb00_7101,
        ue,
        0x0035_0035,
        0x0008_0000,
    ];
    let sum: u32 = (ip[..5].iter().map(|word| (word >> 16) + (word & 0xffff))).sum();
    ip[2] |= 0xffff - sum % 0xffff;
    let link = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0];
    [&link, ip.map(u32::to_be_bytes).as_flattened()].concat()
}

/// Stores what has changed, and gives its size.
fn flush(agent: &mut Agent, store: &Store) -> Result<usize> {
    let slots = agent.take_changed(true, true);
    let writes = agent.writes(&slots).into_iter();
    let writes = Vec::from_iter(writes.map(|(slot, bytes)| (slot.key(), bytes)));
    let size = writes.iter().flat_map(|(_, own)| own).map(|own| own.len());
    let (size, mut is_stored) = (size.sum(), writes.is_empty());
    if !is_stored {
        store.send(Command::Write(kedge_store::Group {
            writes,
            handovers: Vec::new(),
            is_first: true,
            is_last: true,
        }));
    }
    while !is_stored {
        std::thread::sleep(Duration::from_micros(100));
        for event in store.take_events() {
            if let Event::Failed(cause) = &event {
                bail!("{cause}");
            }
            is_stored |= matches!(event, Event::Stored);
        }
    }
    Ok(size)
}

/// Says whether the goal is met.
pub fn measure() -> Result<bool> {
    let mut node = node()?;
    node.neighbors.push(StaticNeighbor {
        address: GNB.into(),
        mac: Mac([2, 0, 0, 0, 0, 2]),
        interface: None,
    });
    let (mut simulation, publisher) = Simulation::new(&node, 1)?;
    let (mut agent, mut now) = (Agent::new(node, Box::new(publisher)), Time(1 << 60));
    agent.start_pfcp(now, Settings::default(), Vec::new());
    agent.start_storing(CHECKPOINT);
    // Beside the program, since the temporary folder may be in memory.
    let folder = std::env::current_exe()?.with_file_name("bench-checkpoints");
    _ = std::fs::remove_dir_all(&folder);
    let store = open_disk(&folder)?.start()?;

    let [local, remote] =
        [Ipv4Addr::LOCALHOST, SMF.into()].map(|own| SocketAddr::from((own, 8805)));
    let path = Path { local, remote };
    let session = |own| establishment(own, (FIRST_UE + own).into(), Some(own + 1));
    for bytes in [node_message(5, 0)]
        .into_iter()
        .chain((0..SESSIONS).map(session))
    {
        agent.receive_pfcp(now, &Datagram { path, bytes });
        agent.settle();
    }
    flush(&mut agent, &store)?;

    let frames = Vec::from_iter((FIRST_UE..FIRST_UE + SESSIONS).map(frame));
    let (mut times, mut sizes) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        now = now + INTERVAL;
        simulation.receive_burst(PortId(0), &frames);
        simulation.advance(now);
        ensure!(
            simulation.departures().count() >= frames.len(),
            "packets are lost"
        );
        let (start, mut size) = (Instant::now(), 0);
        // Polls of sessions run between its steps, as they do live. No step overlaps a write.
        while agent.core.usage.checkpoints.due() <= now {
            agent.advance(now);
            size += flush(&mut agent, &store)?;
        }
        ensure!(
            size >= 10 * frames.len(),
            "a checkpoint has left sessions out"
        );
        times.push(start.elapsed());
        sizes.push(size as f64 / 1e6);
    }
    store.stop();
    std::fs::remove_dir_all(&folder)?;
    times.sort();
    let (usual, longest, size) = (
        times[times.len() / 2],
        times[times.len() - 1],
        median(sizes),
    );
    println!("checkpoint of 100,000    {usual:.0?}, at most {longest:.0?}, {size:.1} MB");
    let loss = INTERVAL + longest;
    println!("most that a crash loses  {loss:.0?} (goal {GOAL:?})");
    Ok(loss <= GOAL)
}
