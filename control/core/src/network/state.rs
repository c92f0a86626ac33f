//! Operational state: what is installed, and what it has matched.

use foldhash::HashMap;
use kedge_model::proto::{self, DataTrees, RuleStatus};
use pipeline_spec::{Pipeline, Volume};

use super::Network;
use super::groups::Kind;
use super::ribs::{Group, Listed, Owner};

struct Readings<'a> {
    network: &'a Network,
    /// By rule key, which is unique over all tables.
    counts: HashMap<u64, Volume>,
    /// Each place where a group is used.
    uses: HashMap<(Kind, &'a str), Vec<&'a Group>>,
}

impl Network {
    /// Fills in the state nodes of the trees that this was compiled from.
    pub fn add_state(&self, trees: &mut DataTrees, pipeline: &dyn Pipeline) {
        let ribs = self.ribs.all.values();
        let tables = ribs.clone().filter_map(|rib| rib.id);
        let mut readings = Readings {
            network: self,
            counts: tables.flat_map(|id| pipeline.table_counts(id)).collect(),
            uses: HashMap::default(),
        };
        for group in ribs.flat_map(|rib| &rib.groups) {
            readings
                .uses
                .entry((group.kind, &group.name))
                .or_default()
                .push(group);
        }
        if let Some(routing) = &mut trees.routing {
            readings.fill_routing(routing);
        }
        if let Some(acls) = &mut trees.acls {
            acls.acl.iter_mut().for_each(|acl| readings.fill_acl(acl));
            let points = acls
                .attachment_points
                .iter_mut()
                .flat_map(|all| &mut all.interface);
            points.for_each(|point| readings.fill_attachment(point));
        }
    }
}

impl Readings<'_> {
    fn count(&self, rule: &Listed) -> Volume {
        let count = rule.key.and_then(|key| self.counts.get(&key));
        count.copied().unwrap_or_default()
    }

    fn references(&self, kind: Kind, name: &str) -> Option<u32> {
        Some(self.uses.get(&(kind, name)).map_or(0, Vec::len) as u32)
    }

    fn fill_routing(&self, routing: &mut proto::Routing) {
        for group in &mut routing.rule_group {
            group.reference_count = self.references(Kind::Rules, group.name());
        }
        for instance in &mut routing.instance {
            let name = instance.name().to_owned();
            instance
                .fb_rib
                .iter_mut()
                .for_each(|rib| self.fill_fb_rib(&name, rib));
        }
    }

    fn fill_fb_rib(&self, instance: &str, given: &mut proto::FbRib) {
        let owner = Owner::FbRib {
            instance: instance.into(),
            name: given.name().into(),
        };
        let Some(rib) = self.network.ribs.all.get(&owner) else {
            return;
        };
        given.update_count = Some(rib.updates);
        given.group.sort_by_key(|group| group.order);
        for (given, group) in given.group.iter_mut().zip(&rib.groups) {
            let installed = group.rules.iter().filter(|rule| rule.key.is_some());
            given.rules_installed = Some(installed.count() as u32);
            given.reference_count = self.references(group.kind, &group.name);
            given.rule = group
                .rules
                .iter()
                .map(|rule| self.rule_state(rule))
                .collect();
            given.rule.sort_by_key(|rule| rule.order);
        }
    }

    fn rule_state(&self, rule: &Listed) -> proto::RuleState {
        let status = rule
            .key
            .map_or(RuleStatus::Inactive, |_| RuleStatus::Active);
        let count = self.count(rule);
        proto::RuleState {
            name: Some(rule.name.clone()),
            order: Some(rule.order),
            status: Some(status.into()),
            matched_packets: Some(count.packets),
            matched_octets: Some(count.bytes),
        }
    }

    fn fill_acl(&self, acl: &mut proto::Acl) {
        let name = acl.name().to_owned();
        let uses = self.uses.get(&(Kind::Acl, &name));
        let aces = acl.aces.iter_mut().flat_map(|aces| &mut aces.ace);
        for (position, ace) in aces.enumerate() {
            let mut total = Volume::default();
            for rule in uses
                .into_iter()
                .flatten()
                .filter_map(|group| group.rules.get(position))
            {
                total += self.count(rule);
            }
            // A slice selector counts nothing, and a zero would say that nothing matched.
            ace.statistics = uses.map(|_| proto::AclStatistics {
                matched_packets: Some(total.packets),
                matched_octets: Some(total.bytes),
            });
        }
    }

    fn fill_attachment(&self, point: &mut proto::AclAttachment) {
        let owner = Owner::Attachment {
            interface: point.interface_id().into(),
        };
        let Some(rib) = self.network.ribs.all.get(&owner) else {
            return;
        };
        let sets = point
            .ingress
            .iter_mut()
            .flat_map(|ingress| &mut ingress.acl_sets);
        for (set, group) in sets.flat_map(|sets| &mut sets.acl_set).zip(&rib.groups) {
            let statistics = group.rules.iter().map(|rule| proto::AclSetStatistics {
                name: Some(rule.name.clone()),
                matched_packets: Some(self.count(rule).packets),
                matched_octets: Some(self.count(rule).bytes),
            });
            set.ace_statistics = statistics.collect();
        }
    }
}
