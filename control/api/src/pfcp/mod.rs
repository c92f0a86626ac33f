//! PFCP's sockets. They are read on a thread of their own, which answers heartbeats at once and
//! queues all datagrams for the control thread.

mod backlog;
mod socket;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use kedge_pfcp::{Datagram, HeartbeatResponder, Pfcp};
use pipeline_spec::GTPU_PORT;
use tokio::io::Interest;
use tokio::runtime::Runtime;

use self::backlog::{BATCH, Backlog};
use self::socket::Socket;
use crate::Agent;
use crate::control::{Handle, now};
use crate::listen::{Listen, StartError};

#[derive(Clone)]
pub(super) struct Sockets {
    all: Vec<Arc<Socket>>,
    heartbeats: Option<HeartbeatResponder>,
}

impl Sockets {
    /// Binds them, PFCP's first, and turns the agent's front end on if there are any. The
    /// host need not have an address that `floats`.
    pub fn open(agent: &mut Agent, listen: &Listen, floats: bool) -> Result<Self, StartError> {
        let (addresses, settings) = (&listen.pfcp, &listen.pfcp_settings);
        let (mut sockets, mut tunnels) = (Vec::new(), Vec::new());
        for &address in addresses {
            let key = "pfcp";
            let socket = Socket::bind(address, addresses.len() == 1, floats);
            sockets.push(socket.map_err(|cause| StartError::Listen {
                key,
                address,
                cause,
            })?);
        }
        // At these, port 2152 may be wanted by a control plane or base station on the same host.
        let is_shared = |own: IpAddr| {
            own.is_unspecified() || own == Ipv4Addr::LOCALHOST || own.is_ipv6() && own.is_loopback()
        };
        for mut address in addresses
            .iter()
            .copied()
            .filter(|own| settings.kernel_gtpu && !is_shared(own.ip()))
        {
            address.set_port(GTPU_PORT);
            match Socket::bind(address, false, floats) {
                Ok(socket) => {
                    sockets.push(socket);
                    tunnels.push(address);
                }
                Err(cause) => tracing::warn!(
                    "cannot listen on {address}: {cause}; control planes must send their GTP-U to a port"
                ),
            }
        }
        if !sockets.is_empty() {
            agent.start_pfcp(now(), settings.clone(), tunnels);
        }
        Ok(Self {
            all: sockets,
            heartbeats: agent.pfcp.as_ref().map(Pfcp::heartbeat_responder),
        })
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.all.iter().map(|socket| socket.address)
    }

    pub fn serve(&self, runtime: &Runtime, handle: &Handle) {
        for (socket, heartbeats) in self.all.iter().cloned().zip(self.heartbeats.iter().cycle()) {
            let (heartbeats, handle) = (heartbeats.clone(), handle.clone());
            runtime.spawn(async move {
                let backlog = Backlog::default();
                tokio::select! {
                    Err(error) = read(&socket, &heartbeats, &backlog) => {
                        tracing::error!("PFCP stopped at {}: {error}", socket.address);
                    }
                    () = backlog.forward(&handle) => {}
                }
            });
        }
    }

    /// It does not wait: PFCP sends again what is lost.
    pub fn send(&self, datagram: &Datagram) -> bool {
        let local = datagram.path.local;
        let at_port = self
            .all
            .iter()
            .filter(|own| own.address.port() == local.port());
        let fitting = at_port
            .filter(|own| own.address.ip() == local.ip() || own.address.ip().is_unspecified());
        let socket = fitting.max_by_key(|own| own.address.is_ipv4() == local.is_ipv4());
        socket.is_some_and(|socket| socket.send(datagram).is_ok())
    }
}

/// It never waits for the control thread.
async fn read(
    socket: &Socket,
    heartbeats: &HeartbeatResponder,
    backlog: &Backlog,
) -> io::Result<()> {
    let watched = tokio::net::UdpSocket::from_std(socket.udp.try_clone()?)?;
    let (mut buffer, mut control) = (vec![0; 1 << 16], nix::cmsg_space!(nix::libc::in6_pktinfo));
    loop {
        watched.readable().await?;
        let receive = || {
            watched
                .try_io(Interest::READABLE, || {
                    socket.receive(&mut buffer, &mut control)
                })
                .ok()
        };
        for datagram in std::iter::from_fn(receive).take(BATCH).flatten() {
            // A response that cannot be sent here is left to the control thread.
            let response = heartbeats.answer(&datagram);
            backlog.push(
                datagram,
                response.is_some_and(|own| socket.send(&own).is_ok()),
            );
        }
        tokio::task::yield_now().await;
    }
}
