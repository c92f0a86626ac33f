//! What the commands that talk to a running node have in common.

use std::io::{self, ErrorKind, Write};

use anyhow::anyhow;
use kedge_control::Client;

#[derive(clap::Args)]
pub struct Endpoint {
    /// The node's gRPC address
    #[arg(
        long = "endpoint",
        global = true,
        env = "KEDGE_ENDPOINT",
        value_name = "URL"
    )]
    #[arg(default_value = "http://127.0.0.1:50051")]
    url: String,
}

impl Endpoint {
    pub fn connect(&self) -> anyhow::Result<Client> {
        Client::connect(&self.url).map_err(|error| {
            anyhow!("{error}. Start one with `kedge run`, or name it with --endpoint.")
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
