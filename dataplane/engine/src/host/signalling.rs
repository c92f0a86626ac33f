//! GTP-U messages that concern a path or an error, and not a user's packet (TS 29.281 §7).

use std::net::SocketAddr;

use pipeline_spec::{DropReason, Event, GTPU_PORT, Generated, Teid};

use super::context::HostContext;
use super::echo::PathMonitor;
use crate::job::{ErrorReply, Extent, Flags, JobMeta, PacketMeta, Verdict};
use crate::shared::Injected;
use crate::tables::replies::Reply;
use crate::wire::ip::{Header, by_family};
use crate::wire::{be16, gtpu, transport};

/// Returns the sender's address and the node's own.
fn ends(frame: &[u8], meta: &JobMeta) -> Result<(SocketAddr, SocketAddr), DropReason> {
    let port = be16(frame, usize::from(meta.outer.gtpu) - transport::UDP_LEN)
        .ok_or(DropReason::Truncated)?;
    by_family!(meta.outer.v6, |H| {
        let header = H::view(meta.outer.of(frame))?;
        Ok((
            (H::address(header.source()), port).into(),
            (H::address(header.destination()), GTPU_PORT).into(),
        ))
    })
}

pub(super) fn receive(
    context: &mut HostContext<'_>,
    path_monitor: &mut PathMonitor,
    frame: &[u8],
    meta: &JobMeta,
) -> Result<(), DropReason> {
    let (peer, own) = ends(frame, meta)?;
    let bytes = &frame[meta.outer.gtpu.into()..];
    let (message, sequence) = (gtpu::parse(bytes)?, gtpu::sequence(bytes));
    match message.kind {
        gtpu::ECHO_REQUEST => {
            context.allow(Reply::GtpEcho)?;
            let response = gtpu::echo_response(sequence.unwrap_or(0));
            context.reply(
                Generated::GtpSignalling,
                transport::udp_packet(own, peer, &response),
                meta,
            );
        }
        gtpu::ECHO_RESPONSE => path_monitor.answered(context, peer.ip(), sequence),
        gtpu::ERROR_INDICATION => {
            let elements = &bytes[message.payload..message.end];
            let (teid, peer) =
                gtpu::parse_error_indication(elements).ok_or(DropReason::BadGtpHeader)?;
            let mut sessions: Vec<_> = context
                .view
                .find_by_remote(peer, teid)
                .map(|entry| entry.record.session)
                .collect();
            sessions.sort_unstable();
            sessions.dedup();
            if sessions.is_empty() {
                return Err(DropReason::UnknownTunnel);
            }
            context.allow(Reply::Event)?;
            for session in sessions {
                context.shared.raise(Event::ErrorIndication {
                    session,
                    peer,
                    teid: Teid(teid),
                });
            }
        }
        // The node sends no extension header that its control plane has not asked for.
        _ => {}
    }
    Ok(())
}

/// Sends an Error Indication or a Supported Extension Headers Notification. Both go to the
/// well-known port, whichever port the packet came from (§4.4.2).
pub(super) fn send_error(
    context: &mut HostContext<'_>,
    frame: &[u8],
    meta: &JobMeta,
    reply: ErrorReply,
) -> Result<(), DropReason> {
    let (peer, own) = ends(frame, meta)?;
    let message = match reply {
        ErrorReply::UnknownTeid => gtpu::error_indication(meta.id, own.ip()),
        _ => gtpu::supported_extensions(),
    };
    context.reply(
        Generated::GtpSignalling,
        transport::udp_packet(own, (peer.ip(), GTPU_PORT).into(), &message),
        meta,
    );
    Ok(())
}

/// Gives the control side's messages the headers that a port would have received them with.
pub(super) fn inject(context: &mut HostContext<'_>) {
    let Injected { waiting, lost } = std::mem::take(&mut *context.shared.injected.lock());
    context
        .counts
        .generated(Generated::Injected, waiting.len() + lost);
    context.counts.dropped(DropReason::HostBusy, lost);
    for (address, message) in waiting {
        let own = (address, GTPU_PORT).into();
        let bytes = transport::udp_packet(own, own, &message);
        let mut meta = JobMeta::new(
            PacketMeta {
                ip: Extent::new(0, bytes.len(), address.is_ipv6()),
                flags: Flags::UNWRAPPED,
                ..PacketMeta::default()
            },
            Verdict::Ip,
        );
        meta.ticket.length = bytes.len() as u16;
        context.enqueue(bytes, meta);
    }
}
