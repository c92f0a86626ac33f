//! The configuration file.
//!
//! Each section is a struct that refuses unknown keys. A value's type checks it (`values`), and
//! what relates several keys is checked as the [`Node`] is built (`topology`).

mod control;
mod links;
mod pfcp;
mod process;
mod settings;
mod store;
mod tenants;
#[cfg(test)]
mod tests;
mod topology;
mod values;

use std::ops::Range;
use std::path::Path;

use anyhow::anyhow;
use kedge_runtime::DpdkOptions;
use pipeline_spec::{Node, Role};
use serde::Deserialize;
use toml::Spanned;

pub use self::control::Control;
pub use self::links::Port;
pub use self::process::Dpdk;
pub use self::store::Storage;
pub use self::tenants::Tenants;
use self::values::{Address, Value};
use crate::text::{self, shown};

const MAX_BYTES: u64 = 16 << 20;

#[derive(Debug)]
pub struct Config {
    /// Where a port has no `mac`, one is made up. A running node takes the device's instead.
    pub node: Node,
    /// The `[[port]]` sections, in the order of the node's ports.
    pub ports: Vec<Port>,
    pub dpdk: Dpdk,
    pub control: Control,
    pub tenants: Tenants,
    pub storage: Option<Storage>,
    /// The file, decoded.
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Run,
    Replay,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    role: Value<Role>,
    loopbacks: Vec<Spanned<Value<Address>>>,
    dpdk: Dpdk,
    port: Vec<Port>,
    interface: Vec<links::Interface>,
    route: Vec<links::Route>,
    neighbor: Vec<links::Neighbor>,
    control: Control,
    forwarding: settings::Forwarding,
    gtp: settings::Gtp,
    qos: settings::Qos,
    buffering: settings::Buffering,
    limits: settings::Limits,
    operators: Option<Vec<String>>,
    tenant: Vec<tenants::Tenant>,
    pfcp: Option<pfcp::Pfcp>,
    state: Option<store::State>,
    cluster: Option<store::Section>,
}

/// What is wrong with a file, and at which bytes.
#[derive(Debug)]
struct Problem {
    place: Option<Range<usize>>,
    cause: String,
}

impl Problem {
    fn at<T>(value: &Spanned<T>, cause: impl Into<String>) -> Self {
        Self {
            place: Some(value.span()),
            cause: cause.into(),
        }
    }

    /// One line that quotes the file's, so the key is named whatever the cause.
    fn describe(&self, text: &str) -> String {
        let cause = shown(&self.cause);
        let Some(before) = self
            .place
            .as_ref()
            .and_then(|place| text.get(..place.start))
        else {
            return cause;
        };
        let number = before.matches('\n').count() + 1;
        let line = text.lines().nth(number - 1).unwrap_or_default();
        let quoted: String = line.trim().chars().take(80).collect();
        // These come with text that was pasted from a document, and look right.
        let hint = match line.contains(['\u{a0}', '\u{200b}', '“', '”', '‘', '’']) {
            true => " (the line holds a curly quote or an unusual space)",
            false => "",
        };
        format!("line {number} ({}): {cause}{hint}", shown(&quoted))
    }
}

impl From<toml::de::Error> for Problem {
    fn from(error: toml::de::Error) -> Self {
        let message = error.message();
        let cause = match message.strip_prefix("invalid type: ") {
            Some("map, expected a sequence") => {
                "this section repeats, so it takes [[double]] brackets".into()
            }
            Some(rest) => format!(
                "found {}",
                rest.replace("a sequence", "a list in [brackets]")
            ),
            None if message.starts_with("unknown field") => {
                // The message has the key and then those that are known, each in backticks.
                let names: Vec<_> = message.split('`').skip(1).step_by(2).collect();
                let near = names.split_first().and_then(|(given, known)| {
                    let position = kedge_model::yang::nearest(given, known.iter().copied())?;
                    Some((given, known[position]))
                });
                match near {
                    Some((given, near)) => format!("unknown key `{given}`; did you mean `{near}`?"),
                    None => message.replacen("field", "key", 1),
                }
            }
            None => message.replacen("missing field", "missing key", 1),
        };
        Self {
            place: error.span(),
            cause,
        }
    }
}

impl Config {
    /// The settings of the devices and threads, for a configuration that was loaded to run.
    pub fn dpdk_options(&self, workers: usize) -> DpdkOptions {
        let ports = self.ports.iter().filter_map(|port| port.options(workers));
        DpdkOptions {
            ports: ports.collect(),
            mbufs: self.dpdk.mbufs(),
            eal: self.dpdk.eal(),
            busy_poll: self.dpdk.busy_poll,
            stall_timeout: self.dpdk.stall_timeout(),
        }
    }

    pub fn load(path: &Path, purpose: Purpose) -> anyhow::Result<Self> {
        let bytes = text::read(path, MAX_BYTES)?;
        kedge_model::text::decode(&bytes)
            .map_err(|error| error.to_string())
            .and_then(|text| Self::parse(&text, purpose))
            .map_err(|cause| anyhow!("{}: {cause}", text::shown_path(path)))
    }

    pub fn parse(text: &str, purpose: Purpose) -> Result<Self, String> {
        let build = || {
            let mut file: File = toml::from_str(text)?;
            if purpose == Purpose::Run {
                links::check_devices(&file.port)?;
            }
            file.dpdk.check()?;
            let node = topology::node(&file, settings::settings(&file, purpose)?)?;
            file.control.pfcp_settings = pfcp::settings(&file, &node)?;
            Ok(Self {
                node,
                storage: Storage::new(&file)?,
                tenants: Tenants::new(file.operators, file.tenant)?,
                ports: file.port,
                dpdk: file.dpdk,
                control: file.control,
                text: text.into(),
            })
        };
        build().map_err(|problem: Problem| problem.describe(text))
    }
}
