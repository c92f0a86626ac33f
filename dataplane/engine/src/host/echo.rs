//! GTP-U echo requests, which watch the path to each peer (TS 29.281 §7.2.1).

use std::collections::BTreeMap;
use std::net::IpAddr;

use pipeline_spec::{Event, Generated, Time};

use super::context::HostContext;
use super::timers::Timers;
use crate::job::{JobMeta, PacketMeta, Verdict};
use crate::wire::gtpu;

#[derive(Default)]
pub(super) struct PathMonitor {
    peers: BTreeMap<IpAddr, Peer>,
    timers: Timers<IpAddr>,
    sequence: u16,
}

#[derive(Default)]
struct Peer {
    sequence: u16,
    /// How many requests with that sequence number have been sent. It is zero between exchanges.
    sent: u8,
    has_failed: bool,
}

impl PathMonitor {
    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, context: &mut HostContext<'_>) {
        let Some(echo) = context.view.tables.settings.echo else {
            return;
        };
        let new = std::mem::take(&mut context.shared.peers.lock().new);
        for address in new {
            self.peers.entry(address).or_insert_with(|| {
                self.timers.set(address, context.now + echo.interval);
                Peer::default()
            });
        }
        while let Some(address) = self.timers.pop(context.now) {
            let path = context
                .paths_to(address)
                .find(|(_, path)| path.key.gtpu_port.is_some());
            let (Some((path, _)), Some(peer)) = (path, self.peers.get_mut(&address)) else {
                self.peers.remove(&address);
                continue;
            };
            if peer.sent >= echo.attempts.max(1) {
                if !std::mem::replace(&mut peer.has_failed, true) {
                    context.shared.raise(Event::PathFailed { peer: address });
                }
                peer.sent = 0;
                self.timers.set(address, context.now + echo.interval);
                continue;
            }
            if peer.sent == 0 {
                self.sequence = self.sequence.wrapping_add(1);
                peer.sequence = self.sequence;
            }
            peer.sent += 1;
            let meta = JobMeta::new(
                PacketMeta {
                    id: peer.sequence.into(),
                    ..PacketMeta::default()
                },
                Verdict::Signal(path, gtpu::ECHO_REQUEST),
            );
            context.send(Generated::GtpSignalling, Vec::new(), meta);
            self.timers.set(address, context.now + echo.timeout);
        }
    }

    pub fn answered(&mut self, context: &HostContext<'_>, address: IpAddr, sequence: Option<u16>) {
        let peer = self
            .peers
            .get_mut(&address)
            .filter(|peer| peer.sent > 0 && Some(peer.sequence) == sequence);
        let (Some(peer), Some(echo)) = (peer, context.view.tables.settings.echo) else {
            return;
        };
        if std::mem::take(peer).has_failed {
            context.shared.raise(Event::PathRestored { peer: address });
        }
        self.timers.set(address, context.now + echo.interval);
    }
}
