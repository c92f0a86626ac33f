//! `kedge watch`

use std::num::NonZeroU64;
use std::time::SystemTime;

use anyhow::ensure;
use kedge_model::proto::{Notification, WatchRequest};
use kedge_model::yang;

use crate::remote::{Endpoint, print};
use crate::show::listing::{brief, local};
use crate::text::shown;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kedge watch
  kedge watch --client smf-1 --json --count 10")]
pub struct Arguments {
    /// Only what is meant for this client and its tenant
    #[arg(long, value_name = "ID")]
    client: Option<String>,
    /// Stop after this many
    #[arg(long)]
    count: Option<NonZeroU64>,
    /// Print each as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    endpoint: Endpoint,
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    let request = WatchRequest {
        client_id: arguments.client.clone(),
    };
    let mut left = arguments.count.map_or(u64::MAX, NonZeroU64::get);
    let mut is_read = Ok(true);
    let client = arguments.endpoint.connect()?;
    client.watch(request, |notification| {
        is_read = print(&match arguments.json {
            true => format!("{}\n", yang::to_json(&notification)),
            false => line(&notification),
        });
        left -= 1;
        left > 0 && matches!(is_read, Ok(true))
    })?;
    ensure!(!is_read? || left == 0, "the node has stopped");
    Ok(())
}

/// The time of its arrival, its kind and its members.
fn line(notification: &Notification) -> String {
    let mut line = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    let mut json = yang::to_json(notification);
    for (kind, body) in json.as_object_mut().into_iter().flatten() {
        if let Some(members) = body.as_object_mut() {
            members.retain(|name, _| !["timestamp", "time"].contains(&local(name)));
        }
        line += &format!(" {} {}", local(kind), shown(&brief(body)));
    }
    line + "\n"
}
