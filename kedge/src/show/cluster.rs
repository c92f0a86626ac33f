//! The node's store, and the members of its cluster.

use kedge_model::proto::StoreStatus;
use serde_json::{Value, json};

use super::View;
use super::table::{Table, row};
use crate::text::shown;

pub(super) fn view(status: &StoreStatus) -> View {
    let mut lines = vec![match &*status.store {
        "none" => "Nothing is stored.".into(),
        store => format!("Store: {store}, {} bytes", status.bytes),
    }];
    lines.extend(
        status
            .cause
            .iter()
            .map(|cause| format!("Changes are refused: {cause}")),
    );
    if let Some((node, dpn)) = status.node.as_ref().zip(status.dpn.as_ref()) {
        let place = if status.active {
            "the active node"
        } else {
            "a standby"
        };
        lines.push(format!("{node} is {place} of DPN {dpn}."));
    }
    if status.misfits > 0 {
        lines.push(format!(
            "{} stored records are not in force:",
            status.misfits
        ));
        lines.extend(
            status
                .misfit_causes
                .iter()
                .map(|cause| format!("  {cause}")),
        );
    }
    let mut text: String = lines.iter().map(|line| shown(line) + "\n").collect();
    let mut table = Table::new(row!["NODE", "DPN", "STATE", "GROUPS", "SESSIONS"]);
    for own in &status.members {
        let state = if own.active { "active" } else { "standby" };
        table.push(row![
            own.node,
            own.dpn,
            state,
            own.groups.join(" "),
            own.sessions
        ]);
    }
    if !status.members.is_empty() {
        text += &format!("\n{}", table.take_text());
    }
    let members = status.members.iter().map(|own| {
        json!({"node": own.node, "dpn": own.dpn, "groups": own.groups, "active": own.active, "sessions": own.sessions})
    });
    let json = json!({
        "store": status.store,
        "writable": status.cause.is_none(),
        "cause": status.cause,
        "bytes": status.bytes,
        "misfits": status.misfits,
        "misfit_causes": status.misfit_causes,
        "node": status.node,
        "dpn": status.dpn,
        "active": status.active,
        "members": members.collect::<Value>(),
    });
    View { text, json }
}
