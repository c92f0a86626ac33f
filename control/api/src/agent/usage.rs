//! Checkpoints of the usage of both protocols, and the last one before a stop or a handover.

use std::time::Duration;

use kedge_core::Protocol;
use kedge_core::usage::{AccountId, Step};
use kedge_fpc::Fpc;
use kedge_pfcp::Pfcp;
use pipeline_spec::{SessionId, Time};

use super::Agent;

/// One step of a checkpoint reads this many sessions.
const SESSIONS_PER_STEP: usize = 4096;
/// A node stops after this long even if its control planes are still answering reports.
const LONGEST_WIND_DOWN: Duration = Duration::from_secs(10);

/// Whether an account that no checkpoint has read must be kept all the same.
fn has_owner(fpc: &Fpc, pfcp: Option<&Pfcp>, id: AccountId) -> bool {
    match Protocol::of(SessionId(id.owner)) {
        (Protocol::Fpc, serial) => fpc.has_entity(serial),
        (Protocol::Pfcp, _) => pfcp.is_none_or(|pfcp| pfcp.has_account(id)),
    }
}

impl Agent {
    /// Brings the accounts of up to `most` sessions up to date, from the id `first` on. Gives how
    /// many it has read, and the next id.
    fn read_usage(
        &mut self,
        now: Time,
        first: SessionId,
        most: usize,
    ) -> (usize, Option<SessionId>) {
        match Protocol::of(first) {
            (Protocol::Fpc, serial) => {
                let (read, next) = self.fpc.read_usage(&mut self.core, serial, most);
                (
                    read,
                    Some(next.map_or(Protocol::Pfcp.session(0), SessionId)),
                )
            }
            (Protocol::Pfcp, seid) => {
                let read = self.with_pfcp(now, |pfcp, plane| pfcp.read_usage(plane, seid, most));
                read.unwrap_or_default()
            }
        }
    }

    fn read_all_usage(&mut self, now: Time) {
        for protocol in [Protocol::Fpc, Protocol::Pfcp] {
            self.read_usage(now, protocol.session(0), usize::MAX);
        }
    }

    fn write_usage(&mut self, first: usize) -> Option<usize> {
        let exists = |id| has_owner(&self.fpc, self.pfcp.as_ref(), id);
        (self.core.usage).write_pages(&mut self.core.journal, first, exists)
    }

    /// When the next step of a checkpoint is due.
    pub(super) fn next_checkpoint(&self) -> Option<Time> {
        let (core, rights) = (&self.core, self.core.rights);
        let may_store = core.journal.is_on && core.is_active() && rights.own && !rights.is_refusing;
        may_store.then(|| core.usage.checkpoints.due())
    }

    pub(super) fn advance_checkpoint(&mut self, now: Time) {
        if self.next_checkpoint().is_none() {
            return;
        }
        if !self.core.usage.is_in_term() {
            let exists = |id| has_owner(&self.fpc, self.pfcp.as_ref(), id);
            let has_peers = self.site().is_some();
            (self.core.usage).begin_term(&mut self.core.journal, (now, has_peers), exists);
        }
        match self.core.usage.checkpoints.step(now) {
            Some(Step::Read(first)) => {
                let (read, next) = self.read_usage(now, first, SESSIONS_PER_STEP);
                self.core.usage.checkpoints.have_read(read, next);
            }
            Some(Step::Write(first)) => {
                let next = self.write_usage(first);
                self.core.usage.checkpoints.have_written(next);
            }
            None => {}
        }
    }

    /// Closes the accounts for the successor, once another node has taken over.
    pub(super) fn end_term(&mut self, now: Time) {
        if self.core.usage.is_in_term() {
            self.read_all_usage(now);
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
        self.read_all_usage(now);
        std::iter::successors(Some(0), |&first| self.write_usage(first)).for_each(drop);
        self.with_pfcp(now, Pfcp::store_times);
    }
}
