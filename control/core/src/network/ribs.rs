//! Turns each filter-based RIB, and each interface's attached ACLs, into one rule table.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;
use kedge_model::limits::MATCHES;
use kedge_model::proto::DataTrees;
use kedge_model::{Error, Result, predicate, proto};
use pipeline_spec::{
    Change, InstanceId, InterfaceId, Match, Step, Table, TableId, TableRule, limits,
};

use super::groups::{Effect, Groups, Kind, in_order};
use super::scope::Scope;
use super::{ACLS, ROUTING, Within, actions, fields};

/// An interface has at most one table. The ids below these are for subscriber policy.
const FIRST_TABLE: usize = limits::TABLES - limits::INTERFACES;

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
    /// `None` if it has no interfaces.
    pub id: Option<TableId>,
    pub updates: u64,
    pub groups: Vec<Group>,
    interfaces: Vec<InterfaceId>,
    table: Table,
}

pub struct Group {
    pub kind: Kind,
    pub name: String,
    pub rules: Vec<Listed>,
}

pub struct Listed {
    pub name: String,
    pub order: u32,
    /// Of its rule in the table. `None` if it is not installed.
    pub key: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Ribs {
    pub all: BTreeMap<Owner, Arc<Rib>>,
    /// Keys are never used twice, so a new rule cannot inherit a count.
    last_key: u64,
}

impl Ribs {
    pub fn next(&self, trees: &DataTrees, groups: &Groups, scope: &Scope) -> Result<Self> {
        let mut builder = Builder {
            before: self,
            after: Self {
                all: BTreeMap::new(),
                last_key: self.last_key,
            },
            groups,
            scope,
            holders: HashMap::default(),
            ids_taken: self.all.values().filter_map(|rib| rib.id).collect(),
            matches_left: MATCHES,
        };
        for instance in trees.routing.iter().flat_map(|tree| &tree.instance) {
            for rib in &instance.fb_rib {
                (builder.add_fb_rib(instance.name(), rib))
                    .within_named("fb-rib", rib.name())
                    .within_named("instance", instance.name())
                    .within(ROUTING)?;
            }
        }
        let points = trees.acls.iter().flat_map(|tree| &tree.attachment_points);
        for point in points.flat_map(|points| &points.interface) {
            let list = "attachment-points/interface";
            (builder.add_attachment(point))
                .map_err(|error| error.at_entry(list, "interface-id", point.interface_id()))
                .within(ACLS)?;
        }
        Ok(builder.after)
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
            .filter(move |(id, rib)| old.get(id).is_none_or(|old| old.table != rib.table))
            .map(|(id, rib)| Change::PutTable(id, rib.table.clone()))
    }

    pub fn removals(&self, before: &Self) -> impl Iterator<Item = Change> {
        let kept: BTreeSet<_> = self.installed().map(|(id, _)| id).collect();
        let old = before.installed().map(|(id, _)| id);
        old.filter(move |id| !kept.contains(id))
            .map(Change::RemoveTable)
    }

    fn installed(&self) -> impl Iterator<Item = (TableId, &Rib)> {
        self.all.values().filter_map(|rib| Some((rib.id?, &**rib)))
    }
}

struct Builder<'a> {
    before: &'a Ribs,
    after: Ribs,
    groups: &'a Groups<'a>,
    scope: &'a Scope<'a>,
    /// The FB-RIB that has each interface.
    holders: HashMap<InterfaceId, &'a str>,
    ids_taken: BTreeSet<TableId>,
    matches_left: usize,
}

impl<'a> Builder<'a> {
    fn add_fb_rib(&mut self, instance: &str, given: &'a proto::FbRib) -> Result<()> {
        let home = self.scope.instance(instance)?;
        let mut interfaces = Vec::new();
        for name in &given.interface {
            let interface = self.scope.interface_in(home, name).within("interface")?;
            if let Some(other) = self.holders.insert(interface, given.name()) {
                let cause = format!("the interface '{name}' also has the FB-RIB '{other}'");
                return Err(Error::invalid(cause).at("interface"));
            }
            interfaces.push(interface);
        }
        let ordered = in_order(&given.group, "group", |group| (group.name(), group.order))?;
        let members: Vec<_> = ordered
            .iter()
            .map(|(_, one)| (Kind::of(one), one.name()))
            .collect();
        let owner = Owner::FbRib {
            instance: instance.into(),
            name: given.name().into(),
        };
        self.add(owner, home, interfaces, "group", &members)
    }

