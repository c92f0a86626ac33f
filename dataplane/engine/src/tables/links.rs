//! The node's ports, interfaces and addresses, which are fixed while it runs.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnet::IpNet;
use pipeline_spec::{self as spec, InterfaceId, Mac, Node, PortId, Speed};

use super::endpoints::Endpoints;
use crate::Resources;
use crate::wire::{array, ethernet, ip, ipv6};

pub struct Links {
    pub ports: Box<[Port]>,
    pub interfaces: Box<[Interface]>,
    pub loopbacks: Box<[IpAddr]>,
    pub endpoints: Endpoints,
}

pub struct Port {
    pub mac: Mac,
    pub speed: Option<Speed>,
    pub up: AtomicBool,
    /// The worker that runs the port's scheduler.
    pub owner: usize,
    pub untagged: Option<InterfaceId>,
    /// The port's tagged interfaces, sorted by [`ethernet::vlan_key`].
    tagged: Box<[(u32, InterfaceId)]>,
}

pub struct Interface {
    pub id: InterfaceId,
    pub port: PortId,
    pub mac: Mac,
    pub link: Link,
    pub link_local: Ipv6Addr,
    /// The source of SRv6 headers.
    pub segment_source: Option<u128>,
    pub addresses: Box<[IpNet]>,
    pub proxied: Box<[IpNet]>,
}

/// All that it takes to put a frame on an interface. Each neighbour has a copy.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    /// The eight bytes of the link header that follow the destination MAC.
    source: [u8; 8],
    /// The last eight bytes of the link header as a little-endian number, without the EtherType.
    tail: u64,
    pub mtu: u16,
    pub interface: InterfaceId,
    pub port: PortId,
    /// The port finishes UDP checksums over IPv6.
    pub udp6_offload: bool,
    tag_bytes: u8,
}

impl Link {
    fn new(id: InterfaceId, interface: &spec::Interface, mac: Mac, udp6_offload: bool) -> Self {
        let mut header = mac.0.to_vec();
        for tag in &interface.vlans {
            header.extend([tag.tpid, tag.id].map(u16::to_be_bytes).as_flattened());
        }
        header.extend([0; 2]);
        Self {
            source: array(&header, 0).unwrap_or_default(),
            tail: array(&header, header.len() - 8).map_or(0, u64::from_le_bytes),
            mtu: interface.mtu,
            interface: id,
            port: interface.port,
            udp6_offload,
            tag_bytes: 4 * interface.vlans.len() as u8,
        }
    }

    #[inline(always)]
    pub fn header_length(&self) -> usize {
        ethernet::LEN + usize::from(self.tag_bytes)
    }

    /// Fills `header`, which is [`Self::header_length`] bytes long. `to` is a MAC as [`Mac::word`]
    /// gives it. Three stores that overlap serve for up to two VLAN tags.
    #[inline(always)]
    pub fn write(&self, header: &mut [u8], to: u64, ether_type: u16) -> Option<()> {
        let head = header.first_chunk_mut::<{ ethernet::LEN }>()?;
        let (source, tail) = (
            self.source,
            self.tail | u64::from(ether_type.swap_bytes()) << 48,
        );
        head[..8].copy_from_slice(&to.to_le_bytes());
        head[6..].copy_from_slice(&source);

        *header.last_chunk_mut()? = tail.to_le_bytes();
        Some(())
    }
}

impl Links {
    pub fn new(node: &Node, resources: &Resources) -> Self {
        let interfaces = (0..).map(InterfaceId).zip(&node.interfaces);
        let ports = (0..).map(PortId).zip(&node.ports).map(|(id, port)| {
            let own = interfaces
                .clone()
                .filter(|(_, interface)| interface.port == id);
            let key = |interface: &spec::Interface| {
                ethernet::vlan_key(interface.vlans.iter().map(|tag| tag.id))
            };
            let mut tagged: Vec<_> = own.map(|(id, interface)| (key(interface), id)).collect();
            tagged.sort_unstable();
            Port {
                mac: port.mac,
                speed: port.speed,
                up: AtomicBool::new(true),

                owner: usize::from(id.0) % resources.workers,
                untagged: tagged
                    .first()
                    .filter(|first| first.0 == 0)
                    .map(|first| first.1),
                tagged: tagged.into(),
            }
        });
        let ports: Box<[Port]> = ports.collect();
        let any_v6 = node
            .loopbacks
            .iter()
            .copied()
            .chain(node.addresses())
            .find(IpAddr::is_ipv6);
        let interfaces = interfaces.map(|(id, interface)| {
            let mac = ports[usize::from(interface.port.0)].mac;
            let udp6_offload = resources.udp6_offload.contains(&interface.port);
            Interface {
                id,
                port: interface.port,
                mac,
                link: Link::new(id, interface, mac, udp6_offload),
                link_local: ipv6::link_local(mac),
                segment_source: interface
                    .addresses
                    .iter()
                    .map(IpNet::addr)
                    .find(IpAddr::is_ipv6)
                    .or(any_v6)
                    .map(ip::bits),
                addresses: interface.addresses.as_slice().into(),
                proxied: interface.proxied.as_slice().into(),
            }
        });
        let interfaces: Box<[Interface]> = interfaces.collect();
        let link_local = ports.iter().map(|port| ipv6::link_local(port.mac).into());
        let endpoints = Endpoints::new(node.addresses().chain(link_local).collect());
        Self {
            ports,
            interfaces,
            loopbacks: node.loopbacks.as_slice().into(),
            endpoints,
        }
    }

    #[inline(always)]
    pub fn port(&self, id: PortId) -> &Port {
        &self.ports[usize::from(id.0)]
    }

    #[inline(always)]
    pub fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[usize::from(id.0)]
    }

    /// The address to send to `peer` from: the interface's own, else a loopback, else any.
    pub fn source_for(&self, interface: InterfaceId, peer: IpAddr) -> Option<IpAddr> {
        let loopback = || {
            self.loopbacks
                .iter()
                .copied()
                .find(|own| own.is_ipv6() == peer.is_ipv6())
        };
        let any = || {
            self.interfaces
                .iter()
                .find_map(|other| other.address_for(peer))
        };
        self.interface(interface)
            .address_for(peer)
            .or_else(loopback)
            .or_else(any)
    }
}

impl Port {
    #[inline(always)]
    pub fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    #[inline]
    pub fn interface(&self, vlan_key: u32) -> Option<InterfaceId> {
        let position = self
            .tagged
            .binary_search_by_key(&vlan_key, |entry| entry.0)
            .ok()?;
        Some(self.tagged[position].1)
    }
}

impl Interface {
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.addresses
            .iter()
            .any(|subnet| subnet.contains(&address))
    }

    pub fn proxies(&self, address: IpAddr) -> bool {
        self.proxied.iter().any(|prefix| prefix.contains(&address))
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        address == self.link_local || self.addresses.iter().any(|own| own.addr() == address)
    }

    /// The address to use towards `peer`: one in its subnet, else one of its family.
    pub fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let family = self
            .addresses
            .iter()
            .filter(|own| own.addr().is_ipv6() == peer.is_ipv6());
        family
            .min_by_key(|own| !own.contains(&peer))
            .map(IpNet::addr)
    }
}
