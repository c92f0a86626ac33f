//! Lists contexts a page at a time, so that a million of them take no more memory than one page.

use anyhow::bail;
use kedge_api::Client;
use kedge_model::proto::{
    AdminState, BearerCounters, Context, ContextStatus, ListContextsRequest, Profile,
};
use kedge_model::yang;

use super::table::{Table, rate, row};
use crate::remote::print;

#[derive(clap::Args)]
pub struct Selection {
    /// Only this context and its children
    id: Option<String>,
    /// Only this tenant's
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
}

pub fn show(client: &Client, selection: &Selection, as_json: bool) -> anyhow::Result<()> {
    let mut request = ListContextsRequest {
        tenant_id: selection.tenant.clone(),
        context_id: selection.id.clone(),
        ..ListContextsRequest::default()
    };
    let mut table = Table::new(row![
        "CONTEXT",
        "TENANT",
        "PARENT",
        "PREFIXES",
        "UL TUNNEL",
        "DL TUNNEL",
        "RATE UL/DL",
        "PASSED UL/DL",
        "DROPPED UL/DL",
        "STATE",
    ]);
    let mut text = String::from(if as_json { "{\"contexts\": [" } else { "" });
    let mut listed = 0;
    loop {
        let page = client.contexts(request.clone())?;
        for status in &page.contexts {
            if as_json {
                text += if listed == 0 { "\n  " } else { ",\n  " };
                text += &yang::to_json(status).to_string();
            } else {
                table.push(cells(status));
            }
            listed += 1;
        }
        let is_last = page.next_page_token.is_none();
        if let (Some(id), 0, true) = (&selection.id, listed, is_last) {
            bail!("the node has no context {id}");
        }
        if !as_json {
            text = table.take_text();
        } else if is_last {
            text += "\n]}\n";
        }
        if !print(&std::mem::take(&mut text))? || is_last {
            return Ok(());
        }
        request.page_token = page.next_page_token.unwrap_or_default();
    }
}

fn cells(status: &ContextStatus) -> Vec<String> {
    let context = status.context.clone().unwrap_or_default();
    let counters = context.counters.clone().unwrap_or_default();
    let counts = |count: fn(&BearerCounters) -> u64| {
        let side = |side: &Option<_>| side.as_ref().map_or(0, count);
        format!("{}/{}", side(&counters.ul), side(&counters.dl))
    };
    let (ul, dl) = (
        context.ul.clone().unwrap_or_default(),
        context.dl.clone().unwrap_or_default(),
    );
    row![
        context.context_id(),
        status.tenant_id,
        context.parent_context(),
        context.delegated_ip_prefixes.join(" "),
        tunnel(&ul),
        tunnel(&dl),
        format!("{}/{}", peak_rate(&ul), peak_rate(&dl)),
        counts(|side| side.packets),
        counts(|side| side.dropped_packets),
        state(status, &context),
    ]
}

fn state(status: &ContextStatus, context: &Context) -> String {
    let state = match (&status.not_in_force, context.admin_state()) {
        (Some(cause), _) => return format!("not in force: {cause}"),
        (None, AdminState::Disabled) => "disabled",
        (None, AdminState::Virtual) => "virtual",
        (None, _) => "enabled",
    };
    match status.on_dpns.join(" ") {
        dpns if dpns.is_empty() => state.into(),
        dpns => format!("{state} on {dpns}"),
    }
}

/// The peer, and the TEID or GRE key.
fn tunnel(profile: &Profile) -> String {
    let parameters = profile
        .mobility_tunnel_parameters
        .clone()
        .unwrap_or_default();
    let id = match (parameters.tunnel_identifier, parameters.key) {
        (Some(teid), _) => format!("teid {teid}"),
        (None, Some(key)) => format!("key {key}"),
        (None, None) => String::new(),
    };
    format!("{} {id}", profile.tunnel_remote_address())
        .trim()
        .into()
}

/// The lowest of the 3GPP peak rates that the context itself states.
fn peak_rate(profile: &Profile) -> String {
    let qos = profile.qos_profile_parameters.clone().unwrap_or_default();
    let lowest = [qos.mbr, qos.apn_ambr, qos.ue_ambr]
        .into_iter()
        .flatten()
        .min();
    lowest.map_or("-".into(), |bits| rate(Some(bits)))
}
