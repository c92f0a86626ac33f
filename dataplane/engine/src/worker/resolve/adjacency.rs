//! A packet's link and neighbour, with whatever its next hop puts in front of IP.

use std::net::IpAddr;

use pipeline_spec::{InstanceId, InterfaceId, LabelPosition, NextHop, SliceId, Steering};

use crate::job::{HostNotice, HostTask, Verdict};
use crate::tables::View;
use crate::tables::links::Link;
use crate::tables::neighbors::{Neighbor, NeighborKey};
use crate::tables::network::Hop;
use crate::tables::path::Path;
use crate::wire::steering;
use crate::worker::host::HostQueue;

#[derive(Clone, Copy)]
pub struct Adjacency<'a> {
    pub link: &'a Link,
    /// The MAC as a word, or the neighbour's address while its MAC is not known.
    pub mac: Result<u64, IpAddr>,
    /// The neighbour, if its MAC is due to be confirmed.
    stale: Option<&'a Neighbor>,
    pub steering: Option<&'a Steering>,
    /// The slice's label.
    stamp: Option<&'a (u32, LabelPosition)>,
}

impl<'a> Adjacency<'a> {
    #[inline]
    pub fn new(link: &'a Link, mac: Result<u64, IpAddr>) -> Self {
        Self {
            link,
            mac,
            stale: None,
            steering: None,
            stamp: None,
        }
    }

    #[inline]
    pub fn to(neighbor: &'a Neighbor) -> Self {
        let mac = neighbor.mac().map(|mac| mac.word());
        Self {
            stale: mac.and(neighbor.trusted_word().is_none().then_some(neighbor)),
            ..Self::new(&neighbor.link, mac.ok_or(neighbor.key.address))
        }
    }

    fn on_link(view: &View<'a>, interface: InterfaceId, address: IpAddr) -> Self {
        let unknown = || Self::new(&view.tables.links.interface(interface).link, Err(address));
        on_link(view, interface, address).map_or_else(unknown, Self::to)
    }

    fn by_hop(view: &View<'a>, hop: &'a Hop, destination: IpAddr) -> Self {
        match &hop.neighbor {
            Some(neighbor) => Self::to(neighbor),
            None => Self::on_link(view, hop.interface, destination),
        }
    }

    /// By the next hop among `hops` that the flow's `hash` chooses.
    pub fn by_route(
        view: &View<'a>,
        hops: &'a [Hop],
        destination: IpAddr,
        hash: impl FnOnce() -> u32,
    ) -> Option<Self> {
        Some(Self::by_hop(
            view,
            choose(view, hops.iter(), hash)?,
            destination,
        ))
    }

    /// By a next hop that says more than to follow the routes.
    pub fn steered(
        view: &View<'a>,
        next_hop: &'a NextHop,
        (instance, destination): (InstanceId, IpAddr),
        hash: impl FnOnce() -> u32,
    ) -> Option<Self> {
        let target = next_hop.target(destination);
        let hops = view.network.hops(instance, target).iter();
        let allowed = hops.filter(|hop| next_hop.interface.is_none_or(|id| id == hop.interface));
        let hop = choose(view, allowed, hash);
        let interface = next_hop.interface.or(hop.map(|hop| hop.interface))?;
        let adjacency = match (next_hop.mac, hop) {
            (Some(mac), _) => {
                Self::new(&view.tables.links.interface(interface).link, Ok(mac.word()))
            }
            (None, Some(hop)) => Self::by_hop(view, hop, target),
            (None, None) => Self::on_link(view, interface, target),
        };
        Some(Self {
            steering: next_hop.steering.as_ref(),
            ..adjacency
        })
    }