    fn add_attachment(&mut self, given: &'a proto::AclAttachment) -> Result<()> {
        let interface = self.scope.interfaces.find(given.interface_id())?;
        let sets = |direction: &'a Option<proto::AclDirection>| {
            let sets = direction.iter().flat_map(|direction| &direction.acl_sets);
            sets.flat_map(|sets| &sets.acl_set)
        };
        if sets(&given.egress).next().is_some() {
            return Err(Error::unsupported("kedge filters only what it receives").at("egress"));
        }
        let members: Vec<_> = sets(&given.ingress)
            .map(|set| (Kind::Acl, set.name()))
            .collect();
        if members.is_empty() {
            return Ok(());
        }
        if let Some(rib) = self.holders.get(&interface) {
            return Err(Error::invalid(format_args!(
                "the interface has the FB-RIB '{rib}', so make the ACL a group of that"
            )));
        }
        let owner = Owner::Attachment {
            interface: given.interface_id().into(),
        };
        let home = self.scope.home(interface);
        self.add(
            owner,
            home,
            vec![interface],
            "ingress/acl-sets/acl-set",
            &members,
        )
    }

    /// `list` is where the tree has the `members`.
    fn add(
        &mut self,
        owner: Owner,
        home: InstanceId,
        interfaces: Vec<InterfaceId>,
        list: &str,
        members: &[(Kind, &'a str)],
    ) -> Result<()> {
        let old = self.before.all.get(&owner);
        let old_keys: HashMap<_, _> = (old.iter().flat_map(|old| &old.groups))
            .flat_map(|group| {
                let name = |rule: &'a Listed| (group.kind, &*group.name, &*rule.name);
                (group.rules.iter()).filter_map(move |rule| Some((name(rule), rule.key?)))
            })
            .collect();
        let own: BTreeSet<_> = interfaces.iter().collect();
        let applies = |one: &&Match| {
            one.interface
                .map_or(!own.is_empty(), |id| own.contains(&id))
        };
        let (mut table, mut groups) = (Table::default(), Vec::new());
        for &(kind, name) in members {
            let mut rules = Vec::new();
            for rule in self
                .groups
                .find(kind, name, self.scope)
                .within_named(list, name)?
            {
                let left = self.matches_left.checked_sub(rule.matches.len().max(1));
                self.matches_left = left.ok_or_else(fields::too_many_matches)?;
                let matches: Vec<_> = rule.matches.iter().filter(applies).cloned().collect();
                let key = (!matches.is_empty()).then(|| {
                    self.after.last_key += 1;
                    *old_keys
                        .get(&(kind, name, rule.name))
                        .unwrap_or(&self.after.last_key)
                });
                if let Some(key) = key {
                    let steps = match (&rule.effect, &owner) {
                        (Effect::Actions(given), _) => actions::steps(given, home, self.scope)?,
                        (Effect::Drop, _) => vec![Step::Drop],
                        (Effect::Accept, Owner::FbRib { .. }) => vec![Step::Permit],
                        // A filter must not open a route that was closed without it.
                        (Effect::Accept, Owner::Attachment { .. }) => Vec::new(),
                    };
                    table.rules.push(TableRule {
                        key,
                        order: 0,
                        matches,
                        steps,
                    });
                }
                rules.push(Listed {
                    name: rule.name.into(),
                    order: rule.order,
                    key,
                });
            }
            groups.push(Group {
                kind,
                name: name.into(),
                rules,
            });
        }
        if table.rules.len() > limits::RULES_PER_TABLE {
            return Err(Error::limit(
                limits::RULES_PER_TABLE,
                "rules on an interface",
            ));
        }
        let id = match old.and_then(|old| old.id) {
            _ if interfaces.is_empty() => None,
            None => Some(self.free_id()?),
            id => id,
        };
        let is_same = old.is_some_and(|old| old.table == table && old.interfaces == interfaces);
        let updates = old.map_or(0, |old| old.updates) + u64::from(!is_same);
        let rib = Rib {
            id,
            updates,
            groups,
            interfaces,
            table,
        };
        self.after.all.insert(owner, rib.into());
        Ok(())
    }

    fn free_id(&mut self) -> Result<TableId> {
        let mut ids = (FIRST_TABLE..limits::TABLES).map(|id| TableId(id as u32));
        let id = ids.find(|&id| self.ids_taken.insert(id));
        id.ok_or_else(|| Error::limit(limits::INTERFACES, "FB-RIBs, old and new together"))
    }
}
