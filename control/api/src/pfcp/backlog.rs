//! The datagrams of one socket that wait for the control thread.

use std::collections::VecDeque;

use kedge_pfcp::{Batch, Datagram, limits};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::control::{Handle, Unavailable};

/// This many datagrams go to the control thread together, and so share one wait for the workers
/// and one write to the store.
pub const BATCH: usize = 128;

#[derive(Default)]
pub struct Backlog {
    waiting: Mutex<Waiting>,
    has_more: Notify,
}

#[derive(Default)]
struct Waiting {
    datagrams: VecDeque<(Datagram, bool)>,
    bytes: usize,
    dropped: usize,
}

fn size(datagram: &Datagram) -> usize {
    size_of::<Datagram>() + datagram.bytes.len()
}

impl Backlog {
    pub fn push(&self, datagram: Datagram, is_answered: bool) {
        let mut waiting = self.waiting.lock();
        if waiting.bytes + size(&datagram) > limits::BACKLOG_BYTES {
            waiting.dropped += 1;
        } else {
            waiting.bytes += size(&datagram);
            waiting.datagrams.push_back((datagram, is_answered));
            self.has_more.notify_one();
        }
    }

    fn take(&self) -> Batch {
        let mut waiting = self.waiting.lock();
        let count = waiting.datagrams.len().min(BATCH);
        let datagrams = Vec::from_iter(waiting.datagrams.drain(..count));
        waiting.bytes -= datagrams.iter().map(|(own, _)| size(own)).sum::<usize>();
        let dropped = std::mem::take(&mut waiting.dropped);
        Batch { datagrams, dropped }
    }

    /// Passes the datagrams on in order, until the control thread has stopped.
    pub async fn forward(&self, handle: &Handle) {
        loop {
            let batch = self.take();
            if batch.datagrams.is_empty() {
                self.has_more.notified().await;
                continue;
            }
            let served = handle.pfcp(batch);
            if served.await == Err(Unavailable::Stopped) {
                return;
            }
        }
    }
}
