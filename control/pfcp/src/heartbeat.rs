//! Answering heartbeats (TS 29.244 §6.2.2). It needs so little of the node's state that the thread
//! which reads the sockets can do it, whatever the control thread is busy with.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ipnet::IpNet;

use super::wire::{self, IeType, Message, MsgType, VERSION, Writer};
use super::{Datagram, Settings};

/// The IEs of a heartbeat request or response.
pub(crate) fn ies(recovery_time_stamp: u32) -> Writer {
    let mut ies = Writer::default();
    ies.u32(IeType::RecoveryTimeStamp, recovery_time_stamp);
    ies
}

pub(crate) fn response(recovery_time_stamp: u32, request: &Message) -> Vec<u8> {
    let ies = ies(recovery_time_stamp);
    wire::message(MsgType::HeartbeatResponse, None, request.sequence, &ies.0)
}

pub(crate) fn is_allowed(peers: Option<&[IpNet]>, address: IpAddr) -> bool {
    peers.is_none_or(|all| all.iter().any(|peer| peer.contains(&address)))
}

/// Answers heartbeats on any thread. Its clones share the Recovery Time Stamp.
#[derive(Clone)]
pub struct HeartbeatResponder {
    peers: Option<Vec<IpNet>>,
    /// The time stamp, or a larger number while the responder is off.
    stamp: Arc<AtomicU64>,
}

impl HeartbeatResponder {
    /// It answers nothing until it has a time stamp.
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            peers: settings.peers.clone(),
            stamp: Arc::new(u64::MAX.into()),
        }
    }

    /// The time stamp must be stored already, or a restart would change it. `None` turns it off.
    pub(crate) fn set_recovery_time_stamp(&self, stamp: Option<u32>) {
        (self.stamp).store(stamp.map_or(u64::MAX, u64::from), Ordering::Relaxed);
    }

    /// The response, if the datagram is just one valid heartbeat request of an allowed peer. It
    /// must still go to [`Pfcp::receive`](crate::Pfcp::receive), since it may tell of a restart.
    pub fn answer(&self, datagram: &Datagram) -> Option<Datagram> {
        let stamp = self.stamp.load(Ordering::Relaxed).try_into().ok()?;
        let (path, mut rest) = (datagram.path, &datagram.bytes[..]);
        let request = Message::take(&mut rest)?;
        let is_heartbeat = request.kind == MsgType::HeartbeatRequest
            && (request.version, request.seid) == (VERSION, None)
            && rest.is_empty()
            && request.body().is_ok();
        (is_heartbeat && is_allowed(self.peers.as_deref(), path.remote.ip())).then(|| Datagram {
            path,
            bytes: response(stamp, &request),
        })
    }
}
