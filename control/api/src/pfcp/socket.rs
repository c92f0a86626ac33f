//! One UDP socket. A reply leaves from the address that its request was sent to, also where the node
//! listens on all of the host's.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use kedge_pfcp::{Datagram, Path};
use nix::libc;
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag, SockType,
    SockaddrStorage, setsockopt, sockopt,
};

/// Room for a burst of requests or reports.
const BUFFER_BYTES: usize = 8 << 20;

pub struct Socket {
    pub udp: UdpSocket,
    pub address: SocketAddr,
}

impl Socket {
    /// With `both_families`, `[::]` takes IPv4 too.
    pub fn bind(address: SocketAddr, both_families: bool, floats: bool) -> io::Result<Arc<Self>> {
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

    pub fn receive(&self, buffer: &mut [u8], control: &mut [u8]) -> io::Result<Option<Datagram>> {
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

    pub fn send(&self, Datagram { path, bytes }: &Datagram) -> nix::Result<usize> {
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
