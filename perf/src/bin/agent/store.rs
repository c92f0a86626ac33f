//! What the store costs a create, and how fast a million contexts come back from it.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use kedge_api::{Agent, Backend, Listen, Optional, Server, open_disk};
use kedge_core::store::CHECKPOINT;
use kedge_perf::{median, node};
use kedge_runtime::Simulation;
use tokio::runtime::Runtime;
use tonic::transport::Channel;

use crate::{BULK, ROUNDS, call_rate, create};

/// A reply waits for the disk, so a client needs more calls in flight to keep the agent busy.
const IN_FLIGHT: u32 = 256;
const CALLS: u32 = 20_000;
const MILLION: u32 = 1_000_000;

fn start(folder: Option<&Path>) -> Result<(Server, Simulation)> {
    let node = node()?;
    let (simulation, publisher) = Simulation::new(&node, 1)?;
    let mut listen = Listen {
        restconf: Optional::Off,
        metrics: Optional::Off,
        ..Listen::default()
    };
    listen.grpc.set_port(0);
    let store = folder.map(open_disk).transpose()?;
    let store = store.map(|disk| (Backend::Disk(disk), CHECKPOINT));
    let mut server = Server::open(Agent::new(node, Box::new(publisher)), &listen, store)?;
    server.serve();
    Ok((server, simulation))
}

/// Contexts a second, in calls of `size`.
async fn rate(server: &Server, first: u32, count: u32, size: u32) -> Result<f64> {
    let endpoint = Channel::from_shared(format!("http://{}", server.grpc_address()))?;
    let firsts = (first..first + count).step_by(size as usize);
    let calls = firsts.map(|first| Some(create(first, size))).collect();
    let lanes = if size == 1 { IN_FLIGHT } else { 4 };
    Ok(call_rate(&endpoint.connect().await?, lanes, calls).await? * f64::from(size))
}

/// Says whether the goals are met.
pub fn measure(runtime: &Runtime) -> Result<bool> {
    // Beside the program, since the temporary folder may be in memory.
    let folder = std::env::current_exe()?.with_file_name("bench-store");
    _ = std::fs::remove_dir_all(&folder);
    let (plain, stored) = (start(None)?, start(Some(&folder))?);
    let mut rates: [Vec<f64>; 2] = Default::default();
    for round in 0..ROUNDS {
        for (rates, (server, _)) in rates.iter_mut().zip([&plain, &stored]) {
            rates.push(runtime.block_on(rate(server, round * CALLS, CALLS, 1))?);
        }
    }
    plain.0.stop();
    let ([in_memory, single], made) = (rates.map(median), ROUNDS * CALLS);
    let mut bulk = Vec::new();
    for first in (made..MILLION).step_by(made as usize) {
        bulk.push(runtime.block_on(rate(&stored.0, first, made, BULK))?);
    }
    stored.0.stop();

    let began = Instant::now();
    let (server, _simulation) = start(Some(&folder))?;
    let loaded = f64::from(MILLION) / began.elapsed().as_secs_f64();
    ensure!(
        server.stop().counters().sessions == u64::from(MILLION),
        "contexts were lost"
    );
    std::fs::remove_dir_all(&folder)?;

    let (share, bulk) = (single / in_memory, median(bulk));
    let (of_single, of_bulk) = (loaded / single, loaded / bulk);
    println!(
        "stored single creates     {single:>9.0} /s   {share:.2} of those in memory (goal 0.5)"
    );
    println!("stored bulk creates       {bulk:>9.0} /s");
    println!(
        "loading 1,000,000         {loaded:>9.0} /s   {of_single:.1} times single creates (goal 3), \
         {of_bulk:.1} times bulk"
    );
    Ok(share >= 0.5 && of_single >= 3.0)
}
