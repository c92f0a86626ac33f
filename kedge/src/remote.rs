//! What the commands that talk to a running node have in common.

use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{anyhow, bail};
use kedge_api::{Client, ClientError, Credentials};

#[derive(clap::Args)]
pub struct Endpoint {
    /// The node's gRPC address
    #[arg(
        long = "endpoint",
        global = true,
        env = "KEDGE_ENDPOINT",
        value_name = "URL"
    )]
    #[arg(default_value = "127.0.0.1:50051")]
    url: String,
    /// For TLS: the authority that vouches for the node, in PEM
    #[arg(long, global = true, env = "KEDGE_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// For TLS: this client's certificate, in PEM
    #[arg(long, global = true, env = "KEDGE_CERTIFICATE", value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// For TLS: the certificate's private key, in PEM
    #[arg(long, global = true, env = "KEDGE_KEY", value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Endpoint {
    pub fn connect(&self) -> anyhow::Result<Client> {
        let credentials = match (self.ca.clone(), self.certificate.clone(), self.key.clone()) {
            (Some(ca), Some(certificate), Some(key)) => Some(Credentials {
                ca,
                certificate,
                key,
            }),
            (None, None, None) if !self.url.starts_with("https:") => None,
            _ => bail!("TLS needs all of --ca, --certificate and --key"),
        };
        Client::connect_as(&self.url, credentials.as_ref()).map_err(|error| match error {
            ClientError::Connect { .. } => {
                anyhow!("{error}. Start one with `kedge run`, or name it with --endpoint.")
            }
            _ => error.into(),
        })
    }
}

/// Writes to standard output. False if the reader has gone, as `head` does.
pub fn print(text: &str) -> io::Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

pub fn print_json(value: &serde_json::Value) -> io::Result<bool> {
    print(&format!("{value:#}\n"))
}
