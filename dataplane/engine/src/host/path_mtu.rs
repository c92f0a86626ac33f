//! Learning a tunnel's path MTU from ICMP (RFC 1191, RFC 8201).

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pipeline_spec::{DropReason, PMIP_UDP_PORT, Time, limits};

use super::context::HostContext;
use super::icmp::IcmpMessage;
use super::timers::Timers;
use crate::tables::path::Path;
use crate::wire::icmp::{self, Problem};
use crate::wire::ip::{self, Header};
use crate::wire::{be16, be32, transport};

/// After this the link's own MTU is tried again (RFC 1191 §6.3).
const LIFETIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct PathMtus(Timers<IpAddr>);

impl PathMtus {
    pub fn deadline(&self) -> Option<Time> {
        self.0.next()
    }

    pub fn run_timers(&mut self, context: &HostContext<'_>) {
        while let Some(peer) = self.0.pop(context.now) {
            context
                .paths_to(peer)
                .for_each(|(_, path)| path.learnt_mtu.store(u16::MAX, Relaxed));
        }
    }

    /// Believes a too-big message only if it quotes a packet that a tunnel of this node could
    /// have sent, and that was larger than the MTU that it gives. Other errors change nothing.
    pub fn learn<H: Header>(
        &mut self,
        context: &HostContext<'_>,
        error: &IcmpMessage<'_>,
    ) -> Result<(), DropReason> {
        let (head, quote) = error.message.split_at(icmp::LEN);
        if head[..2] != (Problem::TooBig { mtu: 0 }).header(H::V6)[..2] {
            return Ok(());
        }
        let mtu = if H::V6 {
            be32(head, 4)
        } else {
            be16(head, 6).map(u32::from)
        }
        .unwrap_or(0) as usize;
        let header = H::view(quote).map_err(|_| DropReason::BadIcmp)?;
        let upper = header.upper(quote).map_err(|_| DropReason::BadIcmp)?;
        let (source, peer) = (
            H::address(header.source()),
            H::address(header.destination()),
        );
        let payload = quote.get(upper.offset..).unwrap_or_default();
        let teid_is_ours = || {
            be32(payload, transport::UDP_LEN + 4)
                .is_none_or(|teid| context.view.find_by_remote(peer, teid).next().is_some())
        };
        let could_have_sent = |path: &Path| {
            path.source == Some(source)
                && match (upper.protocol, path.key.gtpu_port) {
                    (ip::UDP, Some(port)) => {
                        !upper.is_first() || be16(payload, 2) == Some(port) && teid_is_ours()
                    }
                    (ip::UDP, None) => !upper.is_first() || be16(payload, 0) == Some(PMIP_UDP_PORT),
                    (protocol, port) => {
                        matches!(protocol, ip::GRE | ip::IP_IN_IP | ip::IPV6_IN_IP)
                            && port.is_none()
                    }
                }
        };
        let least = if H::V6 {
            ip::IPV6_MIN_MTU
        } else {
            limits::MIN_MTU.into()
        };
        if mtu < least
            || mtu >= header.length()
            || !context
                .paths_to(peer)
                .any(|(_, path)| could_have_sent(path))
        {
            return Err(DropReason::BadIcmp);
        }
        for (_, path) in context
            .paths_to(peer)
            .filter(|(_, path)| path.source == Some(source))
        {
            if mtu < path.mtu().into() {
                path.learnt_mtu.store(mtu as u16, Relaxed);
                self.0.set(peer, context.now + LIFETIME);
            }
        }
        Ok(())
    }
}
