//! The rule table of each filter-based RIB, and of each interface's attached ACLs.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use kedge_model::{Error, Result, predicate};
use pipeline_spec::{
    Change, InstanceId, InterfaceId, Match, Step, Table, TableId, TableRule, limits,
};

use super::groups::{Effect, Groups, Kind, Rule};
use super::scope::Scope;
use super::{ACLS, ROUTING, actions, fields};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    FbRib { instance: String, name: String },
    Attachment { interface: String },
}

impl Owner {
    pub fn path(&self) -> String {
        match self {
            Self::FbRib { instance, name } => {
                let [instance, name] = [instance, name].map(|name| predicate("name", name));
                format!("{ROUTING}/instance{instance}/fb-rib{name}")
            }
            Self::Attachment { interface } => {
                let interface = predicate("interface-id", interface);
                format!("{ACLS}/attachment-points/interface{interface}")
            }
        }
    }
}

pub struct Rib {
    /// A RIB without interfaces has no table.
    pub id: Option<TableId>,
    pub updates: u64,
    pub groups: Vec<Group>,
    pub home: InstanceId,
    pub interfaces: Vec<InterfaceId>,
    /// The installed rules. Those that were added later come last, whatever their order.
    pub rules: Vec<TableRule>,
}

pub struct Group {
    pub kind: Kind,
    pub name: String,
    /// Rules that were added later come last, whatever their order.
    pub rules: Vec<Listed>,
}

pub struct Listed {
    pub name: String,
    pub order: u32,
    /// The key of its rule in the table, if it is installed.
    pub key: Option<u64>,
}

/// What compiling a rule uses up.
#[derive(Clone, Copy, Default)]
pub struct Supply {
    /// Keys are never used twice, so a new rule cannot inherit a count.
    pub last_key: u64,
    /// How many more matches all uses of the groups may have.
    pub matches_left: usize,
}

impl Rib {
    /// Compiles rules of the group at `place` among this RIB's groups. Returns all of them as they
    /// are listed, and those that apply to its interfaces as they are installed.
    pub fn compile(
        &self,
        owner: &Owner,
        place: usize,
        rules: &[Rule],
        scope: &Scope,
        supply: &mut Supply,
        old_key: impl Fn(&str) -> Option<u64>,
    ) -> Result<(Vec<Listed>, Vec<TableRule>)> {
        let own: BTreeSet<_> = self.interfaces.iter().collect();
        let applies =
            |one: &&Match| (one.interface).map_or(!own.is_empty(), |id| own.contains(&id));
        let (mut listed, mut installed) = (Vec::new(), Vec::new());
        for rule in rules {
            let left = supply.matches_left.checked_sub(rule.matches.len().max(1));
            supply.matches_left = left.ok_or_else(fields::too_many_matches)?;
            let matches: Vec<_> = rule.matches.iter().filter(applies).cloned().collect();
            let key = (!matches.is_empty()).then(|| {
                supply.last_key += 1;
                old_key(rule.name).unwrap_or(supply.last_key)
            });
            if let Some(key) = key {
                let steps = match (&rule.effect, owner) {
                    (Effect::Actions(given), _) => actions::steps(given, self.home, scope)?,
                    (Effect::Drop, _) => vec![Step::Drop],
                    (Effect::Accept, Owner::FbRib { .. }) => vec![Step::Permit],
                    // A filter must not open a route that was closed without it.
                    (Effect::Accept, Owner::Attachment { .. }) => Vec::new(),
                };
                installed.push(TableRule {
                    key,
                    order: (place as u64) << 32 | u64::from(rule.order),
                    matches,
                    steps,
                });
            }
            listed.push(Listed {
                name: rule.name.into(),
                order: rule.order,
                key,
            });
        }
        Ok((listed, installed))
    }

    fn sorted_rules(&self) -> impl Iterator<Item = &TableRule> {
        let mut rules = Vec::from_iter(&self.rules);
        rules.sort_by_key(|rule| rule.order);
        rules.into_iter()
    }

