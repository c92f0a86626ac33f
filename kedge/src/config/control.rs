//! `[control]`: where a running node listens, and for whom.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use kedge_api::{Listen, Optional, Tls, TlsFiles};
use serde::Deserialize;
use toml::Spanned;

use super::values::{OneOrMany, Parse, Value};

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [control] section")]
pub struct Control {
    grpc: Option<Value<SocketAddr>>,
    restconf: Value<Optional>,
    host_names: Option<OneOrMany<HostName>>,
    allow_unauthenticated_remote_clients: bool,
    tls: Option<TlsSection>,
    metrics: Value<Optional>,
    pub(super) pfcp: Option<Spanned<OneOrMany<super::pfcp::Listener>>>,
    /// These settings are read from the `[pfcp]` section.
    #[serde(skip)]
    pub(super) pfcp_settings: kedge_pfcp::Settings,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [control.tls] section")]
struct TlsSection {
    certificate: PathBuf,
    key: PathBuf,
    client_ca: PathBuf,
    crl: Option<PathBuf>,
}

impl Parse for Optional {
    fn parse(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        let address = SocketAddr::parse(text).map_err(|expected| expected + ", or \"off\"");
        address.map(Self::At)
    }
}

#[derive(Clone, Debug)]
struct HostName(String);

impl Parse for HostName {
    fn parse(text: &str) -> Result<Self, String> {
        let fits = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
        match !text.is_empty() && text.chars().all(fits) {
            true => Ok(Self(text.into())),
            false => Err("expected a host name, without a scheme or a port".into()),
        }
    }
}

impl Control {
    /// Reads the files of TLS, whose paths start from the folder of the configuration `file`.
    pub fn listen(&self, file: &Path) -> anyhow::Result<Listen> {
        let names = self.host_names.iter().flat_map(|names| &names.0);
        let mut listen = Listen {
            restconf: *self.restconf,
            metrics: *self.metrics,
            allow_unauthenticated: self.allow_unauthenticated_remote_clients,
            host_names: names.map(|name| name.0.clone()).collect(),
            pfcp: super::pfcp::addresses(self),
            pfcp_settings: self.pfcp_settings.clone(),
            ..Listen::default()
        };
        if let Some(address) = self.grpc {
            listen.grpc = *address;
        }
        if let Some(tls) = &self.tls {
            if listen.allow_unauthenticated || !listen.host_names.is_empty() {
                bail!(
                    "with [control.tls] every client needs a certificate, so remove \
                     `allow_unauthenticated_remote_clients` and `host_names`"
                );
            }
            let beside = |path: &PathBuf| file.parent().unwrap_or(file).join(path);
            let files = TlsFiles {
                certificate: beside(&tls.certificate),
                key: beside(&tls.key),
                client_ca: beside(&tls.client_ca),
                crl: tls.crl.as_ref().map(beside),
            };
            listen.tls = Some(Tls::load(&files).context("[control.tls]")?);
        }
        listen.check()?;
        Ok(listen)
    }
}
