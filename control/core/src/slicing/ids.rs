//! The data plane's ids for slices and classes. An edit keeps those of what it keeps, so queued
//! packets, counts and compiled contexts stay with their slice.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use kedge_model::proto::{NetworkSlicing, SlicePolicy};
use kedge_model::{Error, Result};
use pipeline_spec::{ClassKey, SliceId, limits};

use super::{ROOT, classes, in_slice, phb, policies, profiles};

#[derive(Clone, Default)]
pub struct Ids {
    by_name: HashMap<String, SliceId>,
    by_nrp_id: HashMap<u32, SliceId>,
    /// Each slice's name and `nrp-id`.
    labels: BTreeMap<SliceId, (String, Option<u32>)>,
    classes: HashMap<String, ClassKey>,
    last_class: u32,
}

impl Ids {
    /// The ids of the slices and classes of `tree`, where `self` has those before the edit.
    pub fn next(&self, tree: Option<&NetworkSlicing>) -> Result<Self> {
        let mut next = Self {
            last_class: self.last_class,
            ..Self::default()
        };
        if let Some(tree) = tree {
            next.name_classes(self, tree);
            (next.name_slices(self, policies(tree))).map_err(|error| error.at(ROOT))?;
        }
        Ok(next)
    }

    fn name_slices(&mut self, old: &Self, policies: &[SlicePolicy]) -> Result<()> {
        if policies.len() >= limits::SLICES {
            return Err(Error::limit(limits::SLICES - 1, "slices").at("slice-policies"));
        }
        // Contexts name a slice by its nrp-id, so that counts before the name.
        let by_nrp_id = |policy: &SlicePolicy| old.slice(policy.nrp_id?);
        let mut taken: HashSet<_> = policies.iter().filter_map(by_nrp_id).collect();
        let kept: Vec<_> = (policies.iter())
            .map(|policy| {
                let by_name = || old.by_name.get(policy.name()).copied();
                by_nrp_id(policy).or_else(|| by_name().filter(|&id| taken.insert(id)))
            })
            .collect();
        // A removed slice's id comes last, since its packets may still be queued.
        let all = (1..limits::SLICES as u16).map(SliceId);
        let mut free = (all.filter(|id| !old.labels.contains_key(id)))
            .chain(old.labels.keys().copied().filter(|id| !taken.contains(id)));
        for (policy, kept) in policies.iter().zip(kept) {
            let id = kept.or_else(|| free.next()).unwrap_or_default();
            if let Some(nrp_id) = policy.nrp_id
                && let Some(holder) = self.by_nrp_id.insert(nrp_id, id)
            {
                let cause = format!("{} has the nrp-id {nrp_id} too", self.describe(holder));
                return Err(in_slice(policy.name())(Error::in_use(cause).at("nrp-id")));
            }
            self.by_name.insert(policy.name().into(), id);
            self.labels
                .insert(id, (policy.name().into(), policy.nrp_id));
        }
        Ok(())
    }

    fn name_classes(&mut self, old: &Self, tree: &NetworkSlicing) {
        let phbs = phb::all(tree).iter().chain(profiles::all());
        for name in phbs.flat_map(classes::all).map(|class| class.class_id()) {
            if !self.classes.contains_key(name) {
                let key = old.classes.get(name).copied().unwrap_or_else(|| {
                    self.last_class = self.last_class.checked_add(1).unwrap_or(1);
                    ClassKey(self.last_class)
                });
                self.classes.insert(name.into(), key);
            }
        }
    }

    /// The slice that a context or a rule names.
    pub fn slice(&self, nrp_id: u32) -> Option<SliceId> {
        self.by_nrp_id.get(&nrp_id).copied()
    }

    /// `None` if there is no slice of this name.
    pub fn nrp_id_of(&self, name: &str) -> Option<Option<u32>> {
        Some(self.label(*self.by_name.get(name)?)?.1)
    }

    pub fn name_of(&self, nrp_id: u32) -> Option<&str> {
        Some(&self.label(self.slice(nrp_id)?)?.0)
    }

    pub(super) fn of(&self, policy: &SlicePolicy) -> SliceId {
        self.by_name[policy.name()]
    }

    pub(super) fn class(&self, name: &str) -> ClassKey {
        self.classes[name]
    }

    pub(super) fn class_names(&self) -> HashMap<ClassKey, &str> {
        let names = self.classes.iter().map(|(name, &key)| (key, name.as_str()));
        names.collect()
    }

    /// A slice's name and `nrp-id`.
    pub fn label(&self, id: SliceId) -> Option<&(String, Option<u32>)> {
        self.labels.get(&id)
    }

    /// The slice's name as an error message gives it.
    pub(super) fn describe(&self, id: SliceId) -> String {
        (self.label(id)).map_or("no slice".into(), |(name, _)| format!("slice \"{name}\""))
    }
}
