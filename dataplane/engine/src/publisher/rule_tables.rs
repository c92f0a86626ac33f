//! Publishing rule tables. A rule keeps its counts and buckets for as long as it keeps its key.

use std::sync::Arc;

use foldhash::HashMap;
use pipeline_spec::{self as spec, Check, SessionId, Table, TableId};

use super::Press;
use super::paths::Paths;
use super::reclaim::Spare;
use super::sessions::Sessions;
use crate::classifier::Classifier;
use crate::meter::{Bucket, Leases};
use crate::tables::directory::Door;
use crate::tables::rule_table::{Rule, RuleTable, Step, Whereabouts};

#[derive(Default)]
pub(super) struct RuleTables {
    /// The sessions that some rule sends copies to.
    targets: HashMap<SessionId, Arc<Whereabouts>>,
}

impl RuleTables {
    pub fn put(
        &mut self,
        press: &mut Press<'_>,
        paths: &mut Paths,
        sessions: &Sessions,
        id: TableId,
        table: &Table,
        classifier: Classifier,
    ) {
        self.targets
            .retain(|_, target| Arc::strong_count(target) > 1);
        let (tables, old) = (&*press.shared.tables, press.view().rule_table(id));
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
                    Step::Encapsulate(paths.acquire(press, tunnel), tunnel.format)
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
                    self.follow(press, sessions, [*session].into_iter());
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
        replace(press, id, Some(table));
    }

    pub fn remove(&mut self, press: &mut Press<'_>, id: TableId) {
        if press.view().rule_table(id).is_some() {
            replace(press, id, None);
        }
    }

    /// Points copies at where these sessions now are.
    pub fn follow(
        &self,
        press: &mut Press<'_>,
        sessions: &Sessions,
        changed: impl Iterator<Item = SessionId>,
    ) {
        for (id, target) in changed.filter_map(|id| Some((id, self.targets.get(&id)?))) {
            let whereabouts = sessions.lanes(press.view(), id).find_map(|lane| {
                let shape = &lane.program.shape;
                let prefix = lane
                    .program
                    .prefixes()
                    .next()
                    .filter(|_| shape.door == Door::plain(shape.instance, Check::Destination));
                Some((shape.instance, prefix?))
            });
            target.store(whereabouts, press.retired);
        }
    }
}

fn replace(press: &mut Press<'_>, id: TableId, table: Option<RuleTable>) {
    let steps = press
        .view()
        .rule_table(id)
        .into_iter()
        .flat_map(|old| &old.rules)
        .flat_map(|rule| &rule.steps);
    press
        .reclaim
        .spare
        .extend(steps.filter_map(|step| match step {
            Step::Encapsulate(path, _) => Some(Spare::Path(*path)),
            _ => None,
        }));
    press
        .shared
        .tables
        .rule_tables
        .make(id.0)
        .store(table, press.retired);
}
