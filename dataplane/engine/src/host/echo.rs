//! GTP-U echo requests, which watch the path to each peer (TS 29.281 §7.2.1).

use std::collections::BTreeMap;
use std::net::IpAddr;

use pipeline_spec::{Event, Generated, Time};

use super::desk::Desk;
use super::timers::Timers;
use crate::job::{PacketMeta, Verdict};

#[derive(Default)]
pub(super) struct Echoes {
    peers: BTreeMap<IpAddr, Peer>,
    timers: Timers<IpAddr>,
    sequence: u16,
}

#[derive(Default)]
struct Peer {
    sequence: u16,
    /// Requests with that number so far. Zero between exchanges.
    sent: u8,
    has_failed: bool,
}

impl Echoes {
    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, desk: &mut Desk<'_>) {
        let Some(echo) = desk.view.tables.settings.echo else {
            return;
        };
        let new = std::mem::take(&mut desk.shared.peers.lock().new);
        for address in new {
            self.peers.entry(address).or_insert_with(|| {
                self.timers.set(address, desk.now + echo.interval);
                Peer::default()
            });
        }
        while let Some(address) = self.timers.pop(desk.now) {
            let path = desk
                .paths_to(address)
                .find(|(_, path)| path.key.gtpu_port.is_some());
            let (Some((path, _)), Some(peer)) = (path, self.peers.get_mut(&address)) else {
                self.peers.remove(&address);
                continue;
            };
            if peer.sent >= echo.attempts.max(1) {
                if !std::mem::replace(&mut peer.has_failed, true) {
                    desk.shared.raise(Event::PathFailed { peer: address });
                }
                peer.sent = 0;
                self.timers.set(address, desk.now + echo.interval);
                continue;
            }
            if peer.sent == 0 {
                self.sequence = self.sequence.wrapping_add(1);
                peer.sequence = self.sequence;
            }
            peer.sent += 1;
            let meta = PacketMeta {
                next: Verdict::Echo(path),
                id: peer.sequence.into(),
                ..PacketMeta::default()
            };
            desk.send(Generated::GtpSignalling, Vec::new(), meta);
            self.timers.set(address, desk.now + echo.timeout);
        }
    }

    pub fn answered(&mut self, desk: &Desk<'_>, address: IpAddr, sequence: Option<u16>) {
        let peer = self
            .peers
            .get_mut(&address)
            .filter(|peer| peer.sent > 0 && Some(peer.sequence) == sequence);
        let (Some(peer), Some(echo)) = (peer, desk.view.tables.settings.echo) else {
            return;
        };
        if std::mem::take(peer).has_failed {
            desk.shared.raise(Event::PathRestored { peer: address });
        }
        self.timers.set(address, desk.now + echo.interval);
    }
}
