//! Edits that only add routes or rules. They are checked and compiled by themselves, so their cost
//! does not depend on how many routes and rules the node has.
//!
//! Every other edit compiles the trees anew. So does an addition that has any fault, since that
//! gives the error its path.

use ipnet::IpNet;
use kedge_model::proto::DataTrees;
use kedge_model::yang::Path;
use pipeline_spec::{Change, InstanceId, Node, Route, SliceId, limits};

use super::groups::{Groups, Kind};
use super::ribs::RibAddition;
use super::scope::Scope;
use super::{Network, routes};

/// New routes and rules that have been checked and compiled.
pub struct Additions {
    /// The new list entries, and the names of the instances, groups and ACLs that they go into.
    entries: DataTrees,
    routes: Vec<(InstanceId, Vec<Route>)>,
    groups: Vec<GroupAddition>,
    ribs: RibAddition,
    group_matches_left: usize,
}

struct GroupAddition {
    group: (Kind, String),
    /// The name and the order of each new rule.
    rules: Vec<(String, u32)>,
}

impl Additions {
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        let routes = self.routes.iter().cloned();
        (routes.map(|(id, routes)| Change::AddRoutes(id, routes))).chain(self.ribs.changes())
    }
}

impl Network {
    /// Returns `None` unless `entries` are all new, valid and within the limits.
    pub fn check_additions(
        &self,
        node: &Node,
        trees: &DataTrees,
        entries: DataTrees,
        slice: &dyn Fn(u32) -> Option<SliceId>,
    ) -> Option<Additions> {
        let nothing = Default::default();
        let tree = trees.routing.as_ref().unwrap_or(&nothing);
        let scope = &Scope::new(node, tree, &self.instances, trees, slice).ok()?;
        let (mut routes, mut route_count) = (Vec::new(), self.route_count);
        for instance in entries.routing.iter().flat_map(|tree| &tree.instance) {
            let id = self.instance(instance.name())?;
            let compile = |given| {
                let route = routes::route(given, id, scope).ok()?;
                (!self.prefixes.contains(&(id, route.prefix))).then_some(route)
            };
            let added: Vec<_> = instance.route.iter().map(compile).collect::<Option<_>>()?;
            route_count += added.len();
            routes.push((id, added));
        }
        if route_count > limits::ROUTES {
            return None;
        }

        let mut group_matches_left = self.group_matches_left;
        let mut compiled = Groups::compile(&entries, scope, &mut group_matches_left).ok()?;
        let mut groups = Vec::new();
        for (&(kind, name), rules) in &mut compiled.0 {
            let group = (kind, name.to_owned());
            let known = self.groups.get(&group)?;
            for rule in rules.iter_mut() {
                // An ACL's new entries follow those that it has.
                rule.order += if kind == Kind::Acl {
                    known.names.len() as u32
                } else {
                    0
                };
                if known.names.contains(rule.name) || known.orders.contains(&rule.order) {
                    return None;
                }
            }
            let rules = rules.iter().map(|rule| (rule.name.into(), rule.order));
            let rules = rules.collect();
            groups.push(GroupAddition { group, rules });
        }
        let ribs = self.ribs.check_addition(&compiled, scope).ok()?;
        Some(Additions {
            entries,
            routes,
            groups,
            ribs,
            group_matches_left,
        })
    }

    /// Takes up additions that the data plane has accepted, and returns their entries.
    pub fn add(&mut self, additions: Additions) -> DataTrees {
        for (id, routes) in additions.routes {
            (self.prefixes).extend(routes.iter().map(|route| (id, route.prefix)));
            self.route_count += routes.len();
            let mut instances = self.routing.instances.iter_mut();
            if let Some(instance) = instances.find(|instance| instance.id == id) {
                instance.routes.extend(routes);
            }
        }
        for GroupAddition { group, rules } in additions.groups {
            self.groups.entry(group).or_default().extend(rules);
        }
        self.group_matches_left = additions.group_matches_left;
        self.ribs.add(additions.ribs);
        additions.entries
    }

    /// The number of routes, labels, rules and ACL entries.
    pub fn entry_count(&self) -> usize {
        let rules = self.groups.values().map(|group| group.names.len());
        self.route_count + rules.sum::<usize>()
    }

    /// Whether `path` can be read without the long lists. That is so for the name of an instance,
    /// a group or an ACL, and for anything in an entry that does not exist.
    pub fn is_outside_entries(&self, path: &Path) -> bool {
        let lacks = |kind, group: &String, name: &String| {
            let group = self.groups.get(&(kind, group.clone()));
            group.is_none_or(|group| !group.names.contains(name))
        };
        match path.steps().collect::<Vec<_>>()[..] {
            [
                ("routing" | "acls", _),
                ("instance" | "rule-group" | "acl", _),
                ("name", _),
            ] => true,
            [
                ("routing", _),
                ("instance", [name]),
                ("route", [prefix]),
                ..,
            ] => {
                let route = self.instance(name).zip(prefix.parse::<IpNet>().ok());
                route.is_some_and(|(id, prefix)| !self.prefixes.contains(&(id, prefix.trunc())))
            }
            [
                ("routing", _),
                ("rule-group", [group]),
                ("rule", [name]),
                ..,
            ] => lacks(Kind::Rules, group, name),
            [
                ("acls", _),
                ("acl", [acl]),
                ("aces", _),
                ("ace", [name]),
                ..,
            ] => lacks(Kind::Acl, acl, name),
            _ => false,
        }
    }
}
