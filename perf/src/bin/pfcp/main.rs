//! How fast sessions shaped like Open5GS's are established, beside how fast heartbeats are
//! answered, and how much usage a crash can lose. It fails if either misses its goal.
//!
//! `pfcp ADDRESS COUNT FIRST_UE FIRST_TEID` instead gives that many to the running node whose PFCP
//! is at that loopback address, with TEIDs that count up, for the forwarding benchmark.

mod checkpoint;
mod messages;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kedge_api::{Agent, Listen, Server};
use kedge_perf::{median, node};
use kedge_runtime::Simulation;

use self::messages::{SMF, establishment, node_message};

/// As in the `kedge` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: u32 = 5;
const REQUESTS: u32 = 20_000;
const IN_FLIGHT: usize = 64;
const GOAL: f64 = 0.25;

/// Requests a second. Each must be answered, and accepted where its response has a cause.
fn rate(socket: &UdpSocket, requests: &[Vec<u8>]) -> Result<f64> {
    let (start, mut buffer) = (Instant::now(), [0; 2048]);
    let (mut sent, mut answered) = (0, 0);
    while answered < requests.len() {
        while sent < requests.len().min(answered + IN_FLIGHT) {
            socket.send(&requests[sent])?;
            sent += 1;
        }
        socket
            .recv(&mut buffer)
            .context("a request got no response")?;
        match (buffer[1], buffer[29]) {
            (1, _) => {
                _ = socket.send(&node_message(
                    2,
                    u32::from_be_bytes([0, buffer[4], buffer[5], buffer[6]]),
                ))?
            }
            (51, cause @ 2..) => bail!("an establishment got cause {cause}"),
            _ => answered += 1,
        }
    }
    Ok(requests.len() as f64 / start.elapsed().as_secs_f64())
}

fn associate(node: SocketAddr) -> Result<UdpSocket> {
    ensure!(node.ip().is_loopback(), "{node} is not on loopback");
    let socket = UdpSocket::bind((Ipv4Addr::from(SMF), 0))?;
    socket.connect(node)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    rate(&socket, &[node_message(5, 0)])?;
    Ok(socket)
}

fn load(address: &str, count: &str, ue: &str, teid: &str) -> Result<()> {
    let (ue, teid) = (ue.parse::<Ipv4Addr>()?.to_bits(), teid.parse::<u32>()?);
    let session = |number| establishment(number, (ue + number).into(), Some(teid + number));
    let requests: Vec<_> = (0..count.parse()?).map(session).collect();
    rate(&associate(address.parse()?)?, &requests).map(drop)
}

fn main() -> Result<()> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => {}
        [address, count, ue, teid] => return load(address, count, ue, teid),
        _ => bail!("usage: pfcp [ADDRESS COUNT FIRST_UE FIRST_TEID]"),
    }
    let node = node()?;
    let (_simulation, publisher) = Simulation::new(&node, 1)?;
    let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let listen = Listen {
        grpc: any_port,
        pfcp: vec![any_port],
        ..Listen::default()
    };
    let server = Server::start(Agent::new(node, Box::new(publisher)), &listen)?;
    let socket = associate(server.pfcp_addresses()[0])?;
    let (mut heartbeats, mut sessions, mut ratios) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let numbers = round * REQUESTS..(round + 1) * REQUESTS;
        let requests: Vec<_> = numbers.clone().map(|own| node_message(1, own)).collect();
        let answered = rate(&socket, &requests)?;
        let session = |own| establishment(own, (0x6440_0001 + own).into(), None);
        let established = rate(&socket, &Vec::from_iter(numbers.map(session)))?;
        heartbeats.push(answered);
        sessions.push(established);
        ratios.push(established / answered);
    }
    server.stop();
    let [heartbeats, sessions, ratio] = [heartbeats, sessions, ratios].map(median);
    println!("heartbeats a second      {heartbeats:.0}");
    println!("establishments a second  {sessions:.0}");
    println!("ratio                    {ratio:.2} (goal {GOAL})");
    ensure!(checkpoint::measure()?, "checkpoints miss their goal");
    ensure!(ratio >= GOAL, "establishments miss their goal");
    Ok(())
}
