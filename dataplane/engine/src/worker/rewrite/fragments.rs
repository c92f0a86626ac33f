//! Cutting a packet that does not fit into fragments, and making a frame of each.

use pipeline_spec::{DropReason, Generated};

use super::PacketIds;
use super::fields::Encapsulation;
use super::link::{self, Carried};
use crate::job::{Extent, PacketMeta, Verdict};
use crate::wire::fragment::Cutter;
use crate::wire::ip::by_family;
use crate::worker::context::Context;
use crate::worker::resolve::Adjacency;
use crate::worker::vector::Slot;
use crate::{Packet, Pool};

/// How a packet is to be fragmented.
#[derive(Clone, Copy)]
pub struct Cut<'a> {
    packet: Extent,
    mtu: usize,
    front: Front<'a>,
}

/// What goes in front of each fragment.
#[derive(Clone, Copy)]
enum Front<'a> {
    Link(Carried),
    Tunnel(Encapsulation<'a>),
}

impl<'a> Cut<'a> {
    /// For the packet that follows the link header.
    pub(super) fn outermost(packet: Extent, mtu: usize, carried: Carried) -> Self {
        Self {
            packet,
            mtu,
            front: Front::Link(carried),
        }
    }

    /// For a user's packet, whose fragments each go into the tunnel.
    pub(super) fn users(packet: Extent, mtu: usize, tunnel: Encapsulation<'a>) -> Self {
        Self {
            packet,
            mtu,
            front: Front::Tunnel(tunnel),
        }
    }
}

/// Gives `send` each fragment's frame, metadata and verdict. The first fragment stands for
/// the packet, so an error means that it was not made.
pub fn send_fragments<P: Packet, Io: Pool<Packet = P>>(
    cx: &Context<'_>,
    (ids, io): (&mut PacketIds, &mut Io),
    (packet, slot, adjacency): (&P, &Slot<'_>, &Adjacency<'_>),
    cut: Cut<'_>,
    mut send: impl FnMut(&mut Io, P, PacketMeta, Verdict),
) -> Result<(), DropReason> {
    let (bytes, v6) = (cut.packet.of(packet.bytes())?, cut.packet.v6);
    let cutter = by_family!(v6, |H| Cutter::new::<H>(bytes, cut.mtu, ids.next()))?;
    for number in 0..cutter.count() {
        let length = cutter.length(number);
        let mut piece = match number {
            0 => io.allocate(length).ok_or(DropReason::NoBuffer)?,
            // After a loss the rest are of no use.
            _ => match cx.make(io, Generated::Fragment, length) {
                Some(piece) => piece,
                None => break,
            },
        };
        piece.set_mark(0);
        let (whole, mut slot) = (Extent::new(0, length, v6), *slot);
        let framed = cutter
            .write(number, piece.bytes_mut())
            .and_then(|()| match cut.front {
                Front::Link(carried) => link::frame(
                    cx,
                    adjacency,
                    &mut piece,
                    (whole, 0),
                    &mut slot.meta.ticket,
                    carried,
                )
                .map(drop),
                Front::Tunnel(tunnel) => tunnel.wrap(
                    cx,
                    ids,
                    (&mut piece, &mut slot, adjacency),
                    (whole, None),
                    number,
                ),
            });
        let verdict = framed.map_or_else(Verdict::Drop, |()| adjacency.verdict());
        send(io, piece, slot.meta, verdict);
    }
    Ok(())
}
