//! `[state]` and `[cluster]`: where a running node keeps its state.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kedge_api::{Backend, Cluster, Optional, client_pem, open_disk};
use kedge_core::store::CHECKPOINT;
use kedge_store::StoreError;
use kedge_store::cluster::Settings;
use serde::Deserialize;
use toml::Spanned;

use super::values::{Name, Number, OneOrMany, Parse, Value};
use super::{File, Problem};

/// With its history and a rewritten log, that fills etcd's default quota of 2 GiB.
const MAX_BYTES: usize = 400 << 20;
const LEASE: Duration = Duration::from_secs(3);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [state] section")]
pub(super) struct State {
    dir: Spanned<PathBuf>,
    checkpoint: Option<Value<Duration>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [cluster] section")]
pub(super) struct Section {
    etcd: Spanned<OneOrMany<Url>>,
    node: Value<Name>,
    dpn: Value<Name>,
    #[serde(default)]
    groups: Vec<String>,
    lease: Option<Spanned<Value<Duration>>>,
    prefix: Option<String>,
    max_bytes: Option<Number<1024, { u32::MAX }>>,
    compact: Option<bool>,
    checkpoint: Option<Value<Duration>>,
    pfcp_interface: Option<Spanned<Value<Name>>>,
    #[serde(default)]
    liveness: Value<Optional>,
    tls: Option<Spanned<Tls>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [cluster.tls] section")]
struct Tls {
    ca: PathBuf,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

#[derive(Debug)]
struct Url(String);

impl Parse for Url {
    fn parse(text: &str) -> Result<Self, String> {
        let url = text.trim_end_matches('/').to_ascii_lowercase();
        let rest = url.strip_prefix("http://").or(url.strip_prefix("https://"));
        let is_host = |host: &str| {
            host.chars()
                .all(|c| c.is_ascii_alphanumeric() || "-._:[]".contains(c))
        };
        match rest.and_then(|rest| rest.rsplit_once(':')) {
            Some((host, port))
                if !host.is_empty() && is_host(host) && port.parse::<u16>().is_ok() =>
            {
                Ok(Self(url))
            }
            _ => Err("expected a URL with a port, such as \"http://10.0.0.1:2379\"".into()),
        }
    }
}

#[derive(Debug)]
pub struct Storage {
    place: Place,
    checkpoint: Duration,
}

#[derive(Debug)]
enum Place {
    Folder(PathBuf),
    /// The files of TLS are read only when the store is opened.
    Cluster(Box<Cluster>, Option<Tls>),
}

impl Storage {
    pub(super) fn new(file: &File) -> Result<Option<Self>, Problem> {
        let (place, checkpoint) = match (&file.state, &file.cluster) {
            (None, None) => return Ok(None),
            (Some(state), Some(_)) => {
                return Err(Problem::at(
                    &state.dir,
                    "a cluster keeps its state in etcd, so remove [state] or [cluster]",
                ));
            }
            (Some(state), None) if state.dir.get_ref().as_os_str().is_empty() => {
                return Err(Problem::at(&state.dir, "expected the path of a folder"));
            }
            (Some(state), None) => (Place::Folder(state.dir.get_ref().clone()), state.checkpoint),
            (None, Some(own)) => (own.place(file)?, own.checkpoint),
        };
        let checkpoint = checkpoint.map_or(CHECKPOINT, |own| own.0);
        Ok(Some(Self { place, checkpoint }))
    }

    /// That of `[state]`. Paths start from the folder of the configuration `file`.
    pub fn folder(&self, file: &Path) -> Option<PathBuf> {
        match &self.place {
            Place::Folder(folder) => Some(beside(file, folder)),
            Place::Cluster(..) => None,
        }
    }

    /// Also gives the interval of the checkpoints.
    pub fn open(&self, file: &Path) -> Result<(Backend, Duration), StoreError> {
        let store = match &self.place {
            Place::Folder(folder) => Backend::Disk(open_disk(&beside(file, folder))?),
            Place::Cluster(cluster, tls) => {
                let read = |tls: &Tls| {
                    let path = |path: &Option<PathBuf>| Some(beside(file, path.as_ref()?));
                    let (certificate, key) = (path(&tls.certificate), path(&tls.key));
                    client_pem(
                        &beside(file, &tls.ca),
                        certificate.as_deref().zip(key.as_deref()),
                    )
                    .map_err(|error| StoreError::Other(format!("[cluster.tls]: {error}")))
                };
                let mut cluster = cluster.clone();
                cluster.store.tls = tls.as_ref().map(read).transpose()?;
                Backend::Cluster(cluster)
            }
        };
        Ok((store, self.checkpoint))
    }
}

fn beside(file: &Path, path: &Path) -> PathBuf {
    file.parent().unwrap_or(file).join(path)
}

impl Section {
    fn place(&self, file: &File) -> Result<Place, Problem> {
        let etcd = Vec::from_iter(self.etcd.get_ref().0.iter().map(|url| url.0.clone()));
        if etcd.is_empty()
            || etcd
                .iter()
                .any(|url| url.starts_with("https") != self.tls.is_some())
        {
            return Err(Problem::at(
                &self.etcd,
                "expected https URLs with [cluster.tls], or http URLs without",
            ));
        }
        let lease = self.lease.as_ref().map_or(LEASE, |own| own.get_ref().0);
        if let Some(own) = self
            .lease
            .as_ref()
            .filter(|_| lease.as_secs() < 2 || lease.subsec_nanos() > 0)
        {
            return Err(Problem::at(
                own,
                "etcd's leases are whole seconds, from \"2s\" up",
            ));
        }
        let pfcp = super::pfcp::addresses(&file.control);
        if let Some(own) = &self.pfcp_interface
            && (pfcp.is_empty()
                || pfcp
                    .iter()
                    .any(|own| own.ip().is_unspecified() || own.ip().is_loopback()))
        {
            return Err(Problem::at(
                own,
                "it needs `pfcp` in [control] to name the addresses that move",
            ));
        }
        let tls = self.tls.as_ref().map(|section| match section.get_ref() {
            tls if tls.certificate.is_some() == tls.key.is_some() => Ok(tls.clone()),
            _ => Err(Problem::at(section, "`certificate` and `key` go together")),
        });
        let prefix = self
            .prefix
            .as_deref()
            .unwrap_or("/kedge")
            .trim_end_matches('/');
        let store = Settings {
            etcd,
            tls: None,
            prefix: format!("{prefix}/"),
            node: self.node.0.0.clone(),
            dpn: self.dpn.0.0.clone(),
            lease,
            max_bytes: self.max_bytes.map_or(MAX_BYTES, Number::get),
            compacts: self.compact.unwrap_or(true),
            liveness: match *self.liveness {
                Optional::Default => Some((Ipv4Addr::UNSPECIFIED, 0).into()),
                Optional::At(address) => Some(address),
                Optional::Off => None,
            },
        };
        let cluster = Cluster {
            store,
            groups: self.groups.clone(),
            pfcp_interface: (self.pfcp_interface.as_ref()).map(|name| name.get_ref().0.0.clone()),
        };
        Ok(Place::Cluster(Box::new(cluster), tls.transpose()?))
    }
}
