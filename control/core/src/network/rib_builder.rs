//! Compiles every filter-based RIB and every interface's attached ACLs anew.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use kedge_model::limits::MATCHES;
use kedge_model::proto::DataTrees;
use kedge_model::{Error, Result, proto};
use pipeline_spec::{InstanceId, InterfaceId, TableId, limits};

use super::groups::{Groups, Kind, in_order};
use super::ribs::{Group, Listed, Owner, Rib, Ribs, Supply, check_rule_count};
use super::scope::Scope;
use super::{ACLS, ROUTING, Within};

/// An interface has at most one table. The ids below these are for subscriber policy.
const FIRST_TABLE: usize = limits::TABLES - limits::INTERFACES;

impl Ribs {
    /// Compiles `trees`. A rule that `self` has too keeps its key, and so its counts.
    pub fn next(&self, trees: &DataTrees, groups: &Groups, scope: &Scope) -> Result<Self> {
        let mut builder = Builder {
            before: self,
            after: Self {
                all: BTreeMap::new(),
                supply: Supply {
                    matches_left: MATCHES,
                    ..self.supply
                },
            },
            groups,
            scope,
            holders: HashMap::default(),
            ids_taken: self.all.values().filter_map(|rib| rib.id).collect(),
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
}

struct Builder<'a> {
    before: &'a Ribs,
    after: Ribs,
    groups: &'a Groups<'a>,
    scope: &'a Scope<'a>,
    /// The FB-RIB that has each interface.
    holders: HashMap<InterfaceId, &'a str>,
    ids_taken: BTreeSet<TableId>,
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
        let mut rib = Rib {
            id: None,
            updates: old.map_or(0, |old| old.updates),
            groups: Vec::new(),
            home,
            interfaces,
            rules: Vec::new(),
        };
        for &(kind, name) in members {
            let given = self.groups.find(kind, name, self.scope);
            let given = given.within_named(list, name)?;
            let old_key = |rule: &str| old_keys.get(&(kind, name, rule)).copied();
            let (place, supply) = (rib.groups.len(), &mut self.after.supply);
            let (listed, installed) =
                rib.compile(&owner, place, given, self.scope, supply, old_key)?;
            rib.rules.extend(installed);
            rib.groups.push(Group {
                kind,
                name: name.into(),
                rules: listed,
            });
        }
        check_rule_count(rib.rules.len())?;
        rib.id = match old.and_then(|old| old.id) {
            _ if rib.interfaces.is_empty() => None,
            None => Some(self.free_id()?),
            id => id,
        };
        rib.updates += u64::from(!old.is_some_and(|old| old.has_effect_of(&rib)));
        self.after.all.insert(owner, rib);
        Ok(())
    }

    fn free_id(&mut self) -> Result<TableId> {
        let mut ids = (FIRST_TABLE..limits::TABLES).map(|id| TableId(id as u32));
        let id = ids.find(|&id| self.ids_taken.insert(id));
        id.ok_or_else(|| Error::limit(limits::INTERFACES, "FB-RIBs, old and new together"))
    }
}
