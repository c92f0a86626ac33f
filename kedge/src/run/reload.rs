//! SIGHUP: takes the routes, neighbours, pools and certificates from the configuration file anew.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use kedge_api::{Listen, Reload, Server};
use toml::Table;

use super::manager;
use crate::config::{Config, Purpose};
use crate::text::{shown, shown_path};

pub struct Reloader {
    path: PathBuf,
    /// The file that the node started with.
    first: String,
}

impl Reloader {
    pub fn new(path: &Path, config: &Config) -> Self {
        Self {
            path: path.into(),
            first: config.text.clone(),
        }
    }

    /// `listen` is what `server` started with.
    pub fn run(&self, server: &Server, listen: &Listen) {
        manager::reloading();
        let status = match self.reload(server, listen) {
            Ok(()) => {
                let status = format!("reloaded {}", shown_path(&self.path));
                tracing::info!("{status}");
                status
            }
            Err(error) => {
                let cause = shown(&format!("{error:#}"));
                let status = format!("not reloaded, so the old settings stay: {cause}");
                tracing::error!("{status}");
                status
            }
        };
        manager::ready(&status);
    }

    fn reload(&self, server: &Server, old: &Listen) -> anyhow::Result<()> {
        let config = Config::load(&self.path, Purpose::Run)?;
        let change = || {
            if let Some(key) = difference(&fixed(&self.first)?, &fixed(&config.text)?) {
                bail!("`{key}` has changed, and that takes a restart");
            }
            let new = config.control.listen(&self.path)?;
            let reload = Reload {
                routes: config.node.routes,
                neighbors: config.node.neighbors,
                pools: new.pfcp_settings.pools,
            };
            (server.handle()).call_blocking(|agent, now| agent.reload(now, reload))??;
            if let (Some(old), Some(new)) = (&old.tls, &new.tls) {
                old.replace(new);
            }
            Ok(())
        };
        change().with_context(|| shown_path(&self.path))
    }
}

/// The keys of a file that a reload cannot change.
fn fixed(text: &str) -> anyhow::Result<Table> {
    let mut file: Table = text.parse()?;
    file.remove("route");
    file.remove("neighbor");
    if let Some(pfcp) = section(&mut file, "pfcp") {
        pfcp.remove("pool");
        if pfcp.is_empty() {
            file.remove("pfcp");
        }
    }
    if let Some(tls) = section(&mut file, "control").and_then(|control| section(control, "tls")) {
        tls.clear();
    }
    Ok(file)
}

fn section<'a>(table: &'a mut Table, name: &str) -> Option<&'a mut Table> {
    table.get_mut(name)?.as_table_mut()
}

/// The first key, with its sections, that the two do not agree on.
fn difference(old: &Table, new: &Table) -> Option<String> {
    let mut keys = old.keys().chain(new.keys());
    let key = keys.find(|&key| old.get(key) != new.get(key))?;
    let within = || difference(old.get(key)?.as_table()?, new.get(key)?.as_table()?);
    Some(within().map_or_else(|| key.clone(), |inner| format!("{key}.{inner}")))
}
