//! Routing instances, the label table, filter-based RIBs and access lists.

mod acl;
mod actions;
mod additions;
mod entries;
mod fields;
mod groups;
mod rib_builder;
mod ribs;
mod routes;
mod rule;
mod scope;
mod state;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use kedge_model::limits::MATCHES;
use kedge_model::proto::DataTrees;
use kedge_model::{Error, Result, proto};
use pipeline_spec::{Change, InstanceId, Node, Routing, SliceId, TableId, limits};

pub use self::acl::acl_selector;
pub use self::additions::Additions;
pub(crate) use self::entries::{entries_of, move_entries, remove_entries, without_entries};
use self::groups::{GroupIndex, Groups, Kind};
use self::ribs::Ribs;
pub use self::routes::slice_labels;
use self::scope::Scope;

pub const ROUTING: &str = "/kedge:routing";
pub const ACLS: &str = "/ietf-access-control-list:acls";
const DEFAULT_INSTANCE: &str = "default";

/// What the two trees compiled to.
#[derive(Default)]
pub struct Network {
    /// The id of each routing instance other than the default one.
    instances: BTreeMap<String, InstanceId>,
    pub routing: Routing,
    ribs: Ribs,
    /// The prefixes that have a route in the trees or in the configuration file.
    prefixes: HashSet<(InstanceId, IpNet)>,
    /// The number of routes and labels, with those of the configuration file.
    route_count: usize,
    groups: HashMap<(Kind, String), GroupIndex>,
    /// How many more matches the groups may have in all.
    group_matches_left: usize,
}

impl Network {
    /// `self` is what `before` compiled to. `slice` finds a slice of `after` by its `nrp-id`.
    pub fn next(
        &self,
        node: &Node,
        before: &DataTrees,
        after: &DataTrees,
        slice: &dyn Fn(u32) -> Option<SliceId>,
        changes: &mut Vec<Change>,
    ) -> Result<Self> {
        let nothing = proto::Routing::default();
        let tree = after.routing.as_ref().unwrap_or(&nothing);
        let instances = self.number(tree).map_err(|error| error.at(ROUTING))?;
        let scope = Scope::new(node, tree, &instances, before, slice)?;
        scope.check_configured_routes()?;
        let mut group_matches_left = MATCHES;
        let groups = Groups::compile(after, &scope, &mut group_matches_left)?;
        let ribs = self.ribs.next(after, &groups, &scope)?;
        let routing = Routing {
            instances: routes::instances(tree, &scope).map_err(|error| error.at(ROUTING))?,
            labels: routes::labels(tree, &scope).map_err(|error| error.at(ROUTING))?,
            filters: ribs.filters(),
        };
        changes.extend(ribs.puts(&self.ribs));
        if routing != self.routing {
            changes.push(Change::SetRouting(routing.clone()));
        }
        changes.extend(ribs.removals(&self.ribs));
        let in_file = (node.routes.iter()).map(|route| (InstanceId::DEFAULT, route.prefix.trunc()));
        let in_trees = routing.instances.iter();
        let in_trees =
            in_trees.flat_map(|one| one.routes.iter().map(|route| (one.id, route.prefix)));
        let routes = in_file.chain(in_trees);
        Ok(Self {
            route_count: routes.clone().count() + routing.labels.len(),
            prefixes: routes.collect(),
            groups: groups.indexes(),
            group_matches_left,
            instances,
            routing,
            ribs,
        })
    }

    pub fn instance(&self, name: &str) -> Option<InstanceId> {
        find_instance(&self.instances, name)
    }

    pub fn table_path(&self, table: TableId) -> Option<String> {
        let mut ribs = self.ribs.all.iter();
        ribs.find_map(|(owner, rib)| (rib.id == Some(table)).then(|| owner.path()))
    }

    /// The group and the name of the rule that has this key in a table.
    pub fn rule_name(&self, table: TableId, key: u64) -> Option<(&str, &str)> {
        let rib = self.ribs.all.values().find(|rib| rib.id == Some(table))?;
        rib.groups.iter().find_map(|group| {
            let rule = group.rules.iter().find(|rule| rule.key == Some(key))?;
            Some((&*group.name, &*rule.name))
        })
    }

    /// An instance keeps its id, because sessions hold it. A new one takes none that is being
    /// given up, so that packets in flight cannot stray into it.
    fn number(&self, tree: &proto::Routing) -> Result<BTreeMap<String, InstanceId>> {
        let taken: BTreeSet<_> = self.instances.values().collect();
        let all = (1..limits::INSTANCES as u16).map(InstanceId);
        let mut free = all.filter(|id| !taken.contains(id));
        let names = tree.instance.iter().map(|instance| instance.name());
        (names.filter(|&name| name != DEFAULT_INSTANCE))
            .map(|name| {
                let id = self.instance(name).or_else(|| free.next());
                let full = || Error::limit(limits::INSTANCES, "routing instances");
                let id = id.ok_or_else(|| full().at_entry("instance", "name", name))?;
                Ok((name.to_owned(), id))
            })
            .collect()
    }
}

fn find_instance(instances: &BTreeMap<String, InstanceId>, name: &str) -> Option<InstanceId> {
    let default = (name == DEFAULT_INSTANCE).then_some(InstanceId::DEFAULT);
    default.or_else(|| instances.get(name).copied())
}

/// Builds an error's path from the inside out.
trait Within<T> {
    fn within(self, steps: &str) -> Result<T>;
    /// For a list whose key is `name`.
    fn within_named(self, list: &str, name: &str) -> Result<T>;
}

impl<T> Within<T> for Result<T> {
    fn within(self, steps: &str) -> Self {
        self.map_err(|error| error.at(steps))
    }

    fn within_named(self, list: &str, name: &str) -> Self {
        self.map_err(|error| error.at_entry(list, "name", name))
    }
}

fn required<T>(value: Option<T>, leaf: &str) -> Result<T> {
    value.ok_or_else(|| Error::invalid("this is required").at(leaf))
}

fn parse<T: std::str::FromStr<Err: std::fmt::Display>>(text: &str, leaf: &str) -> Result<T> {
    (text.parse()).map_err(|error| Error::invalid(format_args!("'{text}': {error}")).at(leaf))
}

fn parse_given<T>(text: &Option<String>, leaf: &str) -> Result<Option<T>>
where
    T: std::str::FromStr<Err: std::fmt::Display>,
{
    text.as_ref().map(|text| parse(text, leaf)).transpose()
}
