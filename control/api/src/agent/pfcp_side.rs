//! The part of the agent that goes on working while FPC pauses in a long request.

use kedge_core::Core;
use kedge_core::store::{Class, Record as _, Slot, Write};
use kedge_pfcp::{Batch, Datagram, Pfcp, Plane};
use pipeline_spec::Time;

use super::usage::{Owners, next_checkpoint};

/// The core with PFCP, which between them have all the records of the node's own DPN.
pub struct PfcpSide<'a> {
    pub core: &'a mut Core,
    pub pfcp: Option<&'a mut Pfcp>,
}

impl PfcpSide<'_> {
    pub fn receive(&mut self, now: Time, batch: &Batch) {
        if let Some(pfcp) = &mut self.pfcp {
            pfcp.receive_batch(
                &mut Plane {
                    now,
                    core: self.core,
                },
                batch,
            );
        }
    }

    /// Runs the checkpoints, quotas and reports that are due, and says whether there were any.
    pub fn advance(&mut self, now: Time) -> bool {
        let of_pfcp = self.pfcp.as_deref().and_then(Pfcp::deadline);
        if !(next_checkpoint(self.core).into_iter().chain(of_pfcp)).any(|due| due <= now) {
            return false;
        }
        let (core, fpc, pfcp) = (&mut *self.core, None, self.pfcp.as_deref_mut());
        Owners { core, fpc, pfcp }.step(now);
        let core = &mut *self.core;
        (self.pfcp.iter_mut()).for_each(|pfcp| pfcp.advance(&mut Plane { now, core }));
        true
    }

    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        (self.pfcp.as_deref_mut()).map_or(Vec::new(), Pfcp::take_datagrams)
    }

    pub fn note_send_failures(&mut self, count: usize) {
        (self.pfcp.iter_mut()).for_each(|pfcp| pfcp.note_send_failures(count));
    }

    /// Gives what a slot of the node's own DPN should now hold.
    pub fn write(&mut self, slot: Slot) -> Write {
        let bytes = match (slot.0, &mut self.pfcp) {
            (Class::Usage, _) => self.core.usage.record(slot).map(|it| it.encode()),
            (_, Some(pfcp)) => pfcp.record(self.core, slot).map(|it| it.encode()),
            (_, None) => None,
        };
        (slot, bytes)
    }
}