    /// Whether both treat every packet alike, even if their rules are numbered differently.
    pub fn has_effect_of(&self, other: &Self) -> bool {
        fn effect(rule: &TableRule) -> (u64, &[Match], &[Step]) {
            (rule.key, &rule.matches, &rule.steps)
        }
        let (own, others) = (self.sorted_rules(), other.sorted_rules());
        self.interfaces == other.interfaces && own.map(effect).eq(others.map(effect))
    }
}

pub fn check_rule_count(count: usize) -> Result<()> {
    match count > limits::RULES_PER_TABLE {
        true => Err(Error::limit(
            limits::RULES_PER_TABLE,
            "rules on an interface",
        )),
        false => Ok(()),
    }
}

#[derive(Default)]
pub struct Ribs {
    pub all: BTreeMap<Owner, Rib>,
    pub supply: Supply,
}

/// New rules, compiled for each RIB that uses their groups.
pub struct RibAddition {
    ribs: Vec<NewRules>,
    supply: Supply,
}

struct NewRules {
    owner: Owner,
    table: Option<TableId>,
    /// The new rules of each of the RIB's groups.
    listed: Vec<Vec<Listed>>,
    installed: Vec<TableRule>,
}

impl RibAddition {
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        let changed = self.ribs.iter().filter(|new| !new.installed.is_empty());
        changed.filter_map(|new| Some(Change::AddRules(new.table?, new.installed.clone())))
    }
}

impl Ribs {
    /// `groups` has only the new rules.
    pub fn check_addition(&self, groups: &Groups, scope: &Scope) -> Result<RibAddition> {
        let (mut ribs, mut supply) = (Vec::new(), self.supply);
        for (owner, rib) in &self.all {
            let (mut listed, mut installed) = (Vec::new(), Vec::new());
            for (place, group) in rib.groups.iter().enumerate() {
                let rules = groups.0.get(&(group.kind, &group.name));
                let rules = rules.map_or(&[][..], Vec::as_slice);
                let compiled = rib.compile(owner, place, rules, scope, &mut supply, |_| None)?;
                listed.push(compiled.0);
                installed.extend(compiled.1);
            }
            check_rule_count(rib.rules.len() + installed.len())?;
            ribs.push(NewRules {
                owner: owner.clone(),
                table: rib.id,
                listed,
                installed,
            });
        }
        Ok(RibAddition { ribs, supply })
    }

    pub fn add(&mut self, addition: RibAddition) {
        self.supply = addition.supply;
        for new in addition.ribs {
            if let Some(rib) = self.all.get_mut(&new.owner) {
                rib.updates += u64::from(!new.installed.is_empty());
                rib.rules.extend(new.installed);
                let groups = rib.groups.iter_mut().zip(new.listed);
                groups.for_each(|(group, listed)| group.rules.extend(listed));
            }
        }
    }

    pub fn filters(&self) -> Vec<(InterfaceId, TableId)> {
        (self.installed())
            .flat_map(|(id, rib)| rib.interfaces.iter().map(move |&interface| (interface, id)))
            .collect()
    }

    /// The tables that are new or have changed since `before`.
    pub fn puts(&self, before: &Self) -> impl Iterator<Item = Change> {
        let old: HashMap<_, _> = before.installed().collect();
        (self.installed())
            .filter(move |(id, rib)| {
                old.get(id)
                    .is_none_or(|old| old.sorted_rules().ne(&rib.rules))
            })
            .map(|(id, rib)| {
                Change::PutTable(
                    id,
                    Table {
                        rules: rib.rules.clone(),
                    },
                )
            })
    }

    pub fn removals(&self, before: &Self) -> impl Iterator<Item = Change> {
        let kept: BTreeSet<_> = self.installed().map(|(id, _)| id).collect();
        let old = before.installed().map(|(id, _)| id);
        old.filter(move |id| !kept.contains(id))
            .map(Change::RemoveTable)
    }

    fn installed(&self) -> impl Iterator<Item = (TableId, &Rib)> {
        self.all.values().filter_map(|rib| Some((rib.id?, rib)))
    }
}
