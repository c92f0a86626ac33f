//! `kedge check`

mod cores;
mod devices;
mod files;
mod host;
mod report;

use std::path::PathBuf;
use std::process::ExitCode;

use self::host::Host;
use self::report::Report;
use crate::remote::{print, print_json};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kedge check --config examples/node.toml examples/attach.json examples/handover.json
  kedge check --host --config /etc/kedge/node.toml")]
#[command(group(clap::ArgGroup::new("subjects").required(true).multiple(true)))]
pub struct Arguments {
    /// The configuration file
    #[arg(long, group = "subjects", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Request files. With --config they are carried out in order, on a simulated node
    #[arg(group = "subjects", value_name = "REQUEST")]
    requests: Vec<PathBuf>,
    /// Examine this host. With --config, for that node's cores and devices
    #[arg(long, group = "subjects")]
    host: bool,
    /// Read the host's /sys, /proc and /dev below this folder
    #[arg(long, requires = "host", value_name = "DIR")]
    root: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Errors decide the exit status, and warnings do not.
pub fn main(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let mut report = Report::default();
    let config = (arguments.config.as_deref()).map(|path| (path, files::load(path)));
    if arguments.host {
        let host = Host::below(arguments.root.clone().unwrap_or("/".into()))?;
        let loaded = config.as_ref().and_then(|(_, own)| own.as_ref().ok());
        host.examine(loaded, &mut report);
    }
    let node = config.and_then(|(path, own)| files::configuration(path, own, &mut report));
    files::requests(&arguments.requests, node, &mut report);
    match arguments.json {
        true => print_json(&report.to_json())?,
        false => print(&report.to_text())?,
    };
    Ok(match report.has_errors() {
        true => ExitCode::FAILURE,
        false => ExitCode::SUCCESS,
    })
}
