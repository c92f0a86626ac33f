//! `kedge show pfcp` and `kedge show sessions`

use kedge_api::Client;
use kedge_model::proto::{ListPfcpSessionsRequest, PfcpPdr, PfcpSession, PfcpStatus};
use serde_json::{Value, json};

use super::View;
use super::table::{Table, rate, row};
use crate::remote::print;
use crate::text::shown;

pub(super) fn status(status: &PfcpStatus) -> View {
    let mut peers = Table::new(row!["CONTROL PLANE", "ADDRESS", "STATE", "SESSIONS"]);
    let associations = status.associations.iter().map(|own| {
        let state = if own.reachable { "up" } else { "unreachable" };
        peers.push(row![own.node_id, own.address, state, own.sessions]);
        json!({
            "node_id": own.node_id,
            "address": own.address,
            "recovery_time_stamp": own.recovery_time_stamp,
            "reachable": own.reachable,
            "sessions": own.sessions,
        })
    });
    let counts = status
        .counts
        .iter()
        .map(|own| (&*own.name, json!(own.count)));
    let json = json!({
        "enabled": status.enabled,
        "recovery_time_stamp": status.recovery_time_stamp,
        "sessions": status.sessions,
        "associations": associations.collect::<Value>(),
        "counts": counts.collect::<Value>(),
        "last_refusal": status.last_refusal,
    });
    let mut counts = Table::new(row!["COUNT", "NUMBER", "MEANING"]);
    for own in status.counts.iter().filter(|own| own.count > 0) {
        counts.push(row![own.name, own.count, own.meaning]);
    }
    let refusal = status.last_refusal.as_deref();
    let refusal = refusal.map(|text| format!("\nLast refused: {}\n", shown(text)));
    let text = match status.enabled {
        true => [peers.take_text(), counts.take_text()].join("\n") + &refusal.unwrap_or_default(),
        false => "PFCP is off. Set `pfcp` in [control] to turn it on.\n".into(),
    };
    View { text, json }
}

/// Prints page by page, so that its memory does not grow with the node's sessions.
pub(super) fn sessions(client: &Client, as_json: bool) -> anyhow::Result<()> {
    let mut table = Table::new(row![
        "SEID", "PDR", "FROM", "TEID", "UE", "ACTION", "TO", "QFI", "MBR", "PACKETS", "BYTES",
        "DROPPED"
    ]);
    let (mut request, mut separator) = (ListPfcpSessionsRequest::default(), "\n");
    let mut text = String::from(if as_json { "{\"sessions\": [" } else { "" });
    loop {
        let page = client.pfcp_sessions(request.clone())?;
        for session in &page.sessions {
            if as_json {
                text += std::mem::replace(&mut separator, ",\n");
                text += &to_json(session).to_string();
            } else {
                session
                    .pdrs
                    .iter()
                    .for_each(|pdr| table.push(line(session, pdr)));
            }
        }
        match (as_json, &page.next_page_token) {
            (false, _) => text += &table.take_text(),
            (true, None) => text += "\n]}\n",
            (true, Some(_)) => {}
        }
        match (print(&std::mem::take(&mut text))?, page.next_page_token) {
            (true, Some(token)) => request.page_token = token,
            _ => return Ok(()),
        }
    }
}

fn line(session: &PfcpSession, pdr: &PfcpPdr) -> Vec<String> {
    let number = |value: Option<u32>| value.map(|own| own.to_string()).unwrap_or_default();
    let to = pdr.remote_address.as_ref().zip(pdr.remote_teid);
    row![
        format!("{:#x}", session.seid),
        pdr.id,
        pdr.source,
        number(pdr.local_teid),
        pdr.prefixes.join(","),
        pdr.action,
        to.map(|(address, teid)| format!("{address} TEID {teid}"))
            .unwrap_or_default(),
        number(pdr.qfi),
        rate(pdr.mbr),
        pdr.packets,
        pdr.bytes,
        pdr.dropped_packets,
    ]
}

fn to_json(session: &PfcpSession) -> Value {
    let pdrs = session.pdrs.iter().map(|pdr| {
        json!({
            "id": pdr.id,
            "precedence": pdr.precedence,
            "source": pdr.source,
            "local_addresses": pdr.local_addresses,
            "local_teid": pdr.local_teid,
            "prefixes": pdr.prefixes,
            "sdf_filters": pdr.sdf_filters,
            "action": pdr.action,
            "remote_address": pdr.remote_address,
            "remote_teid": pdr.remote_teid,
            "qfi": pdr.qfi,
            "mbr": pdr.mbr,
            "gbr": pdr.gbr,
            "urrs": pdr.urrs,
            "packets": pdr.packets,
            "bytes": pdr.bytes,
            "dropped_packets": pdr.dropped_packets,
            "dropped_bytes": pdr.dropped_bytes,
        })
    });
    // In hex, as captures show them. As numbers they would not fit a double.
    json!({
        "seid": format!("{:#x}", session.seid),
        "remote_seid": format!("{:#x}", session.remote_seid),
        "node_id": session.node_id,
        "dnn": session.dnn,
        "sst": session.sst,
        "sd": session.sd.map(|sd| format!("{sd:06x}")),
        "pdrs": pdrs.collect::<Value>(),
    })
}
