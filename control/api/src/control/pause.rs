//! Serving PFCP while the agent pauses in a long FPC request.

use std::sync::Arc;

use crossbeam_channel::Receiver;
use parking_lot::Mutex;

use super::now;
use super::outbox::Outbox;
use super::queue::PfcpJob;
use super::store_writer::StoreWriter;
use crate::agent::{PauseHook, PfcpSide};

/// What takes the agent's changes and replies. The control thread shares it with the pause hook,
/// so the hook does nothing while that thread holds the mutex.
pub struct Sinks {
    pub outbox: Outbox,
    pub writer: Option<StoreWriter>,
}

pub fn hook(jobs: Receiver<PfcpJob>, sinks: Arc<Mutex<Sinks>>) -> PauseHook {
    Box::new(move |core, pfcp| {
        let Some(mut sinks) = sinks.try_lock() else {
            return;
        };
        let (Sinks { outbox, writer }, side) = (&mut *sinks, &mut PfcpSide { core, pfcp });
        if let Some(writer) = writer {
            writer.acknowledge_pfcp(side, outbox);
        }
        for job in jobs.try_iter().take(jobs.len()) {
            side.receive(now(), &job.batch);
            outbox.hold_pfcp(job.respond);
        }
        if side.advance(now()) || outbox.holds_pfcp() {
            side.core.settle();
        }
        match writer {
            Some(writer) => writer.flush_pfcp(side, outbox),
            None => outbox.flush_pfcp(side),
        }
    })
}
