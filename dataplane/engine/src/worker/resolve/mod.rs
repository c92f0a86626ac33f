//! The resolve stage: each packet's route, its choice among equal-cost next hops, its neighbour,
//! and whether it fits.
//!
//! The loops here settle packets whose neighbour is known and that fit. They leave all else to
//! [`exceptions`], which says why a packet cannot go or what more it needs.

mod adjacency;
mod exceptions;

use arrayvec::ArrayVec;
use pipeline_spec::Check;

pub(super) use self::adjacency::Adjacency;
pub(super) use self::exceptions::take_ecn;
use super::flows;
use super::host::HostQueue;
use super::mask::{Mask, require};
use super::vector::{Slot, Vector, by_families, each, parsed};
use crate::tables::View;
use crate::tables::directory::IngressKey;
use crate::tables::links::Link;
use crate::tables::neighbors::Neighbor;
use crate::tables::network::{Hop, Route};
use crate::tables::rule::needs;
use crate::wire::ip::Header;
use crate::{BURST, Packet};

/// The packets that have several next hops: each one's position, the length of its outermost IP
/// packet, and the hops.
type Multipath<'a> = ArrayVec<(u16, u16, &'a [Hop]), BURST>;

#[inline]
pub(super) fn run<P: Packet>(vector: &mut Vector<'_, P>, host: &mut HostQueue<P>) {
    let regular = vector.live & !vector.parsed.having(parsed::IRREGULAR, vector.live);
    let tunnelled = vector.needs.having(needs::TUNNEL, regular);
    let routed = vector.needs.having(needs::ROUTE, regular & !tunnelled);
    let (mut left, multipath) = (vector.live & !tunnelled & !routed, &mut Multipath::new());
    if tunnelled != 0 {
        left |= on_paths(vector, tunnelled, multipath);
    }
    left |= by_families!(vector.v6, routed, |H, own| by_routes::<H, P>(
        vector, own, multipath
    ));
    if !multipath.is_empty() {
        left |= spread(vector, multipath);
    }
    let slices = vector.cx.view.slices;
    if slices.stamping {
        left |= each!(vector, tunnelled & !left, |_, _, slot| {
            require(
                slices
                    .stamp(slot.link.port, slot.meta.ticket.slice)
                    .is_none(),
            )
        });
    }
    if left != 0 {
        exceptions::run(vector, host, left);
    }
}

/// Sends a packet of `length` bytes to `neighbor`, if its MAC is trusted and the packet fits.
#[inline(always)]
fn settle<'a>(slot: &mut Slot<'a>, port: &mut u8, to: &'a Neighbor, length: usize) -> Option<()> {
    send_by(slot, port, (to.trusted_word()?, &to.link), length)
}

#[inline(always)]
fn send_by<'a>(
    slot: &mut Slot<'a>,
    port: &mut u8,
    (mac, link): (u64, &'a Link),
    length: usize,
) -> Option<()> {
    require(length <= link.mtu.into())?;
    (slot.mac, slot.link, *port) = (mac, link, link.port.0);

    Some(())
}

/// For packets that go into tunnels.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn on_paths<'a, P>(vector: &mut Vector<'a, P>, mask: Mask, multipath: &mut Multipath<'a>) -> Mask {
    let view = vector.cx.view;
    each!(vector, mask, |at, _, slot| {
        let (path, rule) = (view.path(slot.path_id)?, slot.rule);
        let length = slot.meta.ip.length() + usize::from(rule.tunnel.overhead);
        require(length <= rule.mtu.into())?;
        require(length <= path.mtu().into())?;
        (slot.path, vector.formats.0[at]) = (path, rule.tunnel.format);
        match &path.only_neighbor {
            Some(neighbor) => settle(slot, &mut vector.ports.0[at], neighbor, length),
            None if path.steered => None,
            None => multipath
                .try_push((at as u16, length as u16, &path.hops))
                .ok(),
        }
    })
}

/// For packets that leave as plain IP.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn by_routes<'a, H: Header, P: Packet>(
    vector: &mut Vector<'a, P>,
    mask: Mask,
    multipath: &mut Multipath<'a>,
) -> Mask {
    let view = &vector.cx.view;
    let (lengths, mut last) = (&view.tables.directory.lengths, None);
    // Routes with the same next hop share one record, so most packets find the last one's.
    let mut last_route: Option<(&Route, u64, &Link)> = None;

    each!(vector, mask, |at, packet, slot| {
        let (length, instance) = (slot.meta.ip.length, slot.meta.instance);
        let destination = slot.meta.ip.header::<H>(packet.bytes())?.destination();
        let to_ue = IngressKey::plain(instance, Check::Destination);
        let near_ue = lengths.of(to_ue.group(H::V6, destination)).longest();
        require(near_ue.is_none() || !is_ue::<H>(view, to_ue, destination))?;
        let routes = match last {
            Some((known, routes)) if known == instance => routes,
            _ => last.insert((instance, view.network.routes(instance)?)).1,
        };
        let route = routes.get(H::V6, destination)?;
        if let Some((known, mac, link)) = last_route
            && std::ptr::eq(known, route)
        {
            return send_by(slot, &mut vector.ports.0[at], (mac, link), length.into());
        }
        let Route::Via { hops, .. } = route else {
            return None;
        };

        if hops.spilled() {
            return multipath.try_push((at as u16, length, hops)).ok();
        }
        let hop = hops.first()?;
        let neighbor = match &hop.neighbor {
            Some(neighbor) => {
                last_route = Some((route, neighbor.trusted_word()?, &neighbor.link));
                neighbor
            }
            None => adjacency::on_link(view, hop.interface, H::address(destination))?,
        };
        settle(slot, &mut vector.ports.0[at], neighbor, length.into())
    })
}

#[cold]
#[inline(never)]
fn is_ue<H: Header>(view: &View<'_>, to_ue: IngressKey, address: u128) -> bool {
    view.find_by_address::<H>(to_ue, 0, address).is_some()
}

/// Gives each flow its usual next hop, if the link to that is up.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn spread<'a, P: Packet>(vector: &mut Vector<'a, P>, multipath: &Multipath<'a>) -> Mask {
    let mut left = multipath.iter().fold(0, |mask, (at, ..)| mask | 1 << at);
    flows::hash_each(vector, left);
    let links = &vector.cx.view.tables.links;
    for &(at, length, hops) in multipath {
        let at = usize::from(at) % BURST;
        let usual = hops.get(adjacency::share(hops.len(), vector.flows.hashes[at]));
        if let Some(to) = usual.and_then(|hop| hop.neighbor.as_deref())
            && links.port(to.link.port).is_up()
            && settle(
                &mut vector.slots[at],
                &mut vector.ports.0[at],
                to,
                length.into(),
            )
            .is_some()
        {
            left &= !(1 << at);
        }
    }
    left
}
