//! The long lists of the trees: routes, rules and ACL entries. These functions move entries in and
//! out of them without reading the entries that are already there.

use std::mem::take;

use foldhash::HashSet;
use kedge_model::proto::{self, DataTrees};
use kedge_model::yang;

/// Returns the routes, rules and ACL entries of `patch`, if merging the rest of it would leave
/// `trees` as they are.
pub fn entries_of(patch: &DataTrees, trees: &DataTrees) -> Option<DataTrees> {
    let has_labels = (patch.routing.iter()).any(|tree| !tree.label.is_empty());
    if has_labels || patch.network_slicing.is_some() {
        return None;
    }
    let mut rest = patch.clone();
    let mut entries = DataTrees::default();
    move_entries(&mut rest, &mut entries);
    // The entries of an ACL are checked against its type.
    for acl in entries.acls.iter_mut().flat_map(|tree| &mut tree.acl) {
        let mut known = trees.acls.iter().flat_map(|tree| &tree.acl);
        acl.r#type = known.find(|known| known.name == acl.name)?.r#type;
    }
    let outline = without_entries(trees);
    let mut merged = yang::merge(&outline, &rest);
    // An ACL's first entry brings its container with it.
    for acl in merged.acls.iter_mut().flat_map(|tree| &mut tree.acl) {
        acl.aces = None;
    }
    (merged == outline && entries != DataTrees::default()).then_some(entries)
}

/// Copies the routing and ACL trees, apart from their long lists and the labels.
pub fn without_entries(trees: &DataTrees) -> DataTrees {
    let instance = |one: &proto::RoutingInstance| proto::RoutingInstance {
        name: one.name.clone(),
        interface: one.interface.clone(),
        fb_rib: one.fb_rib.clone(),
        ..Default::default()
    };
    let group = |one: &proto::RuleGroup| proto::RuleGroup {
        name: one.name.clone(),
        ..Default::default()
    };
    let acl = |one: &proto::Acl| proto::Acl {
        name: one.name.clone(),
        r#type: one.r#type,
        ..Default::default()
    };
    DataTrees {
        routing: trees.routing.as_ref().map(|tree| proto::Routing {
            instance: tree.instance.iter().map(instance).collect(),
            rule_group: tree.rule_group.iter().map(group).collect(),
            label: Vec::new(),
        }),
        acls: trees.acls.as_ref().map(|tree| proto::Acls {
            acl: tree.acl.iter().map(acl).collect(),
            attachment_points: tree.attachment_points.clone(),
        }),
        ..Default::default()
    }
}

/// Finds the entry of `$list` that has the name of `$like`, and adds it if there is none.
macro_rules! named {
    ($list:expr, $like:expr) => {{
        let list = &mut $list;
        let at = list.iter().position(|one| one.name == $like.name);
        let at = at.unwrap_or_else(|| {
            list.push(Default::default());
            list.len() - 1
        });
        list[at].name.clone_from(&$like.name);
        &mut list[at]
    }};
}

/// Moves all routes, rules and ACL entries of `from` to the ends of the same lists in `to`.
pub fn move_entries(from: &mut DataTrees, to: &mut DataTrees) {
    if let Some(tree) = &mut from.routing {
        for one in tree.instance.iter_mut().filter(|one| !one.route.is_empty()) {
            let own = named!(to.routing.get_or_insert_default().instance, one);
            own.route.append(&mut one.route);
        }
        for one in tree
            .rule_group
            .iter_mut()
            .filter(|one| !one.rule.is_empty())
        {
            let own = named!(to.routing.get_or_insert_default().rule_group, one);
            own.rule.append(&mut one.rule);
        }
    }
    for one in from.acls.iter_mut().flat_map(|tree| &mut tree.acl) {
        let added = one.aces.as_mut().map(|aces| take(&mut aces.ace));
        if let Some(added) = added.filter(|added| !added.is_empty()) {
            let own = named!(to.acls.get_or_insert_default().acl, one);
            own.aces.get_or_insert_default().ace.extend(added);
        }
    }
}

/// Takes the routes, rules and ACL entries that `entries` has out of `trees`.
pub fn remove_entries(entries: &DataTrees, trees: &mut DataTrees) {
    fn remove<T>(list: &mut Vec<T>, gone: &[T], key: fn(&T) -> &str) {
        let gone: HashSet<_> = gone.iter().map(key).collect();
        list.retain(|one| !gone.contains(key(one)));
    }
    if let (Some(entries), Some(tree)) = (&entries.routing, &mut trees.routing) {
        for one in &entries.instance {
            let own = &mut named!(tree.instance, one).route;
            remove(own, &one.route, proto::StaticRoute::prefix);
        }
        for one in &entries.rule_group {
            let own = &mut named!(tree.rule_group, one).rule;
            remove(own, &one.rule, proto::FbRule::name);
        }
    }
    if let (Some(entries), Some(tree)) = (&entries.acls, &mut trees.acls) {
        for one in &entries.acl {
            if let (Some(own), Some(gone)) = (&mut named!(tree.acl, one).aces, &one.aces) {
                remove(&mut own.ace, &gone.ace, proto::AclEntry::name);
            }
        }
    }
}
