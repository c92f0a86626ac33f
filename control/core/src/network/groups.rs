//! Rule groups and ACLs, in one form. All are checked, whether or not anything uses them.

use foldhash::{HashMap, HashSet};
use kedge_model::proto::{DataTrees, FbActions};
use kedge_model::{Error, Result, proto};
use pipeline_spec::{InstanceId, Match};

use super::scope::{Scope, dangling};
use super::{ROUTING, Within, acl, actions, fields, required, rule};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Rules,
    Acl,
}

impl Kind {
    pub fn of(group: &proto::FbRibGroup) -> Self {
        match group.r#type() {
            proto::FbRibGroupType::Acl => Self::Acl,
            _ => Self::Rules,
        }
    }
}

pub struct Rule<'a> {
    pub name: &'a str,
    pub order: u32,
    /// A rule that is disabled has no matches.
    pub matches: Vec<Match>,
    pub effect: Effect<'a>,
}

pub enum Effect<'a> {
    Accept,
    Drop,
    Actions(&'a FbActions),
}

/// Each group's rules, in the order in which they are tried.
pub struct Groups<'a>(pub HashMap<(Kind, &'a str), Vec<Rule<'a>>>);

/// The names and the orders that a group's rules have taken.
#[derive(Default)]
pub struct GroupIndex {
    pub names: HashSet<String>,
    pub orders: HashSet<u32>,
}

impl GroupIndex {
    pub fn extend(&mut self, rules: impl IntoIterator<Item = (String, u32)>) {
        for (name, order) in rules {
            self.names.insert(name);
            self.orders.insert(order);
        }
    }
}

impl<'a> Groups<'a> {
    pub fn compile(trees: &'a DataTrees, scope: &Scope, matches_left: &mut usize) -> Result<Self> {
        let mut groups = HashMap::default();
        for acl in trees.acls.iter().flat_map(|tree| &tree.acl) {
            let entries = acl::entries(acl, &scope.interfaces, matches_left)?;
            let rules = (1..).zip(entries).map(|(order, entry)| Rule {
                name: entry.name,
                order,
                matches: entry.matches,
                effect: if entry.accepts {
                    Effect::Accept
                } else {
                    Effect::Drop
                },
            });
            groups.insert((Kind::Acl, acl.name()), rules.collect());
        }
        for group in trees.routing.iter().flat_map(|tree| &tree.rule_group) {
            let rules = rules(group, scope, matches_left);
            let rules = rules
                .within_named("rule-group", group.name())
                .within(ROUTING)?;
            groups.insert((Kind::Rules, group.name()), rules);
        }
        Ok(Self(groups))
    }

    pub fn indexes(&self) -> HashMap<(Kind, String), GroupIndex> {
        let index = |(&(kind, name), rules): (&(Kind, &str), &Vec<Rule>)| {
            let mut index = GroupIndex::default();
            index.extend(rules.iter().map(|rule| (rule.name.into(), rule.order)));
            ((kind, name.into()), index)
        };
        self.0.iter().map(index).collect()
    }

    pub fn find(&self, kind: Kind, name: &'a str, scope: &Scope) -> Result<&[Rule<'a>]> {
        self.0
            .get(&(kind, name))
            .map(Vec::as_slice)
            .ok_or_else(|| match kind {
                Kind::Acl => {
                    let mut earlier = scope.before.acls.iter().flat_map(|tree| &tree.acl);
                    dangling("ACL", name, earlier.any(|old| old.name() == name))
                }
                Kind::Rules => {
                    let mut earlier = scope
                        .before
                        .routing
                        .iter()
                        .flat_map(|tree| &tree.rule_group);
                    let mut error =
                        dangling("rule group", name, earlier.any(|old| old.name() == name));
                    if self.0.contains_key(&(Kind::Acl, name)) {
                        error.cause += "; for the ACL of that name, set type to acl";
                    }
                    error
                }
            })
    }
}

fn rules<'a>(
    group: &'a proto::RuleGroup,
    scope: &Scope,
    matches_left: &mut usize,
) -> Result<Vec<Rule<'a>>> {
    let mut compile = |order, given: &'a proto::FbRule| {
        let anything = proto::FbMatch::default();
        let matches = rule::matches(
            given.r#match.as_ref().unwrap_or(&anything),
            &scope.interfaces,
        );
        let mut matches = matches.within("match")?;
        *matches_left =
            (matches_left.checked_sub(matches.len())).ok_or_else(fields::too_many_matches)?;
        if given.enabled == Some(false) {
            matches.clear();
        }
        let actions = required(given.actions.as_ref(), "actions")?;
        actions::steps(actions, InstanceId::DEFAULT, scope).within("actions")?;
        Ok(Rule {
            name: given.name(),
            order,
            matches,
            effect: Effect::Actions(actions),
        })
    };
    let ordered = in_order(&group.rule, "rule", |rule| (rule.name(), rule.order))?;
    (ordered.into_iter())
        .map(|(order, given)| compile(order, given).within_named("rule", given.name()))
        .collect()
}

/// Sorts the entries of `list` by their `order`, which each must have to itself.
pub fn in_order<'a, T>(
    entries: &'a [T],
    list: &str,
    name_and_order: impl Fn(&T) -> (&str, Option<u32>),
) -> Result<Vec<(u32, &'a T)>> {
    let mut ordered = Vec::with_capacity(entries.len());
    for entry in entries {
        let (name, order) = name_and_order(entry);
        ordered.push((required(order, "order").within_named(list, name)?, entry));
    }
    ordered.sort_by_key(|entry| entry.0);
    if let Some(&[(order, first), (_, second)]) =
        ordered.windows(2).find(|pair| pair[0].0 == pair[1].0)
    {
        let (first, second) = (name_and_order(first).0, name_and_order(second).0);
        let cause = format!("the {list} '{first}' also has the order {order}");
        return Err(Error::invalid(cause)
            .at("order")
            .at_entry(list, "name", second));
    }
    Ok(ordered)
}
