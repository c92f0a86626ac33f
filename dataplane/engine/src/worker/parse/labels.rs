//! Packets that arrive under MPLS labels.

use pipeline_spec::DropReason;

use crate::Packet;
use crate::job::{Extent, Flags, PacketMeta, Verdict};
use crate::tables::network::{Hop, Label};
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, by_family};
use crate::wire::steering::{self, Entry};
use crate::worker::context::Context;
use crate::worker::host::HostQueue;
use crate::worker::resolve::Adjacency;
use crate::worker::{meter, rewrite, slices};

/// Sends the packet on by the label table, or takes its labels off. Under a label that is not in
/// the table it may be for the node or a session, but is never passed on.
pub fn switch<P: Packet>(
    cx: &Context<'_>,
    host: &mut HostQueue<P>,
    packet: &mut P,
    meta: &mut PacketMeta,
) -> Result<(), Verdict> {
    let bytes = meta.ip.of(packet.bytes())?;
    let stack = steering::label_stack(bytes)?;
    meta.ticket.mpls_class = Some(Entry::read(stack[0]).class);
    // Slice selectors see the IP packet under the labels, even where those are only switched.
    let under = &bytes[4 * stack.len()..];
    if let Ok(v6) = ip::is_v6(under) {
        by_family!(v6, |H| if H::validate(under, true).is_ok() {
            slices::select_by_destination::<H>(cx, under, meta);
        });
    }
    let mut is_unknown = false;
    for entry in stack.iter().map(|&entry| Entry::read(entry)) {
        meta.ip = Extent::new(meta.ip.start() + 4, meta.ip.length() - 4, false);
        match cx.view.network.label(entry.label) {
            Some(Label { hop: Some(_), .. }) if is_unknown => {
                return Err(DropReason::UnknownLabel.into());
            }
            Some(Label {
                hop: Some(hop),
                push,
                ..
            }) => {
                return Err(send(cx, host, packet, meta, entry, push, hop)?);
            }
            Some(_) => {}
            None => is_unknown |= !steering::EXPLICIT_NULLS.contains(&entry.label),
        }
    }
    meta.flags.set(Flags::UNKNOWN_LABEL, is_unknown);
    let fault = |reason| {
        if is_unknown {
            DropReason::UnknownLabel
        } else {
            reason
        }
    };
    meta.ip.v6 = ip::is_v6(under).map_err(fault)?;
    Ok(())
}

/// Makes the frame for the next hop. The metadata points to what lay under the label `taken`.
fn send<P: Packet>(
    cx: &Context<'_>,
    host: &mut HostQueue<P>,
    packet: &mut P,
    meta: &mut PacketMeta,
    taken: Entry,
    push: &[u32],
    hop: &Hop,
) -> Result<Verdict, DropReason> {
    let ttl = taken.ttl.checked_sub(1).filter(|&ttl| ttl > 0);
    let ttl = ttl.ok_or(DropReason::TtlExpired)?;
    let rest = meta.ip.of_mut(packet.bytes_mut())?;
    let mut ether_type = ethernet::MPLS;
    meta.ticket.dscp = taken.class << 3;
    if taken.bottom
        && let Ok(v6) = ip::is_v6(rest)
    {
        by_family!(v6, |H| if let Ok(length) = H::validate(rest, true) {
            (meta.ticket.dscp, meta.ip.length) = (H::view(rest)?.class() >> 2, length as u16);
            if push.is_empty() {
                ether_type = H::ETHER_TYPE;
            }
        });
    }
    if push.is_empty() && ether_type == ethernet::MPLS {
        let top = rest.first_chunk_mut::<4>().filter(|_| !taken.bottom);
        let top = top.ok_or(DropReason::NotIp)?;
        top[3] = top[3].min(ttl);
    }
    meter::police_ticket(cx, packet, meta)?;
    let adjacency = Adjacency::to(hop.neighbor.as_deref().ok_or(DropReason::NoRoute)?);
    adjacency.confirm(host);
    if meta.ip.length() + 4 * push.len() > adjacency.mtu() {
        return Err(DropReason::TooBig);
    }
    let front = 4 * push.len();
    let mut out = rewrite::link_header(
        &adjacency,
        packet,
        meta.ip,
        &mut meta.ticket,
        front,
        ether_type,
    )?;
    steering::write_labels(&mut out, push, taken.class, ttl, taken.bottom);
    Ok(adjacency.verdict())
}
