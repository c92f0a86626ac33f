//! The PFCP addresses, which the kernel has on whichever node is active.
//!
//! They have the lifetime of the lease and are renewed, so they also leave a node that was killed.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use nix::libc;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};
use socket2::{Domain, Protocol, Socket, Type};

const RENEWAL: Duration = Duration::from_millis(500);

/// A thread renews the addresses, so that they do not lapse while the control thread is busy. It
/// gives them up when this is dropped.
pub struct FloatingAddresses(Option<(Sender<bool>, JoinHandle<()>)>);

struct Addresses {
    interface: String,
    addresses: Vec<IpAddr>,
    lifetime: Duration,
}

impl FloatingAddresses {
    /// Fails unless the node will be able to take the addresses when it becomes active.
    pub fn start(interface: &str, addresses: Vec<IpAddr>, lifetime: Duration) -> io::Result<Self> {
        let all = Addresses {
            interface: interface.into(),
            addresses,
            lifetime,
        };
        all.link()?;
        for &address in &all.addresses {
            match all.change(libc::RTM_DELADDR, address) {
                Err(error) if error.kind() != io::ErrorKind::AddrNotAvailable => return Err(error),
                _ => {}
            }
        }
        let (sender, changes) = crossbeam_channel::unbounded();
        let thread = Builder::new().name("kedge-address".into());
        Ok(Self(Some((
            sender,
            thread.spawn(move || all.run(&changes))?,
        ))))
    }

    pub fn hold(&self, is_held: bool) {
        self.0.as_ref().map(|(sender, _)| sender.send(is_held));
    }
}

impl Drop for FloatingAddresses {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            _ = thread.join();
        }
    }
}

impl Addresses {
    fn run(&self, changes: &Receiver<bool>) {
        while changes.iter().any(|is_held| is_held) {
            // A killed node's kernel answers for the addresses until their lifetime ends, so they
            // are announced until after that.
            for renewals in 0u32.. {
                let is_new = RENEWAL * renewals <= self.lifetime + 2 * RENEWAL;
                self.change_all(libc::RTM_NEWADDR, is_new);
                match changes.recv_timeout(RENEWAL) {
                    Ok(true) | Err(RecvTimeoutError::Timeout) => {}
                    Ok(false) | Err(RecvTimeoutError::Disconnected) => break,
                }
            }
            self.change_all(libc::RTM_DELADDR, false);
        }
    }

    fn change_all(&self, kind: u16, announces: bool) {
        for &address in &self.addresses {
            let done = self.change(kind, address).and_then(|()| match address {
                _ if !announces => Ok(()),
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

    /// Adds or deletes an address, as rtnetlink(7) describes.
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

    /// Sends an ARP announcement (RFC 5227 §2.3).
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

    /// Sends an unsolicited neighbour advertisement (RFC 4861 §7.2.6).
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
