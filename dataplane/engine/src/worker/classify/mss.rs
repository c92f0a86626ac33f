//! Keeping TCP from sending packets that do not fit their tunnels.

use pipeline_spec::{Check, DropReason};

use crate::Packet;
use crate::tables::directory::{IngressKey, Kind};
use crate::tables::record::SessionRecord;
use crate::tables::rule::Action;
use crate::wire::ip::{Header, Upper};
use crate::wire::transport;
use crate::worker::context::Context;
use crate::worker::flows;
use crate::worker::resolve::Adjacency;
use crate::worker::vector::Slot;

/// Lowers a SYN's MSS to what the session's tunnels carry, whichever way the SYN goes.
pub fn clamp<H: Header>(
    cx: &Context<'_>,
    packet: &mut impl Packet,
    slot: &Slot<'_>,
    upper: &Upper,
) -> Result<(), DropReason> {
    let (meta, rule, frame) = (&slot.meta, slot.rule, packet.bytes());
    if !transport::is_syn(upper, meta.ip.of(frame)?)
        || !cx.view.tables.settings.clamp_mss
        || rule.relay
        || matches!(rule.action, Action::Buffer { .. })
    {
        return Ok(());
    }
    let mut mtus = [inner_mtu(cx, frame, slot, slot.record), None, None];
    if !meta.ingress.is(Kind::Plain) {
        let link = cx
            .view
            .tables
            .links
            .interface(meta.interface)
            .link
            .mtu
            .min(rule.mtu);
        mtus[1] = Some(link.saturating_sub(meta.ip.start - meta.outer.start).into());
        // The tunnel that carries the answers is in the entry for the UE's plain packets.
        let header = H::view(meta.ip.of(frame)?)?;
        let (side, address) = match rule.check {
            Check::Destination => (Check::Source, header.destination()),
            Check::Source | Check::Nothing => (Check::Destination, header.source()),
        };
        let answers =
            (cx.view).find_by_address::<H>(IngressKey::plain(meta.instance, side), 0, address);
        mtus[2] = answers.and_then(|entry| inner_mtu(cx, frame, slot, entry.record));
    }
    if let Some(mtu) = mtus.into_iter().flatten().min() {
        let limit = mtu.saturating_sub(H::LEN + transport::TCP_LEN).max(1) as u16;
        transport::clamp_mss(
            &mut meta.ip.of_mut(packet.bytes_mut())?[upper.offset..],
            limit,
        );
    }
    Ok(())
}

/// The largest packet of this flow that all the tunnels which a record sends into can carry.
fn inner_mtu(
    cx: &Context<'_>,
    frame: &[u8],
    slot: &Slot<'_>,
    record: &SessionRecord,
) -> Option<usize> {
    let tunnels = record.tunnels().filter(|(rule, ..)| !rule.relay);
    let mtus = tunnels.filter_map(|(rule, _, path)| {
        let (path, hash) = (cx.view.path(path)?, || {
            flows::hash_of(cx, frame, &slot.meta)
        });
        let slice = rule.marking.slice.unwrap_or(slot.meta.ticket.slice);
        let outer =
            Adjacency::on_path(&cx.view, path, None, slice, hash)?.outer_mtu(path, rule.mtu);
        Some(outer.saturating_sub(rule.tunnel.overhead.into()))
    });
    mtus.min()
}
