//! `kedge state` and `kedge drain`

use std::fs::File;
use std::io::{self, BufReader, BufWriter};
use std::path::PathBuf;

use anyhow::Context;
use kedge_api::backup;

use crate::config::{Config, Purpose};
use crate::remote::{Endpoint, print};
use crate::text::{shown, shown_path};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kedge state export --config /etc/kedge/node.toml > backup.jsonl
  kedge state import --dir /var/lib/kedge backup.jsonl")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a stopped node's state, one JSON record on each line
    #[command(after_help = "Example:\n  kedge state export --dir /var/lib/kedge > backup.jsonl")]
    Export(Place),
    /// Fill an empty store from an export
    #[command(after_help = "Example:\n  kedge state import --dir /var/lib/kedge backup.jsonl")]
    Import {
        #[command(flatten)]
        place: Place,
        /// What `export` has printed
        file: PathBuf,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Place {
    /// The store's folder
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The node's configuration, whose [state] names the folder
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Place {
    fn folder(&self) -> anyhow::Result<PathBuf> {
        let Some(file) = &self.config else {
            return Ok(self.dir.clone().unwrap_or_default());
        };
        let storage = Config::load(file, Purpose::Replay)?.storage;
        let folder = storage.and_then(|own| own.folder(file));
        folder.with_context(|| format!("{} has no [state]", shown_path(file)))
    }
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    match &arguments.action {
        Action::Export(place) => {
            let folder = place.folder()?;
            anyhow::ensure!(
                folder.is_dir(),
                "there is no folder {}",
                shown_path(&folder)
            );
            let count = backup::export(
                &kedge_api::open_disk(&folder)?,
                &mut BufWriter::new(io::stdout().lock()),
            )?;
            tracing::info!("exported {count} records");
        }
        Action::Import { place, file } => {
            let input =
                File::open(file).with_context(|| format!("cannot read {}", shown_path(file)))?;
            let count = backup::import(
                &kedge_api::open_disk(&place.folder()?)?,
                &mut BufReader::new(input),
            )?;
            tracing::info!("imported {count} records");
        }
    }
    Ok(())
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  kedge drain --endpoint 127.0.0.1:50051")]
pub struct Drain {
    #[command(flatten)]
    endpoint: Endpoint,
}

pub fn drain(arguments: &Drain) -> anyhow::Result<()> {
    let successor = arguments.endpoint.connect()?.drain()?.successor;
    print(&format!(
        "{} has taken over, and this node is now a standby\n",
        shown(&successor)
    ))?;
    Ok(())
}
