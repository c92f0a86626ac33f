//! Whether the store takes changes, as the log, the probes and `kedge show cluster` tell it.

use std::time::{Duration, Instant};

use crate::{Agent, Health, Trouble};

/// A group of writes has stalled when it takes longer than this, and the second for each record.
const STALL: Duration = Duration::from_secs(3);
const STALL_PER_RECORD: Duration = Duration::from_micros(20);

pub struct StoreStatus {
    health: Health,
    /// What the store is called in a message.
    name: &'static str,
    max_bytes: usize,
    /// Why nothing can be stored.
    outage: Option<String>,
    /// When the group that is being written counts as stalled.
    deadline: Option<Instant>,
    is_stalled: bool,
    /// The size of the records when a change was last refused at the limit, until they shrink.
    refused_at: Option<usize>,
    trouble: Option<String>,
}

impl StoreStatus {
    /// Only a cluster has a size limit.
    pub fn new(health: Health, max_bytes: Option<usize>) -> Self {
        Self {
            health,
            name: max_bytes.map_or("the disk", |_| "etcd"),
            max_bytes: max_bytes.unwrap_or(usize::MAX),
            outage: None,
            deadline: None,
            is_stalled: false,
            refused_at: None,
            trouble: None,
        }
    }

    pub fn outage(&self) -> Option<&str> {
        self.outage.as_deref()
    }

    pub fn set_outage(&mut self, cause: Option<String>) {
        self.outage = cause;
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    pub fn write_started(&mut self, records: usize) {
        self.deadline = Some(Instant::now() + STALL + STALL_PER_RECORD * records as u32);
    }

    pub fn write_ended(&mut self) {
        (self.deadline, self.is_stalled) = (None, false);
    }

    /// A request that alone takes a tenth of the limit is too large, and says nothing of the store.
    pub fn refused_at_limit(&mut self, bytes: usize) {
        self.refused_at = (bytes >= self.max_bytes - self.max_bytes / 10).then_some(bytes);
    }

    /// `bytes` is the size of the records.
    pub fn publish(&mut self, agent: &mut Agent, bytes: usize) {
        self.is_stalled = self.deadline.is_some_and(|at| Instant::now() > at);
        self.refused_at.take_if(|before| bytes < *before);
        let is_full = bytes >= self.max_bytes || self.refused_at.is_some();
        let stall = || format!("{} has not finished a write within {STALL:?}", self.name);
        let cause = self.outage.clone().or_else(|| self.is_stalled.then(stall));
        agent.set_store_full(is_full);
        agent.note_store(bytes, &cause);
        let trouble = match cause {
            Some(cause) if self.outage.is_some() => Some(format!("changes are refused: {cause}")),
            Some(cause) => Some(format!("changes wait: {cause}")),
            None => is_full
                .then(|| "growth is refused: the records fill `max_bytes` in [cluster]".into()),
        };
        if trouble != self.trouble {
            match &trouble {
                Some(trouble) => tracing::error!("{trouble}"),
                None => tracing::info!("changes can be stored again"),
            }
            (self.health).report("store", trouble.clone().map(Trouble::Unready));
            self.trouble = trouble;
        }
    }
}
