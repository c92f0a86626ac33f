//! Records are all of the state: a node that follows them, one that starts from them and one that
//! goes back to them must be as the node that wrote them.

use std::collections::BTreeMap;

use fastrand::Rng;
use kedge_core::store::{Bytes, CHECKPOINT, Slot, Write};
use kedge_fpc::Restore;
use kedge_model::yang;

use crate::model::{forwarding, request};
use crate::rig::Rig;

#[derive(Default)]
pub struct Records(BTreeMap<Slot, Bytes>);

impl Records {
    /// Takes what the node has changed.
    pub fn store(&mut self, rig: &mut Rig) -> Vec<Write> {
        let slots = rig.agent.take_changed(true, true);
        let writes = rig.agent.writes(&slots);
        for (slot, bytes) in writes.clone() {
            self.0.remove(&slot);
            self.0.extend(bytes.map(|bytes| (slot, bytes)));
        }
        writes
    }

    pub fn restart(&self) -> Rig {
        let all = self.0.iter().map(|(slot, own)| (*slot, Some(own.clone())));
        let mut rig = Rig::storing();
        rig.adopt(&Vec::from_iter(all), Restore::AtStart);
        rig
    }

    fn undo(&self, rig: &mut Rig) {
        let slots = rig.agent.take_changed(true, true).into_iter();
        let before = slots.map(|slot| (slot, self.0.get(&slot).cloned()));
        rig.adopt(&Vec::from_iter(before), Restore::AfterFailedWrite);
    }
}

impl Rig {
    pub fn storing() -> Self {
        let mut rig = Self::new();
        rig.agent.start_storing(CHECKPOINT);
        rig
    }

    fn adopt(&mut self, writes: &[Write], reason: Restore) {
        self.agent.adopt(self.now, writes, reason);
        self.agent.settle();
        assert_eq!(self.agent.store_status(1).misfit_causes, [""; 0]);
    }

    fn contents(&self) -> (String, usize) {
        let tenants = self.agent.get("/tenants").unwrap();
        (yang::to_json(&tenants).to_string(), self.agent.entries())
    }
}

#[test]
fn following_restarting_and_undoing_give_the_same_node() {
    let mut stored = 0;
    for seed in 0..10 {
        let (mut rng, mut records) = (Rng::with_seed(seed), Records::default());
        let (mut leader, mut follower) = (Rig::storing(), Rig::storing());
        for _ in 0..60 {
            for _ in 0..rng.u8(1..6) {
                leader.apply(&request(&mut rng));
            }
            if rng.u8(..4) == 0 {
                records.undo(&mut leader);
            } else {
                let writes = records.store(&mut leader);
                stored += writes.len();
                follower.adopt(&writes, Restore::FromPeer);
            }
            assert_eq!(leader.contents(), follower.contents(), "seed {seed}");
        }
        let mut restarted = records.restart();
        assert_eq!(leader.contents(), restarted.contents(), "seed {seed}");
        let seen = forwarding(&mut leader);
        assert_eq!(seen, forwarding(&mut follower), "seed {seed}");
        assert_eq!(seen, forwarding(&mut restarted), "seed {seed}");
    }
    assert!(stored > 300, "{stored}");
}
