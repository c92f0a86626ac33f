//! Noticing at once that another node's process has ended.
//!
//! Each node listens on a TCP port, and the others keep a connection open to it. When a process
//! ends, its kernel closes those connections and refuses new ones. A node that sees both revokes
//! the dead node's lease, so etcd frees its DPN and its lock without waiting for the lease to lapse.
//!
//! Silence proves nothing here. The kernel of a node that is merely slow still accepts connections,
//! so load cannot cause a failover, and a host that fails as a whole is left to its lease.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::time::sleep;

use super::connection::Connection;
use super::etcd::{Task, soon};
use super::membership::members;

/// Open connections from other nodes. Past it the oldest is closed, and its node connects again.
const WATCHERS: usize = 256;
/// The pause between attempts to connect doubles from the first of these to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    address: SocketAddr,
    /// The process greets each connection with this random number, which tells it from whatever
    /// else may answer at the address.
    token: u64,
}

/// Listens until the runtime ends. `etcd_url` is that of a member which the node has reached.
pub async fn listen(mut address: SocketAddr, etcd_url: &str) -> io::Result<Endpoint> {
    if address.ip().is_unspecified() {
        address.set_ip(source_towards(etcd_url).await?);
    }
    let listener = TcpListener::bind(address).await?;
    let (address, token) = (listener.local_addr()?, RandomState::new().hash_one(address));
    tokio::spawn(async move {
        let mut open = VecDeque::<TcpStream>::new();
        loop {
            let Ok((mut stream, _)) = listener.accept().await else {
                sleep(LONGEST_PAUSE).await;
                continue;
            };
            let is_silent = |error: io::Error| error.kind() == ErrorKind::WouldBlock;
            open.retain(|stream| stream.try_read(&mut [0]).is_err_and(is_silent));
            if open.len() == WATCHERS {
                open.pop_front();
            }
            if stream.write_u64(token).await.is_ok() {
                open.push_back(stream);
            }
        }
    });
    Ok(Endpoint { address, token })
}

/// Asks the kernel's routing table. No packet is sent.
async fn source_towards(url: &str) -> io::Result<IpAddr> {
    let source = |peer: SocketAddr| {
        let socket = match peer {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        };
        let socket = socket.ok().filter(|socket| socket.connect(peer).is_ok());
        Some(socket?.local_addr().ok()?.ip())
    };
    let authority = url.split_once("://").map_or(url, |(_, rest)| rest);
    let found = lookup_host(authority).await?.find_map(source);
    found.ok_or_else(|| ErrorKind::NetworkUnreachable.into())
}

/// Returns once the process at `endpoint` has been seen alive and then gone.
async fn ended(endpoint: Endpoint) {
    let (mut was_alive, mut pause) = (false, FIRST_PAUSE);
    loop {
        let greeting = async {
            let mut stream = TcpStream::connect(endpoint.address).await?;
            io::Result::Ok((stream.read_u64().await?, stream))
        };
        match greeting.await {
            Ok((token, mut stream)) if token == endpoint.token => {
                (was_alive, pause) = (true, FIRST_PAUSE);
                _ = stream.read_u8().await;
            }
            Ok(_) if was_alive => return,
            Err(error) if was_alive && error.kind() == ErrorKind::ConnectionRefused => return,
            _ => {}
        }
        sleep(pause).await;
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
}

/// A task for each other member, by its lease.
#[derive(Default)]
pub struct Watchers(HashMap<i64, Task>);

impl Watchers {
    pub fn review(&mut self, etcd: &Connection) {
        let mut before = std::mem::take(&mut self.0);
        for (member, lease) in members(etcd).filter(|(_, lease)| *lease != etcd.lease) {
            let Some(endpoint) = member.liveness else {
                continue;
            };
            let mut leases = etcd.client.lease_client();
            let task = before.remove(&lease).unwrap_or_else(|| {
                Task::spawn(async move {
                    ended(endpoint).await;
                    tracing::info!("the process of node '{}' has ended", member.node);
                    // It fails if another node was quicker, and the lease lapses in any case.
                    _ = soon(leases.revoke(lease)).await;
                })
            });
            self.0.insert(lease, task);
        }
    }
}
