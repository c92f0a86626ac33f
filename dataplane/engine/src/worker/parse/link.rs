//! Parsing link headers, and sorting frames by what they carry.

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, InstanceId, InterfaceId};
use wide::{CmpEq, i16x8};

use super::labels;
use crate::job::{Extent, Flags, HostTask, PacketMeta, Verdict};
use crate::tables::links::Port;
use crate::wire::{array, be16, ethernet, steering};
use crate::worker::context::Context;
use crate::worker::host::HostQueue;
use crate::worker::mask::{Mask, require};
use crate::worker::vector::{Vector, each};
use crate::{BURST, Packet};

/// Where the payload of a frame with one VLAN tag starts.
const TAGGED: u16 = ethernet::LEN as u16 + 4;

/// The frames of a burst that carry IP. Each one's metadata says where that starts.
#[derive(Clone, Copy, Default)]
pub struct Carried {
    pub ip: Mask,
    /// Those of them that carry IPv6.
    pub v6: Mask,
}

impl Carried {
    pub fn add(&mut self, at: usize, v6: bool) {
        self.ip |= 1 << at;
        self.v6 |= Mask::from(v6) << at;
    }

    /// Sorts the frames in `mask` by their EtherTypes, which are in the byte order of the wire.
    #[inline(always)]
    fn of(types: &[i16; BURST], mask: Mask) -> Self {
        let of_type = |ether_type: u16| {
            let wanted = i16x8::splat(ether_type.to_be() as i16);
            let chunks = types.as_chunks().0.iter().rev();
            let matches = chunks.map(|&chunk| i16x8::new(chunk).cmp_eq(wanted).move_mask());
            mask & matches.fold(0, |all, eight| all << 8 | Mask::from(eight as u8))
        };
        let v4 = of_type(ethernet::IPV4);
        let v6 = if v4 == mask {
            0
        } else {
            of_type(ethernet::IPV6)
        };
        Self { ip: v4 | v6, v6 }
    }
}

/// What is known of an untagged frame on `port` before it is read.
#[inline(always)]
pub fn untagged(cx: &Context<'_>, port: &Port) -> PacketMeta {
    let binding = port.untagged.map(|id| cx.view.network.binding(id));
    PacketMeta {
        interface: port.untagged.unwrap_or_default(),
        instance: binding.unwrap_or_default().instance,
        ip: Extent::new(ethernet::LEN, 0, false),
        ..PacketMeta::default()
    }
}

/// Finds each frame's interface and where its payload starts. Also returns the bytes in the burst.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
pub fn link_headers<P: Packet>(vector: &mut Vector<'_, P>, port: &Port) -> (Carried, usize) {
    let cx = vector.cx;
    // The two bytes after the MAC are masked out.
    let compared = if cx.view.tables.promiscuous {
        0
    } else {
        u64::MAX >> 16
    };
    let (own, mut bytes, mut types) = (port.mac.word(), 0, [0; BURST]);
    each!(vector, vector.live, |at, packet, _| {
        bytes += packet.bytes().len();
        let header = packet.bytes().first_chunk::<{ ethernet::LEN }>()?;
        require((u64::from_le_bytes(array(header, 0)?) ^ own) & compared == 0)?;
        types[at] = i16::from_ne_bytes([header[12], header[13]]);
        Some(())
    });
    let carried = Carried::of(&types, port.untagged.map_or(0, |_| vector.live));
    if carried.ip == vector.live {
        return (carried, bytes);
    }
    // A VLAN's frames come in runs, so one that has the same single tag as the last needs no search.
    let mut last: Option<([u8; 4], InterfaceId, InstanceId)> = None;
    let mut faulty = ArrayVec::<_, BURST>::new();
    each!(vector, vector.live & !carried.ip, |at, packet, slot| {
        let (frame, meta) = (packet.bytes(), &mut slot.meta);
        let (tag, next) = (array::<4>(frame, 12), be16(frame, 16).unwrap_or(0));
        let is_ip = (next == ethernet::IPV4) | (next == ethernet::IPV6);
        let ether_type = match last {
            // The first loop has noted a type only where the MAC is the port's.
            Some(known) if tag == Some(known.0) && types[at] != 0 && is_ip => {
                (meta.interface, meta.instance, meta.ip.start) = (known.1, known.2, TAGGED);
                next
            }
            _ => {
                let found = find_interface(cx, port, frame, meta);
                let ether_type = found.map_err(|reason| faulty.push((at, reason))).ok()?;
                last = (tag.filter(|_| meta.ip.start == TAGGED))
                    .map(|tag| (tag, meta.interface, meta.instance));
                ether_type
            }
        };
        types[at] = ether_type.to_be() as i16;
        Some(())
    });
    for (at, reason) in faulty {
        vector.divert(at, reason.into());
    }
    (Carried::of(&types, vector.live), bytes)
}

/// Returns the EtherType that follows any VLAN tags.
#[inline(never)]
fn find_interface(
    cx: &Context<'_>,
    port: &Port,
    bytes: &[u8],
    meta: &mut PacketMeta,
) -> Result<u16, DropReason> {
    let to = ethernet::destination(bytes.get(..ethernet::LEN).ok_or(DropReason::Truncated)?);
    if to != port.mac && !to.is_multicast() && !cx.view.tables.promiscuous {
        return Err(DropReason::OtherMac);
    }
    let frame = ethernet::parse(bytes)?;
    meta.interface = port.interface(frame.vlans).ok_or(DropReason::UnknownVlan)?;
    meta.instance = cx.view.network.binding(meta.interface).instance;
    meta.ip.start = frame.payload as u16;
    Ok(frame.ether_type)
}

/// Handles ARP, MPLS and NSH, and adds the IP packets that it finds under them to `carried`.
#[cold]
pub fn other_protocols<P: Packet>(
    vector: &mut Vector<'_, P>,
    mask: Mask,
    carried: &mut Carried,
    host: &mut HostQueue<P>,
) {
    vector.try_each(mask, |current| {
        let (frame, meta) = (current.packet.bytes(), &mut current.slot.meta);
        let link = ethernet::parse(frame)?;
        meta.ip = Extent::new(link.payload, frame.len() - link.payload, false);
        match link.ether_type {
            ethernet::ARP => return Err(Verdict::Host(HostTask::Arp)),
            ethernet::MPLS => labels::switch(current.cx, host, current.packet, meta)?,
            ethernet::NSH => {
                let (length, v6) = steering::parse_nsh(meta.ip.of(frame)?)?;
                meta.ip = Extent::new(meta.ip.start() + length, meta.ip.length() - length, v6);
            }
            _ => return Err(DropReason::UnknownEtherType.into()),
        }
        meta.flags |= Flags::UNWRAPPED;
        carried.add(current.at, meta.ip.v6);
        Ok(())
    });
}
