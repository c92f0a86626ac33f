//! PFCP's sockets. A reply leaves from the address that its request was sent to, also where the
//! node listens on all of the host's.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use kedge_pfcp::{Datagram, Path};
use nix::libc;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
    SockaddrStorage, setsockopt, sockopt,
};
use pipeline_spec::GTPU_PORT;
use tokio::io::Interest;
use tokio::runtime::Runtime;

use crate::Agent;
use crate::control::{Handle, Unavailable, now};
use crate::listen::{Listen, StartError};

/// Datagrams that go to the control thread together, and so share one wait for the workers.
const BATCH: usize = 128;
/// Room for a burst of requests or reports.
const BUFFER_BYTES: usize = 8 << 20;

struct Socket {
    udp: UdpSocket,
    address: SocketAddr,
}

#[derive(Clone, Default)]
pub(super) struct Sockets(Vec<Arc<Socket>>);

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
        Ok(Self(sockets))
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.0.iter().map(|socket| socket.address)
    }

    pub fn serve(&self, runtime: &Runtime, handle: &Handle) {
        for socket in &self.0 {
            let (socket, handle) = (socket.clone(), handle.clone());
            runtime.spawn(async move {
                if let Err(error) = socket.serve(handle).await {
                    tracing::error!("PFCP stopped at {}: {error}", socket.address);
                }
            });
        }
    }

    /// It does not wait: PFCP sends again what is lost.
    pub fn send(&self, datagram: &Datagram) -> bool {
        let local = datagram.path.local;
        let at_port = self
            .0
            .iter()
            .filter(|own| own.address.port() == local.port());
        let fitting = at_port
            .filter(|own| own.address.ip() == local.ip() || own.address.ip().is_unspecified());
        let socket = fitting.max_by_key(|own| own.address.is_ipv4() == local.is_ipv4());
        socket.is_some_and(|socket| socket.send(datagram).is_ok())
    }
}

impl Socket {
    /// With `both_families`, `[::]` takes IPv4 too.
    fn bind(address: SocketAddr, both_families: bool, floats: bool) -> io::Result<Arc<Self>> {
        let family = if address.is_ipv4() {
            AddressFamily::Inet
        } else {
            AddressFamily::Inet6
        };
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let udp = UdpSocket::from(socket::socket(family, SockType::Datagram, flags, None)?);
        if address.is_ipv4() {
            setsockopt(&udp, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            setsockopt(&udp, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&udp, sockopt::Ipv6V6Only, &!both_families)?;
        }
        // Only root may go beyond the host's limit.
        setsockopt(&udp, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| setsockopt(&udp, sockopt::RcvBuf, &BUFFER_BYTES))?;
        setsockopt(&udp, sockopt::SndBuf, &BUFFER_BYTES)?;
        setsockopt(&udp, sockopt::IpFreebind, &floats)?;
        socket::bind(udp.as_raw_fd(), &SockaddrStorage::from(address))?;
        let address = udp.local_addr()?;
        Ok(Arc::new(Self { udp, address }))
    }

    async fn serve(&self, handle: Handle) -> io::Result<()> {
        let watched = tokio::net::UdpSocket::from_std(self.udp.try_clone()?)?;
        let (mut buffer, mut control) = (vec![0; 1 << 16], nix::cmsg_space!(libc::in6_pktinfo));
        loop {
            watched.readable().await?;
            let mut batch = Vec::new();
            for _ in 0..BATCH {
                match watched.try_io(Interest::READABLE, || {
                    self.receive(&mut buffer, &mut control)
                }) {
                    Ok(received) => batch.extend(received),
                    Err(_) => break,
                }
            }
            if batch.is_empty() {
                continue;
            }
            let served = handle.pfcp(move |agent, now| {
                batch
                    .iter()
                    .for_each(|datagram| agent.receive_pfcp(now, datagram));
            });
            if served.await == Err(Unavailable::Stopped) {
                return Ok(());
            }
        }
    }

    fn receive(&self, buffer: &mut [u8], control: &mut [u8]) -> io::Result<Option<Datagram>> {
        let (fd, parts) = (self.udp.as_raw_fd(), &mut [IoSliceMut::new(buffer)]);
        let message =
            socket::recvmsg::<SockaddrStorage>(fd, parts, Some(control), MsgFlags::empty())?;
        let local = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                Some(IpAddr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(IpAddr::from(info.ipi6_addr.s6_addr)),
            _ => None,
        });
        let remote = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|&own| SocketAddr::from(own));
            v4.or_else(|| address.as_sockaddr_in6().map(|&own| own.into()))
        });
        let length = message.bytes;
        Ok(local.zip(remote).map(|(local, mut remote)| {
            remote.set_ip(remote.ip().to_canonical());
            let local = SocketAddr::new(local.to_canonical(), self.address.port());
            Datagram {
                path: Path { local, remote },
                bytes: buffer[..length].to_vec(),
            }
        }))
    }

    fn send(&self, Datagram { path, bytes }: &Datagram) -> nix::Result<usize> {
        let send = |from, to: SocketAddr| {
            let (parts, to) = ([IoSlice::new(bytes)], SockaddrStorage::from(to));
            socket::sendmsg(
                self.udp.as_raw_fd(),
                &parts,
                &[from],
                MsgFlags::empty(),
                Some(&to),
            )
        };
        let from = match path.local.ip() {
            IpAddr::V4(from) if self.address.is_ipv4() => {
                let info = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr {
                        s_addr: u32::from_ne_bytes(from.octets()),
                    },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                return send(ControlMessage::Ipv4PacketInfo(&info), path.remote);
            }
            IpAddr::V4(from) => from.to_ipv6_mapped(),
            IpAddr::V6(from) => from,
        };
        let info = libc::in6_pktinfo {
            ipi6_addr: libc::in6_addr {
                s6_addr: from.octets(),
            },
            ipi6_ifindex: 0,
        };
        let to = match path.remote {
            SocketAddr::V4(to) => {
                SocketAddrV6::new(to.ip().to_ipv6_mapped(), to.port(), 0, 0).into()
            }
            to => to,
        };
        send(ControlMessage::Ipv6PacketInfo(&info), to)
    }
}
