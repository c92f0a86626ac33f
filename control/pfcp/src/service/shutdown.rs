//! What becomes of usage at a checkpoint, and when the node stops or hands over.

use std::time::Duration;

use kedge_core::usage::AccountId;
use pipeline_spec::{SessionId, Time};

use super::{Pfcp, Standing};
use crate::{Plane, Seid, session_id};

const QUICKLY_WRITTEN: usize = 2048;
/// A stop waits for the next answer for T1, but never longer than this.
const LONGEST_PATIENCE: Duration = Duration::from_secs(3);

impl Pfcp {
    /// Brings the accounts of up to `most` sessions up to date, from the SEID `first` on. Gives how
    /// many it has read, and the next id.
    pub fn read_usage(
        &mut self,
        plane: &mut Plane,
        first: Seid,
        most: usize,
    ) -> (usize, Option<SessionId>) {
        let mut sessions = self.sessions.any_from(first);
        let mut read = 0;
        for session in sessions.by_ref().take(most) {
            if !session.rules.urrs.is_empty() {
                session.measure(plane);
            }
            read += 1;
        }
        (read, sessions.next().map(|next| session_id(next.seid)))
    }

    pub fn has_account(&self, id: AccountId) -> bool {
        let session = self.sessions.by_id(SessionId(id.owner));
        session.is_some_and(|own| own.rules.urrs.iter().any(|urr| urr.account(own.seid) == id))
    }

    /// Has the durations stored that URRs have measured, and the times of packets for as many
    /// sessions as are quickly written. The volumes are in the accounts.
    pub fn store_times(&mut self, plane: &mut Plane) {
        let unsaved = (self.sessions.any_from(0)).filter(|own| own.polling.unsaved_since.is_some());
        for (count, session) in unsaved.enumerate() {
            if count < QUICKLY_WRITTEN || session.rules.measures_time() {
                session.store(plane);
            }
        }
    }

    /// Makes no more usage reports, or makes them again. Their usage stays in the URRs meanwhile.
    pub fn hold_usage(&mut self, holds: bool) {
        (self.holds_usage, self.peers.due) = (holds, Time(0));
    }

    /// Reports all usage, on a node that is about to stop and has no store to keep it in.
    pub fn report_all_usage(&mut self, plane: &mut Plane) {
        for session in self.sessions.any_from(0) {
            session.measure(plane);
            (session.rules.urrs.iter_mut()).for_each(|urr| urr.terminate(plane.now));
            self.peers.note_usage(session);
        }
    }

    /// Whether a node that began to stop at `since` should wait for answers to its reports. It
    /// waits for as long as they keep coming within T1.
    pub fn awaits_answers(&self, now: Time, since: Time) -> bool {
        let mut all = self.peers.associations.values();
        let patience = self.settings.timeout.min(LONGEST_PATIENCE);
        self.standing != Standing::Silent
            && now < since.max(self.last_acknowledgement) + patience
            && all.any(|own| own.requests.awaits_answers(!self.holds_usage))
    }
}
