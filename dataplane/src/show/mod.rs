//! `kedge show`

mod contexts;
mod node;
mod pfcp;
mod rules;
pub mod slices;
mod table;

use kedge_control::proto::NamedCount;
use serde_json::{Value, json};

use crate::remote::{Endpoint, print, print_json};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  kedge show\n  kedge show contexts ue-1 --json")]
pub struct Arguments {
    /// Without one, an overview
    #[command(subcommand)]
    subject: Option<Subject>,
    /// Print JSON, not tables
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    endpoint: Endpoint,
}

#[derive(clap::Subcommand)]
enum Subject {
    /// Ports and their interfaces
    Ports,
    /// Contexts, with their tunnels, rates and counters
    Contexts(contexts::Selection),
    /// Dropped packets by reason, and what the devices lost
    Drops,
    /// Static and learnt neighbours
    #[command(alias = "neighbours")]
    Neighbors,
    /// Slices and their classes on each port
    Slices,
    /// Filter-based RIBs and attached ACLs, with what their rules have matched
    Rules,
    /// PFCP associations and message counts
    Pfcp,
    /// PFCP sessions, with their rules and counters
    Sessions,
}

/// One answer in both of its forms.
struct View {
    text: String,
    json: Value,
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    let client = arguments.endpoint.connect()?;
    let view = match &arguments.subject {
        None => node::overview(&client.ports()?, &client.counters()?),
        Some(Subject::Ports) => node::ports(&client.ports()?),
        Some(Subject::Drops) => node::drops(&client.ports()?, &client.counters()?),
        Some(Subject::Neighbors) => node::neighbors(&client.neighbors()?),
        Some(Subject::Slices) => slices::view(&client.slices()?),
        Some(Subject::Rules) => rules::view(&client.rules()?),
        Some(Subject::Pfcp) => pfcp::status(&client.pfcp_status()?),
        Some(Subject::Sessions) => return pfcp::sessions(&client, arguments.json),
        Some(Subject::Contexts(selection)) => {
            return contexts::show(&client, selection, arguments.json);
        }
    };
    match arguments.json {
        true => print_json(&view.json)?,
        false => print(&view.text)?,
    };
    Ok(())
}

/// Counts as one JSON object.
pub fn by_name(counts: &[NamedCount]) -> Value {
    counts
        .iter()
        .map(|count| (&*count.name, json!(count.packets)))
        .collect()
}
