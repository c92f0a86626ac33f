//! What the publisher asks of one worker, beyond what tables can say. The worker's end never
//! waits, and hands back what must be freed.

use std::collections::VecDeque;
use std::sync::Arc;

use pipeline_spec::{PortId, limits};
use rtrb::{Consumer, Producer, PushError, RingBuffer};

use crate::job::Receipt;
use crate::scheduler::Plan;
use crate::tables::path::PathId;
use crate::tables::state::QueuedIn;
use crate::tally::Tally;

const RING: usize = 4096;
/// Plans that a worker may have been sent and not yet returned.
const PLANS: usize = 4 * limits::PORTS;

#[derive(Clone, Copy)]
pub enum Notice {
    /// The session whose packets are in this list may no longer be idle.
    Resume { list: u32 },
    /// The host thread has dropped a packet that waited for its neighbour.
    Lost(Receipt),
    EndMarker {
        path: PathId,
        teid: u32,
        queued_in: QueuedIn,
    },
}

pub struct Inbox {
    pub notices: Consumer<Notice>,
    pub plans: Consumer<(PortId, Box<Plan>)>,
    pub old_plans: Producer<Option<Box<Plan>>>,
    /// How many notices the worker is done with.
    pub done: Arc<Tally>,
}

pub struct Outbox {
    notices: Producer<Notice>,
    backlog: VecDeque<Notice>,
    posted: u64,
    done: Arc<Tally>,
    plans: Producer<(PortId, Box<Plan>)>,
    /// At most one for each port.
    waiting_plans: Vec<(PortId, Box<Plan>)>,
    plans_out: usize,
    old_plans: Consumer<Option<Box<Plan>>>,
}

pub fn mailbox() -> (Outbox, Inbox) {
    let (notices, plans, old_plans) = (
        RingBuffer::new(RING),
        RingBuffer::new(PLANS),
        RingBuffer::new(PLANS),
    );
    let done = Arc::new(Tally::default());
    let outbox = Outbox {
        notices: notices.0,
        backlog: VecDeque::new(),
        posted: 0,
        done: done.clone(),
        plans: plans.0,
        waiting_plans: Vec::new(),
        plans_out: 0,
        old_plans: old_plans.1,
    };
    (
        outbox,
        Inbox {
            notices: notices.1,
            plans: plans.1,
            old_plans: old_plans.0,
            done,
        },
    )
}

impl Outbox {
    pub fn post(&mut self, notice: Notice) {
        self.posted += 1;
        self.backlog.push_back(notice);
        self.pump();
    }

    pub fn post_plan(&mut self, port: PortId, plan: Box<Plan>) {
        self.waiting_plans.retain(|waiting| waiting.0 != port);
        self.waiting_plans.push((port, plan));
        self.pump();
    }

    /// Sends what the rings have room for, and says whether there was any.
    pub fn pump(&mut self) -> bool {
        let before = self.backlog.len() + self.waiting_plans.len();
        while self
            .backlog
            .front()
            .is_some_and(|&notice| self.notices.push(notice).is_ok())
        {
            self.backlog.pop_front();
        }
        while self.old_plans.pop().is_ok() {
            self.plans_out -= 1;
        }
        while self.plans_out < PLANS
            && let Some(plan) = self.waiting_plans.pop()
        {
            if let Err(PushError::Full(plan)) = self.plans.push(plan) {
                self.waiting_plans.push(plan);
                break;
            }
            self.plans_out += 1;
        }
        self.backlog.len() + self.waiting_plans.len() < before
    }

    /// A mark for [`Self::has_passed`].
    pub fn posted(&self) -> u64 {
        self.posted
    }

    pub fn has_passed(&self, mark: u64) -> bool {
        let passed = self.done.get() >= mark;
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        passed
    }
}
