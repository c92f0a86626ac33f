//! Publishing rule tables. A rule keeps its counts and buckets for as long as it keeps its key.

use std::sync::Arc;

use foldhash::HashMap;
use pipeline_spec::{self as spec, Check, SessionId, TableId, TableRule, limits};

use super::Publication;
use super::check::{self, at_most, below};
use super::paths::Paths;
use super::reclaim::Released;
use super::sessions::Sessions;
use crate::classifier::LayeredClassifier;
use crate::meter::{Bucket, Leases};
use crate::tables::View;
use crate::tables::directory::IngressKey;
use crate::tables::rule_table::{CopyTarget, Rule, RuleTable, Step};

/// A change to one table that has been checked and compiled, so it can no longer fail.
pub(super) struct TableUpdate<'c> {
    pub id: TableId,
    pub rules: &'c [TableRule],
    /// The rules are added to those that the table has, instead of replacing them.
    is_addition: bool,
    classifier: LayeredClassifier,
}

impl<'c> TableUpdate<'c> {
    pub fn check(
        view: View<'_>,
        id: TableId,
        rules: &'c [TableRule],
        is_addition: bool,
    ) -> Result<Self, String> {
        below(id.0, limits::TABLES, "table")?;
        check::table(&view.tables.links, rules)?;
        let classifier = if is_addition {
            let old = view.rule_table(id);
            let old = old.ok_or_else(|| format!("there is no table {id}"))?;
            let count = old.rule_count() + rules.len();
            at_most(count, limits::RULES_PER_TABLE, "rules in a table")?;
            old.classifier.with(rules, limits::TABLE_BYTES)
        } else {
            LayeredClassifier::compile(rules, limits::TABLE_BYTES)
        };
        Ok(Self {
            id,
            rules,
            is_addition,
            classifier: classifier.map_err(|error| error.to_string())?,
        })
    }
}

#[derive(Default)]
pub(super) struct RuleTables {
    /// The sessions that some rule sends copies to.
    targets: HashMap<SessionId, Arc<CopyTarget>>,
}

impl RuleTables {
    pub fn put(
        &mut self,
        publication: &mut Publication<'_>,
        paths: &mut Paths,
        sessions: &Sessions,
        update: TableUpdate<'_>,
    ) {
        self.targets
            .retain(|_, target| Arc::strong_count(target) > 1);
        let tables = &*publication.shared.tables;
        let present = publication.view().rule_table(update.id);
        let (kept, replaced) = match update.is_addition {
            true => (present, None),
            false => (None, present),
        };
        let old = replaced.into_iter().flat_map(RuleTable::rules);
        let old: HashMap<u64, &Rule> = old.map(|rule| (rule.key, rule)).collect();
        let rules = update.rules.iter().map(|rule| {
            let old = old.get(&rule.key);
            let mut buckets = old
                .into_iter()
                .flat_map(|old| &old.steps)
                .filter_map(|step| match step {
                    Step::Limit(_, leases) => Some(leases.clone()),
                    _ => None,
                });
            let steps = rule.steps.iter().map(|step| match step {
                spec::Step::Drop => Step::Drop,
                spec::Step::Permit => Step::Permit,
                spec::Step::Forward(next_hop) => Step::Forward(next_hop.clone()),
                spec::Step::Instance(instance) => Step::Instance(*instance),
                spec::Step::Encapsulate(tunnel) => {
                    Step::Encapsulate(paths.acquire(publication, tunnel), tunnel.format)
                }
                spec::Step::Mirror { tunnel, dscp } => {
                    Step::Mirror(paths.acquire(publication, tunnel), tunnel.format, *dscp)
                }
                spec::Step::SetDscp(dscp) => Step::SetDscp(*dscp),
                spec::Step::SetSlice(slice) => Step::SetSlice(*slice),
                spec::Step::Limit(rate) => {
                    let leases = buckets
                        .next()
                        .unwrap_or_else(|| Arc::new(Leases::new(tables.workers)));
                    Step::Limit(
                        Bucket::for_users(*rate, tables.settings.meter_burst),
                        leases,
                    )
                }
                spec::Step::SessionLimit(position) => Step::SessionLimit(*position),
                spec::Step::Rewrite(rewrite) => Step::Rewrite(*rewrite),
                spec::Step::Copy(session) => {
                    let target = self.targets.entry(*session).or_default().clone();
                    self.follow(publication, sessions, [*session].into_iter());
                    Step::Copy(target)
                }
            });
            let fresh = || (0..tables.workers).map(|_| Default::default()).collect();
            Rule {
                key: rule.key,
                steps: steps.collect(),
                counts: old.map_or_else(fresh, |old| old.counts.clone()),
            }
        });
        let table = RuleTable::new(update.classifier, kept, rules.collect());
        store(publication, update.id, replaced, Some(table));
    }

    pub fn remove(&mut self, publication: &mut Publication<'_>, id: TableId) {
        if let Some(old) = publication.view().rule_table(id) {
            store(publication, id, Some(old), None);
        }
    }

    /// Points copies at where these sessions now are.
    pub fn follow(
        &self,
        publication: &mut Publication<'_>,
        sessions: &Sessions,
        changed: impl Iterator<Item = SessionId>,
    ) {
        for (id, target) in changed.filter_map(|id| Some((id, self.targets.get(&id)?))) {
            let address = sessions.entries(publication.view(), id).find_map(|entry| {
                let rule_set = &entry.record.rule_set;
                let prefix = entry.record.prefixes().next().filter(|_| {
                    rule_set.ingress == IngressKey::plain(rule_set.instance, Check::Destination)
                });
                Some((rule_set.instance, prefix?))
            });
            target.store(address, publication.retired);
        }
    }
}

/// Publishes `table`, and gives up the tunnel paths of the rules that it has `replaced`.
fn store(
    publication: &mut Publication<'_>,
    id: TableId,
    replaced: Option<&RuleTable>,
    table: Option<RuleTable>,
) {
    let rules = replaced.into_iter().flat_map(RuleTable::rules);
    let steps = rules.flat_map(|rule| &rule.steps);
    publication
        .reclaim
        .spare
        .extend(steps.filter_map(|step| match step {
            Step::Encapsulate(path, _) | Step::Mirror(path, ..) => Some(Released::Path(*path)),
            _ => None,
        }));
    publication
        .shared
        .tables
        .rule_tables
        .make(id.0)
        .store(table, publication.retired);
}
