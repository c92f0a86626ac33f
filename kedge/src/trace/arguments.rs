//! The command line of `kedge trace`.

use std::path::PathBuf;
use std::time::Duration;

use kedge_model::proto::TraceRequest;

use super::text::PROTOCOLS;
use crate::remote::Endpoint;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kedge trace --context ue-1
  kedge trace --dropped --on core --seconds 10
  kedge trace --teid 1001 --count 0 --write - | wireshark -k -i -")]
pub struct Arguments {
    /// Follow the session that this FPC context is part of
    #[arg(long, value_name = "ID", conflicts_with = "seid")]
    context: Option<String>,
    /// The context's tenant, if several have that id
    #[arg(long, value_name = "ID", requires = "context")]
    tenant: Option<String>,
    /// Follow the PFCP session that has this SEID on the node
    #[arg(long, value_name = "NUMBER", value_parser = number::<u64>)]
    seid: Option<u64>,
    /// Only packets that arrive with this TEID or GRE key
    #[arg(long, value_name = "NUMBER", value_parser = number::<u32>)]
    teid: Option<u32>,
    /// Only packets from or to this address or prefix, outside or inside a tunnel
    #[arg(long, value_name = "PREFIX")]
    host: Option<String>,
    /// Only this IP protocol, by its name or number
    #[arg(long, value_parser = protocol)]
    protocol: Option<u8>,
    /// Only packets from or to this TCP, UDP or SCTP port
    #[arg(long, value_name = "NUMBER")]
    port: Option<u16>,
    /// Only packets that arrive on this port of the node
    #[arg(long, value_name = "PORT")]
    on: Option<String>,
    /// Only packets that are dropped
    #[arg(long)]
    dropped: bool,
    /// Stop after so many packets, or never if it is 0
    #[arg(long, default_value_t = 100)]
    pub count: u64,
    /// Stop after this long
    #[arg(long, value_parser = seconds)]
    pub seconds: Option<Duration>,
    /// Print a line of JSON for each packet
    #[arg(long)]
    pub json: bool,
    /// Also write pcapng, with each way as a comment. `-` writes only that, to standard output
    #[arg(long, value_name = "FILE")]
    pub write: Option<PathBuf>,
    #[command(flatten)]
    pub endpoint: Endpoint,
}

impl Arguments {
    pub fn request(&self) -> TraceRequest {
        TraceRequest {
            context_id: self.context.clone(),
            tenant_id: self.tenant.clone(),
            seid: self.seid,
            tunnel_id: self.teid,
            host: self.host.clone(),
            protocol: self.protocol.map(Into::into),
            port_number: self.port.map(Into::into),
            port: self.on.clone(),
            only_dropped: self.dropped,
        }
    }
}

/// Wireshark shows TEIDs and SEIDs in hexadecimal.
fn number<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let value = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    };
    let bits = 8 * size_of::<T>();
    (value.ok().and_then(|value| value.try_into().ok()))
        .ok_or_else(|| format!("give a number of {bits} bits, such as 1001 or 0x3e9"))
}

fn protocol(text: &str) -> Result<u8, String> {
    let mut known = PROTOCOLS.iter();
    let named = known.find(|(_, name)| name.eq_ignore_ascii_case(text));
    let number = named.map(|(number, _)| *number).or(text.parse().ok());
    number.ok_or_else(|| {
        let names = PROTOCOLS.map(|(_, name)| name).join(", ");
        format!("give a number up to 255, or one of {names}")
    })
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|own| *own > 0.0 && *own <= 1e9);
    (seconds.map(Duration::from_secs_f64)).ok_or("give seconds above 0 and up to 1e9, such as 2.5")
}
