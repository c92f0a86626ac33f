//! What FPC needs from the rest of the node while it works.

use kedge_core::inspect::SessionTable;
use kedge_core::{Core, STEPS_PER_PAUSE};

use super::Fpc;
use crate::edit::Options;
use crate::view::View;

/// The other protocols on the core.
pub trait Others {
    /// Lets them serve what waits, in the middle of a long request. See [`kedge_core::Pause`].
    fn pause(&mut self, core: &mut Core);

    /// Their sessions, for monitors to read.
    fn sessions(&self) -> Option<&dyn SessionTable>;
}

pub struct Env<'a> {
    pub(super) core: &'a mut Core,
    pub(super) others: Box<dyn Others + 'a>,
    pub(super) options: Options,
    steps: usize,
}

impl<'a> Env<'a> {
    pub fn new(core: &'a mut Core, others: impl Others + 'a) -> Self {
        let options = Options {
            may_preempt: true,
            create_merges: false,
        };
        Self {
            core,
            others: Box::new(others),
            steps: 0,
            options,
        }
    }

    /// Counts one step of work outside a transaction, and pauses if it is time.
    pub(super) fn step(&mut self) {
        self.steps += 1;
        if self.steps.is_multiple_of(STEPS_PER_PAUSE) {
            self.others.pause(self.core);
        }
    }

    pub(super) fn view<'v>(&'v self, fpc: &'v Fpc) -> View<'v> {
        View {
            others: self.others.sessions(),
            ..fpc.view(self.core)
        }
    }
}
