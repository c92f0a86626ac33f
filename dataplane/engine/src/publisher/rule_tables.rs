//! Publishing rule tables. A rule keeps its counts and buckets for as long as it keeps its key.

use std::sync::Arc;

use foldhash::HashMap;
use pipeline_spec::{self as spec, Check, SessionId, Table, TableId};

use super::Publication;
use super::paths::Paths;
use super::reclaim::Released;
use super::sessions::Sessions;
use crate::classifier::Classifier;
use crate::meter::{Bucket, Leases};
use crate::tables::directory::IngressKey;
use crate::tables::rule_table::{CopyTarget, Rule, RuleTable, Step};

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
        id: TableId,
        table: &Table,
        classifier: Classifier,
    ) {
        self.targets
            .retain(|_, target| Arc::strong_count(target) > 1);
        let (tables, old) = (
            &*publication.shared.tables,
            publication.view().rule_table(id),
        );
        let old: HashMap<u64, &Rule> = old
            .into_iter()
            .flat_map(|old| &old.rules)
            .map(|rule| (rule.key, rule))
            .collect();
        let rules = table.rules.iter().map(|rule| {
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
        let rule_of_match = (0..)
            .zip(&table.rules)
            .flat_map(|(at, rule)| rule.matches.iter().map(move |_| at));
        let table = RuleTable {
            classifier,
            rule_of_match: rule_of_match.collect(),
            rules: rules.collect(),
        };
        replace(publication, id, Some(table));
    }

    pub fn remove(&mut self, publication: &mut Publication<'_>, id: TableId) {
        if publication.view().rule_table(id).is_some() {
            replace(publication, id, None);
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

fn replace(publication: &mut Publication<'_>, id: TableId, table: Option<RuleTable>) {
    let steps = publication
        .view()
        .rule_table(id)
        .into_iter()
        .flat_map(|old| &old.rules)
        .flat_map(|rule| &rule.steps);
    publication
        .reclaim
        .spare
        .extend(steps.filter_map(|step| match step {
            Step::Encapsulate(path, _) => Some(Released::Path(*path)),
            _ => None,
        }));
    publication
        .shared
        .tables
        .rule_tables
        .make(id.0)
        .store(table, publication.retired);
}
