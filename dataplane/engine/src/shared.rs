//! What the publisher and the host thread share. Workers take none of these locks.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use pipeline_spec::{Event, EventWaker, limits};

use crate::counts::Counts;
use crate::job::Receipt;
use crate::notices::{Notice, Outbox};
use crate::tables::Tables;
use crate::tables::neighbors::Registry;
use crate::tables::path::Peers;
use crate::tally::Tally;

const INJECTED: usize = 1024;

/// GTP-U messages from the control side, each with the node's address that it is for.
#[derive(Default)]
pub struct Injected {
    pub waiting: Vec<(IpAddr, Vec<u8>)>,
    pub lost: usize,
}

pub struct Shared {
    pub tables: Arc<Tables>,
    pub neighbors: Mutex<Registry>,
    pub peers: Mutex<Peers>,
    /// By worker.
    pub outboxes: Box<[Mutex<Outbox>]>,
    /// By worker, then the host thread's.
    pub counts: Box<[Arc<Counts>]>,
    pub events: Mutex<VecDeque<Event>>,
    pub event_waker: Mutex<Option<EventWaker>>,
    pub events_lost: Tally,
    pub injected: Mutex<Injected>,
}

impl Shared {
    pub fn inject(&self, to: IpAddr, message: &[u8]) {
        let mut injected = self.injected.lock();
        match injected.waiting.len() < INJECTED && message.len() <= limits::MAX_MTU.into() {
            true => injected.waiting.push((to, message.to_vec())),
            false => injected.lost += 1,
        }
    }

    /// Has a session's owner count a packet of it as dropped.
    pub fn report_loss(&self, receipt: Option<Receipt>) {
        if let Some(receipt) = receipt {
            self.outboxes[receipt.entry.owner()]
                .lock()
                .post(Notice::Lost(receipt));
        }
    }

    /// Only the host thread raises events.
    pub fn raise(&self, event: Event) {
        let mut events = self.events.lock();
        // Packets are large and strangers can send them, so they get a small share.
        let limit = if matches!(event, Event::Packet { .. }) {
            limits::EVENTS / 64
        } else {
            limits::EVENTS
        };
        if events.len() >= limit {
            return self.events_lost.add(1);
        }
        events.push_back(event);
        drop(events);
        self.wake_control();
    }

    pub fn set_event_waker(&self, waker: EventWaker) {
        *self.event_waker.lock() = Some(waker);
        if !self.events.lock().is_empty() {
            self.wake_control();
        }
    }

    fn wake_control(&self) {
        if let Some(wake) = &*self.event_waker.lock() {
            wake();
        }
    }
}
