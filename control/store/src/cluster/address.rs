//! The PFCP addresses, which the kernel has on whichever node is active.
//!
//! They have the lifetime of the lease and are renewed, so they also leave a node that was killed.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};
use socket2::{Domain, Protocol, Socket, Type};

const RENEWAL: Duration = Duration::from_millis(500);
/// One with each of the first renewals. They outlast the old node's hold on the addresses.
const ANNOUNCEMENTS: u8 = 4;

pub struct Floating {
    interface: String,
    addresses: Vec<IpAddr>,
    lifetime: Duration,
    /// While they are held: when to renew them, and how often they are yet to be announced.
    held: Option<(Instant, u8)>,
}

impl Floating {
    /// Fails unless the node will be able to take them when its time comes.
    pub fn new(interface: &str, addresses: Vec<IpAddr>, lifetime: Duration) -> io::Result<Self> {
        let floating = Self {
            interface: interface.into(),
            addresses,
            lifetime,
            held: None,
        };
        floating.link()?;
        for &address in &floating.addresses {
            match floating.change(libc::RTM_DELADDR, address) {
                Err(error) if error.kind() != io::ErrorKind::AddrNotAvailable => return Err(error),
                _ => {}
            }
        }
        Ok(floating)
    }

    /// Call it often.
    pub fn hold(&mut self, is_active: bool) {
        let (kind, announcements) = match (is_active, self.held) {
            (false, None) => return,
            (true, Some((due, _))) if Instant::now() < due => return,
            (false, Some(_)) => (libc::RTM_DELADDR, 0),
            (true, held) => (
                libc::RTM_NEWADDR,
                held.map_or(ANNOUNCEMENTS, |(_, left)| left),
            ),
        };
        self.held = is_active.then(|| (Instant::now() + RENEWAL, announcements.saturating_sub(1)));
        for &address in &self.addresses {
            let done = self.change(kind, address).and_then(|()| match address {
                _ if announcements == 0 => Ok(()),
                IpAddr::V4(address) => self.announce_v4(address),
                IpAddr::V6(address) => self.announce_v6(address),
            });
            if let Err(error) = done {
                tracing::error!("cannot move {address} on {}: {error}", self.interface);
            }
        }
    }

    fn link(&self) -> io::Result<socket::LinkAddr> {
        let mut own =
            nix::ifaddrs::getifaddrs()?.filter(|own| own.interface_name == self.interface);
        let link = own.find_map(|own| own.address?.as_link_addr().copied());
        link.ok_or_else(|| io::Error::other("there is no such interface"))
    }

    /// rtnetlink(7).
    fn change(&self, kind: u16, address: IpAddr) -> io::Result<()> {
        let (family, octets) = match address {
            IpAddr::V4(own) => (libc::AF_INET, own.octets().to_vec()),
            IpAddr::V6(own) => (libc::AF_INET6, own.octets().to_vec()),
        };
        let mut body = vec![
            family as u8,
            8 * octets.len() as u8,
            libc::IFA_F_NODAD as u8,
            0,
        ];
        body.extend((self.link()?.ifindex() as u32).to_ne_bytes());
        let seconds = self.lifetime.as_secs() as u32;
        let lifetimes = [seconds, seconds, 0, 0].map(u32::to_ne_bytes).concat();
        for (kind, value) in [
            (libc::IFA_LOCAL, &octets),
            (libc::IFA_CACHEINFO, &lifetimes),
        ] {
            body.extend(
                [4 + value.len() as u16, kind]
                    .map(u16::to_ne_bytes)
                    .concat(),
            );
            body.extend(value);
        }
        let mut flags = libc::NLM_F_REQUEST | libc::NLM_F_ACK;
        if kind == libc::RTM_NEWADDR {
            flags |= libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
        }
        let header = [kind, flags as u16].map(u16::to_ne_bytes).concat();
        let length = (16 + body.len() as u32).to_ne_bytes();
        let message = [&length[..], &header, &[0; 8], &body].concat();
        let (family, route) = (AddressFamily::Netlink, SockProtocol::NetlinkRoute);
        let kernel = socket::socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, route)?;
        socket::send(kernel.as_raw_fd(), &message, MsgFlags::empty())?;
        let mut answer = [0; 256];
        socket::recv(kernel.as_raw_fd(), &mut answer, MsgFlags::empty())?;
        match i32::from_ne_bytes([answer[16], answer[17], answer[18], answer[19]]) {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(-error)),
        }
    }

    /// RFC 5227 §2.3.
    fn announce_v4(&self, address: Ipv4Addr) -> io::Result<()> {
        let (link, address) = (self.link()?, address.octets());
        let mac = link.addr().unwrap_or_default();
        let request = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
        let frame = [
            &[0xff; 6][..],
            &mac,
            &request,
            &mac,
            &address,
            &[0; 6],
            &address,
        ]
        .concat();
        let raw = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket::sendto(raw.as_raw_fd(), &frame, &link, MsgFlags::empty())?;
        Ok(())
    }

    /// RFC 4861 §7.2.6.
    fn announce_v6(&self, address: Ipv6Addr) -> io::Result<()> {
        let link = self.link()?;
        let (mac, overriding) = (
            link.addr().unwrap_or_default(),
            [136, 0, 0, 0, 0x20, 0, 0, 0],
        );
        let message = [&overriding[..], &address.octets(), &[2, 1], &mac].concat();
        let raw = Socket::new(
            Domain::IPV6,
            Type::RAW.nonblocking(),
            Some(Protocol::ICMPV6),
        )?;
        raw.set_multicast_hops_v6(255)?;
        let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
        let to = SocketAddrV6::new(all_nodes, 0, 0, link.ifindex() as u32);
        raw.send_to(&message, &to.into()).map(drop)
    }
}
