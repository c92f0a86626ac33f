//! Whether the node works, and whether it should be given work.
//!
//! It is kept apart from the agent, whose thread waits for the workers and so hangs with them.

use std::collections::BTreeMap;

use tokio::sync::watch;

/// Each part of the node may state one trouble, under a name of its own.
#[derive(Clone, Debug)]
pub struct Health(watch::Sender<BTreeMap<&'static str, Trouble>>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The part is sound but takes no work for now, which fails readiness.
    Unready(String),
    /// The node needs a restart if this lasts, so it fails health too.
    Broken(String),
}

impl Default for Health {
    fn default() -> Self {
        Self(watch::Sender::new(BTreeMap::new()))
    }
}

impl Health {
    /// `None` says that the part is well again.
    pub fn report(&self, part: &'static str, trouble: Option<Trouble>) {
        self.0.send_if_modified(|all| match trouble {
            Some(trouble) => all.insert(part, trouble.clone()) != Some(trouble),
            None => all.remove(part).is_some(),
        });
    }

    /// Gives the reasons why the node is not ready, or none if it is.
    pub fn unready(&self) -> Vec<String> {
        let all = self.0.borrow();
        let causes = all.values();
        causes
            .map(|(Trouble::Unready(cause) | Trouble::Broken(cause))| cause.clone())
            .collect()
    }

    pub fn broken(&self) -> Vec<String> {
        let all = self.0.borrow();
        let causes = all.values().filter_map(|trouble| match trouble {
            Trouble::Broken(cause) => Some(cause.clone()),
            Trouble::Unready(_) => None,
        });
        causes.collect()
    }

    /// Returns once the node's readiness is not `was_ready`.
    pub(crate) async fn changed_from(&self, was_ready: bool) {
        let mut changes = self.0.subscribe();
        // It fails only without a sender, and this is one.
        let _ = changes.wait_for(|all| all.is_empty() != was_ready).await;
    }
}
