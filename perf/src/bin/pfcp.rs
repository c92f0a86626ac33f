//! How fast sessions shaped like Open5GS's are established, beside how fast heartbeats are
//! answered. It fails below a quarter.
//!
//! `pfcp ADDRESS COUNT FIRST_UE FIRST_TEID` instead gives that many to the running node whose PFCP
//! is at that loopback address, with TEIDs that count up, for the forwarding benchmark.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use kedge_api::{Agent, Listen, Server};
use kedge_perf::{median, node};
use kedge_runtime::Simulation;

/// As in the `kedge` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: u32 = 5;
const REQUESTS: u32 = 20_000;
const IN_FLIGHT: usize = 64;
const GOAL: f64 = 0.25;

const SMF: [u8; 4] = [127, 0, 0, 4];
const NODE: [u8; 4] = [192, 0, 2, 1];
const GNB: [u8; 4] = [192, 0, 2, 2];

fn ie(kind: u16, parts: &[&[u8]]) -> Vec<u8> {
    let value = parts.concat();
    [
        &kind.to_be_bytes(),
        &(value.len() as u16).to_be_bytes(),
        &value[..],
    ]
    .concat()
}

fn message(kind: u8, sequence: u32, ies: &[&[u8]]) -> Vec<u8> {
    let (flags, seid) = if kind < 50 {
        (0x20, &[][..])
    } else {
        (0x21, &[0; 8][..])
    };
    let parts = [seid, &(sequence << 8).to_be_bytes(), &ies.concat()];
    ie(u16::from_be_bytes([flags, kind]), &parts)
}

fn node_message(kind: u8, sequence: u32) -> Vec<u8> {
    let node_id = if kind == 1 {
        Vec::new()
    } else {
        ie(60, &[&[0], &SMF])
    };
    message(kind, sequence, &[&node_id, &ie(96, &[&[0xe8, 0, 0, 0]])])
}

/// Four PDRs, three FARs, a URR, a QER and a BAR. Without a TEID the node chooses, and the
/// downlink buffers, as at first. With one it is the session in use, and takes packets without a
/// QFI too, so that the same traffic serves FPC's contexts.
fn establishment(number: u32, ue: Ipv4Addr, teid: Option<u32>) -> Vec<u8> {
    let id = |kind, id: u32| ie(kind, &[&id.to_be_bytes()]);
    let octet = |kind, value| ie(kind, &[&[value]]);
    let (dnn, qer) = (ie(22, &[b"\x08internet"]), id(109, 1));
    let removal = ie(95, &[&[6]]);
    let tunnel = match teid {
        Some(teid) => ie(21, &[&[1], &teid.to_be_bytes(), &NODE]),
        None => [ie(21, &[&[0xf, 5]]), octet(124, 1)].concat(),
    };
    let text = b"permit out 58 from ff02::2/128 to assigned";
    let solicitation = ie(23, &[&[1, 0, 0, text.len() as u8], text]);
    let pdr = |own: u8, precedence, source, pdi: &[&[u8]], far, more: &[&[u8]]| {
        let pdi = ie(2, &[&octet(20, source), &pdi.concat()]);
        let parts: [&[u8]; 5] = [
            &ie(56, &[&[0, own]]),
            &id(29, precedence),
            &pdi,
            &id(108, far),
            &more.concat(),
        ];
        ie(1, &parts)
    };
    let far = |own, action, rest: &[u8]| ie(3, &[&id(108, own), &ie(44, &[&[action, 0]]), rest]);
    let to = |side, address: &[u8], teid: u32| {
        ie(
            4,
            &[
                &octet(42, side),
                &dnn,
                &ie(84, &[&[1, 0], &teid.to_be_bytes(), address]),
            ],
        )
    };
    let downlink = match teid {
        Some(teid) => far(1, 2, &to(0, &GNB, teid)),
        None => far(1, 0xc, &octet(88, 1)),
    };
    let (rate, threshold) = ([0, 5, 0xf5, 0xe1, 0], (100u64 << 20).to_be_bytes());
    let ies: [&[u8]; 13] = [
        &ie(60, &[&[0], &SMF]),
        &ie(57, &[&[2], &u64::from(number + 1).to_be_bytes(), &SMF]),
        &pdr(
            1,
            255,
            1,
            &[&dnn, &ie(93, &[&[6], &ue.octets()])],
            1,
            &[&id(81, 1), &qer],
        ),
        &pdr(2, 255, 0, &[&tunnel, &dnn], 2, &[&removal, &qer]),
        &pdr(3, 1000, 3, &[&octet(21, 7)], 1, &[&removal]),
        &pdr(4, 1, 0, &[&tunnel, &dnn, &solicitation], 3, &[&removal]),
        &downlink,
        &far(2, 2, &ie(4, &[&octet(42, 1), &dnn])),
        &far(3, 2, &to(3, &SMF, number + 1)),
        &ie(
            6,
            &[
                &id(81, 1),
                &octet(62, 2),
                &ie(37, &[&[2, 0, 0]]),
                &ie(31, &[&[1], &threshold]),
            ],
        ),
        &ie(
            7,
            &[
                &qer,
                &octet(25, 0),
                &ie(26, &[&rate, &rate]),
                &octet(124, 1),
            ],
        ),
        &ie(85, &[&octet(88, 1)]),
        &ie(159, &[b"\x08internet"]),
    ];
    message(50, number + 1, &ies)
}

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
    ensure!(ratio >= GOAL, "establishments miss their goal");
    Ok(())
}