    /// For a packet of `slice` in a tunnel on `path`. A `next_hop` replaces the path's own.
    pub fn on_path(
        view: &View<'a>,
        path: &'a Path,
        next_hop: Option<&'a NextHop>,
        slice: SliceId,
        hash: impl FnOnce() -> u32,
    ) -> Option<Self> {
        let key = &path.key;
        path.source?;
        let adjacency = match next_hop.or(path.steered.then_some(&key.next_hop)) {
            Some(next_hop) => Self::steered(view, next_hop, (key.instance, key.destination), hash),
            None => Self::by_route(view, &path.hops, key.destination, hash),
        }?;
        let stamp = view.slices.stamp(adjacency.link.port, slice);
        Some(Self {
            stamp: stamp.and_then(|stamp| stamp.label.as_ref()),
            ..adjacency
        })
    }

    /// Has the host thread confirm the neighbour, if that is due.
    pub fn confirm<P>(&self, host: &mut HostQueue<P>) {
        if let Some(neighbor) = self.stale
            && host.notify(HostNotice::Stale(neighbor.key))
        {
            neighbor.set_trusted(true);
        }
    }

    /// Whether IP follows the link header at once.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.steering.is_none() && self.stamp.is_none()
    }

    /// Whether the device can find the IP header, and needs nothing more of the node.
    #[inline]
    pub fn is_direct(&self) -> bool {
        self.is_plain() && self.mac.is_ok()
    }

    /// The largest IP packet.
    #[inline]
    pub fn mtu(&self) -> usize {
        usize::from(self.link.mtu)
            - if self.is_plain() {
                0
            } else {
                self.steering_length()
            }
    }

    /// The largest outer packet of a tunnel on `path` whose own MTU is `mtu`.
    #[inline]
    pub fn outer_mtu(&self, path: &Path, mtu: u16) -> usize {
        self.mtu().min(mtu.min(path.mtu()).into())
    }

    pub fn labels(&self) -> steering::Labels {
        match self.steering {
            Some(Steering::Labels(labels)) => steering::stamped(labels, self.stamp.copied()),
            _ => steering::stamped(&[], self.stamp.copied()),
        }
    }

    /// The length of what lies between the link header and the IP packet.
    pub fn steering_length(&self) -> usize {
        match self.steering {
            Some(Steering::ServicePath { .. }) => steering::NSH_LEN,
            Some(Steering::Segments(segments)) => {
                4 * self.labels().len() + steering::segments_length(segments.len())
            }
            _ => 4 * self.labels().len(),
        }
    }

    /// What becomes of a finished frame.
    pub fn verdict(&self) -> Verdict {
        let interface = self.link.interface;
        match self.mac {
            Ok(_) => Verdict::Transmit(self.link.port),
            Err(address) => Verdict::Host(HostTask::Resolve(NeighborKey { interface, address })),
        }
    }
}

/// The neighbour that has `address` itself, if one is known.
#[cold]
#[inline(never)]
pub fn on_link<'a>(
    view: &View<'a>,
    interface: InterfaceId,
    address: IpAddr,
) -> Option<&'a Neighbor> {
    (view.tables.neighbors).find(view.guard, NeighborKey { interface, address })
}

/// Which of `count` equal shares a hash falls in.
#[inline(always)]
pub fn share(count: usize, hash: u32) -> usize {
    ((u64::from(hash) * count as u64) >> 32) as usize
}

/// The hop for a flow. Only the flows of a link that is down move to another.
fn choose<'h>(
    view: &View<'_>,
    hops: impl Iterator<Item = &'h Hop> + Clone,
    hash: impl FnOnce() -> u32,
) -> Option<&'h Hop> {
    let (links, count) = (&view.tables.links, hops.clone().count());
    let is_up = |hop: &&Hop| links.port(links.interface(hop.interface).port).is_up();
    let hash = if count > 1 { hash() } else { 0 };
    let usual = hops.clone().nth(share(count, hash));
    let mut up = hops.filter(is_up);
    (usual.filter(is_up))
        .or_else(|| up.nth(share(up.clone().count(), hash << 16)))
        .or(usual)
}
