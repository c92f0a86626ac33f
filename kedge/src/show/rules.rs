//! Filter-based RIBs and attached ACLs, with what their rules have matched.

use kedge_model::proto::{AclAttachment, DataTrees, FbRib, RuleStatus};
use kedge_model::yang;

use super::View;
use super::table::{Table, row};

pub fn view(trees: &DataTrees) -> View {
    let instances = trees.routing.iter().flat_map(|tree| &tree.instance);
    let ribs = instances.flat_map(|one| one.fb_rib.iter().map(|rib| fb_rib(one.name(), rib)));
    let points = trees.acls.iter().flat_map(|tree| &tree.attachment_points);
    let points = points.flat_map(|all| &all.interface).map(attachment);
    let sections: Vec<_> = ribs.chain(points).collect();
    View {
        text: if sections.is_empty() {
            "There are no FB-RIBs and no attached ACLs.\n".into()
        } else {
            sections.join("\n")
        },
        json: yang::to_json(trees),
    }
}

fn fb_rib(instance: &str, rib: &FbRib) -> String {
    let mut head = Table::new(row!["FB-RIB", "INSTANCE", "INTERFACES", "UPDATES"]);
    head.push(row![
        rib.name(),
        instance,
        rib.interface.join(" "),
        rib.update_count()
    ]);
    let mut groups = Table::new(row!["GROUP", "ORDER", "REFERENCES", "RULES INSTALLED"]);
    let mut rules = Table::new(row!["GROUP", "ORDER", "RULE", "STATUS", "PACKETS", "BYTES"]);
    for group in &rib.group {
        groups.push(row![
            group.name(),
            group.order(),
            group.reference_count(),
            group.rules_installed()
        ]);
        for rule in &group.rule {
            let status = match rule.status() {
                RuleStatus::Active => "active",
                _ => "inactive",
            };
            rules.push(row![
                group.name(),
                rule.order(),
                rule.name(),
                status,
                rule.matched_packets(),
                rule.matched_octets()
            ]);
        }
    }
    [head, groups, rules]
        .map(|mut table| table.take_text())
        .join("\n")
}

fn attachment(point: &AclAttachment) -> String {
    let mut entries = Table::new(row!["INTERFACE", "ACL", "ENTRY", "PACKETS", "BYTES"]);
    let sets = point.ingress.iter().flat_map(|ingress| &ingress.acl_sets);
    for set in sets.flat_map(|sets| &sets.acl_set) {
        for entry in &set.ace_statistics {
            entries.push(row![
                point.interface_id(),
                set.name(),
                entry.name(),
                entry.matched_packets(),
                entry.matched_octets()
            ]);
        }
    }
    entries.take_text()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shows_the_rib_its_groups_and_their_rules() {
        use kedge_model::proto::{FbRibGroup, RuleState};

        let rule = RuleState {
            name: Some("voice".into()),
            order: Some(10),
            status: Some(RuleStatus::Active.into()),
            matched_packets: Some(5),
            matched_octets: Some(300),
        };
        let group = FbRibGroup {
            name: Some("web".into()),
            r#type: None,
            order: Some(3),
            reference_count: Some(2),
            rules_installed: Some(1),
            rule: vec![rule],
        };
        let rib = FbRib {
            name: Some("edge".into()),
            interface: vec!["core".into()],
            group: vec![group],
            update_count: Some(4),
            ephemeral: None,
        };
        let expected = "\
FB-RIB  INSTANCE  INTERFACES  UPDATES
edge    red       core        4

GROUP  ORDER  REFERENCES  RULES INSTALLED
web    3      2           1

GROUP  ORDER  RULE   STATUS  PACKETS  BYTES
web    10     voice  active  5        300
";
        assert_eq!(fb_rib("red", &rib), expected);
    }
}
