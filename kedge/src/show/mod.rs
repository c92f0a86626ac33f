//! `kedge show`

mod cluster;
mod contexts;
pub mod listing;
mod load;
mod node;
mod pfcp;
mod routing;
mod rules;
pub mod slices;
mod table;
mod tenants;

use kedge_model::proto::NamedCount;
use serde_json::{Value, json};

use self::tenants::{Kind, Selection};
use crate::remote::{Endpoint, print, print_json};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  kedge show\n  kedge show contexts ue-1 --json")]
#[command(mut_subcommands(with_examples))]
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
    /// The store, what of it is not in force, and the nodes of the cluster
    #[command(alias = "state")]
    Cluster,
    /// PFCP associations and message counts
    Pfcp,
    /// PFCP sessions, with their rules and counters
    Sessions,
    /// Tenants, with their clients, prefixes and quotas
    Tenants(tenants::Scope),
    /// Address pools
    Pools(Selection),
    /// Domains, DPN groups and DPNs
    Topology(tenants::Scope),
    /// Traffic descriptors
    Descriptors(Selection),
    /// Policy actions
    Actions(Selection),
    /// Policies, with a row for each rule
    Policies(Selection),
    /// Policy groups
    PolicyGroups(Selection),
    /// Vports
    Vports(Selection),
    /// Registered monitors
    Monitors(Selection),
    /// Routing instances
    Instances,
    /// Connected subnets, and the routes that requests have added
    Routes,
    /// The static MPLS label table
    Labels,
    /// Access control lists, with a row for each entry
    Acls,
    /// Workers' busy time, and how full the tables and buffer pools are
    Load,
}

fn with_examples(subject: clap::Command) -> clap::Command {
    let command = format!("kedge show {}", subject.get_name());
    subject.after_help(format!(
        "Examples:\n  {command}\n  {command} --json --endpoint 127.0.0.1:50051"
    ))
}

/// One answer, both as text and as JSON.
struct View {
    text: String,
    json: Value,
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    let client = arguments.endpoint.connect()?;
    let entities = |kind: Kind, selection| tenants::entities(&client, &kind, selection);
    let view = match &arguments.subject {
        None => node::overview(&client.ports()?, &client.counters()?),
        Some(Subject::Ports) => node::ports(&client.ports()?),
        Some(Subject::Drops) => node::drops(&client.ports()?, &client.counters()?),
        Some(Subject::Neighbors) => node::neighbors(&client.neighbors()?),
        Some(Subject::Slices) => slices::view(&client.slices()?),
        Some(Subject::Rules) => rules::view(&client.rules()?),
        Some(Subject::Cluster) => cluster::view(&client.store_status()?),
        Some(Subject::Pfcp) => pfcp::status(&client.pfcp_status()?),
        Some(Subject::Tenants(scope)) => tenants::tenants(&client, scope)?,
        Some(Subject::Topology(scope)) => tenants::topology(&client, scope)?,
        Some(Subject::Pools(which)) => entities(tenants::POOLS, which)?,
        Some(Subject::Descriptors(which)) => entities(tenants::DESCRIPTORS, which)?,
        Some(Subject::Actions(which)) => entities(tenants::ACTIONS, which)?,
        Some(Subject::Policies(which)) => entities(tenants::POLICIES, which)?,
        Some(Subject::PolicyGroups(which)) => entities(tenants::POLICY_GROUPS, which)?,
        Some(Subject::Vports(which)) => entities(tenants::VPORTS, which)?,
        Some(Subject::Monitors(which)) => entities(tenants::MONITORS, which)?,
        Some(Subject::Instances) => routing::instances(&client.rules()?, &client.ports()?),
        Some(Subject::Routes) => routing::routes(&client.rules()?, &client.ports()?),
        Some(Subject::Labels) => routing::labels(&client.rules()?),
        Some(Subject::Acls) => routing::acls(&client.rules()?),
        Some(Subject::Load) => load::view(&client.load()?),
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
