//! Checkpoints of the usage of both protocols, and the last one before a stop or a handover.

use std::time::Duration;

use kedge_core::usage::{AccountId, Step};
use kedge_core::{Core, Protocol};
use kedge_fpc::Fpc;
use kedge_pfcp::{Pfcp, Plane};
use pipeline_spec::{SessionId, Time};

use super::Agent;

/// One step of a checkpoint reads this many sessions.
const SESSIONS_PER_STEP: usize = 4096;
/// A node stops after this long even if its control planes are still answering reports.
const LONGEST_WIND_DOWN: Duration = Duration::from_secs(10);

/// The core's accounts with their owners. FPC is out of reach while it pauses in a long request, so
/// a checkpoint then has only PFCP's usage.
pub struct Owners<'a> {
    pub core: &'a mut Core,
    pub fpc: Option<&'a Fpc>,
    pub pfcp: Option<&'a mut Pfcp>,
}

/// Whether an account that no checkpoint has read must be kept all the same.
fn has_owner(fpc: Option<&Fpc>, pfcp: Option<&Pfcp>, id: AccountId) -> bool {
    match Protocol::of(SessionId(id.owner)) {
        (Protocol::Fpc, serial) => fpc.is_none_or(|fpc| fpc.has_entity(serial)),
        (Protocol::Pfcp, _) => pfcp.is_none_or(|pfcp| pfcp.has_account(id)),
    }
}

/// When the next step of a checkpoint is due.
pub fn next_checkpoint(core: &Core) -> Option<Time> {
    let may_store = core.journal.is_on && core.rights.own && !core.rights.is_refusing;
    (may_store && core.is_active()).then(|| core.usage.checkpoints.due())
}

impl Owners<'_> {
    /// Brings the accounts of up to `most` sessions up to date, from the id `first` on. Gives how
    /// many it has read, and the next id.
    fn read(&mut self, now: Time, first: SessionId, most: usize) -> (usize, Option<SessionId>) {
        let core = &mut *self.core;
        match (Protocol::of(first), &mut self.pfcp) {
            ((Protocol::Fpc, serial), _) => {
                let read = self.fpc.map(|fpc| fpc.read_usage(core, serial, most));
                let (read, next) = read.unwrap_or_default();
                (
                    read,
                    Some(next.map_or(Protocol::Pfcp.session(0), SessionId)),
                )
            }
            ((_, seid), Some(pfcp)) => pfcp.read_usage(&mut Plane { now, core }, seid, most),
            (_, None) => (0, None),
        }
    }

    fn read_all(&mut self, now: Time) {
        for protocol in [Protocol::Fpc, Protocol::Pfcp] {
            self.read(now, protocol.session(0), usize::MAX);
        }
    }

    fn write(&mut self, first: usize) -> Option<usize> {
        let exists = |id| has_owner(self.fpc, self.pfcp.as_deref(), id);
        (self.core.usage).write_pages(&mut self.core.journal, first, exists)
    }

    /// Takes the next step of a checkpoint, if one is due.
    pub fn step(&mut self, now: Time) {
        if next_checkpoint(self.core).is_none() || !self.core.usage.is_in_term() {
            return;
        }
        match self.core.usage.checkpoints.step(now) {
            Some(Step::Read(first)) => {
                let (read, next) = self.read(now, first, SESSIONS_PER_STEP);
                self.core.usage.checkpoints.have_read(read, next);
            }
            Some(Step::Write(first)) => {
                let next = self.write(first);
                self.core.usage.checkpoints.have_written(next);
            }
            None => {}
        }
    }
}

impl Agent {
    fn owners(&mut self) -> Owners<'_> {
        Owners {
            core: &mut self.core,
            fpc: Some(&self.fpc),
            pfcp: self.pfcp.as_mut(),
        }
    }

    /// Takes the accounts over, once the node may write the records of its DPN.
    pub(super) fn begin_term(&mut self, now: Time) {
        if next_checkpoint(&self.core).is_some() && !self.core.usage.is_in_term() {
            let exists = |id| has_owner(Some(&self.fpc), self.pfcp.as_ref(), id);
            let has_peers = self.site().is_some();
            (self.core.usage).begin_term(&mut self.core.journal, (now, has_peers), exists);
        }
    }

    pub(super) fn advance_checkpoint(&mut self, now: Time) {
        self.begin_term(now);
        self.owners().step(now);
    }

    /// Closes the accounts for the successor, once another node has taken over.
    pub(super) fn end_term(&mut self, now: Time) {
        if self.core.usage.is_in_term() {
            self.owners().read_all(now);
            self.core.usage.end_term();
        }
    }

    /// What this node has counted, in parts for the active node of its DPN. Call it once the node
    /// is a standby. A part may be delivered more than once.
    pub fn take_handover(&mut self, now: Time) -> Vec<Vec<u8>> {
        if !self.core.is_active() {
            self.end_term(now);
        }
        self.core.usage.take_handover()
    }

    /// The counts are stored with the next group of the DPN's records.
    pub fn receive_handover(&mut self, part: &[u8]) {
        (self.core.usage).receive_handover(&mut self.core.journal, part);
    }

    /// Readies the node for a stop or a drain. Call it until it returns true, and go on serving PFCP
    /// meanwhile. The node then forwards nothing, and all of its usage is either marked for the
    /// store or reported. [`set_active`](Self::set_active) puts it back to work.
    pub fn wind_down(&mut self, now: Time) -> bool {
        let is_stored = self.core.journal.is_on;
        if self.winding_down_since.is_none() {
            if is_stored {
                // The node forwards on until the reports on their way are answered, so that its
                // successor need not send them again.
                self.with_pfcp(now, |pfcp, _| pfcp.hold_usage(true));
            } else {
                self.core.halt();
                self.with_pfcp(now, Pfcp::report_all_usage);
            }
        }
        let since = *self.winding_down_since.get_or_insert(now);
        let awaits_answers =
            (self.pfcp.as_ref()).is_some_and(|pfcp| pfcp.awaits_answers(now, since));
        if awaits_answers && now < since + LONGEST_WIND_DOWN {
            return false;
        }
        if self.core.usage.is_in_term() {
            self.core.halt();
            self.checkpoint(now);
        }
        true
    }

    /// Has all usage stored at once.
    fn checkpoint(&mut self, now: Time) {
        self.owners().read_all(now);
        std::iter::successors(Some(0), |&first| self.owners().write(first)).for_each(drop);
        self.with_pfcp(now, Pfcp::store_times);
    }
}
