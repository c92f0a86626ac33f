//! The command line of `kedge replay`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use pipeline_spec::limits;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  kedge replay --config examples/node.toml \
    --apply examples/attach.json --apply examples/handover.json@2.5 --in core=n6.pcap --out result")]
pub struct Arguments {
    /// The node's configuration
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// A request file to carry out before the first packet, or SECONDS after it
    #[arg(long, value_name = "FILE[@SECONDS]", num_args = 1..)]
    #[arg(value_parser = OsStringValueParser::new().try_map(DelayedFile::parse))]
    pub apply: Vec<DelayedFile>,
    /// A pcap or pcapng file for a port to receive
    #[arg(long = "in", value_name = "PORT=CAPTURE", num_args = 1..)]
    #[arg(value_parser = OsStringValueParser::new().try_map(Input::parse))]
    pub inputs: Vec<Input>,
    /// The folder for the results
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// How many workers to simulate
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=limits::WORKERS as i64))]
    pub workers: u16,
    /// Print each packet's way, as `kedge trace` does
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, default_missing_value = "text")]
    pub explain: Option<Format>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DelayedFile {
    pub path: PathBuf,
    pub delay: Duration,
}

fn split_at(text: &OsStr, index: usize) -> (&OsStr, &OsStr) {
    let bytes = text.as_bytes();
    (
        OsStr::from_bytes(&bytes[..index]),
        OsStr::from_bytes(&bytes[index + 1..]),
    )
}

impl DelayedFile {
    /// The last `@` starts a time, unless the whole is the name of a file.
    fn parse(text: OsString) -> Result<Self, &'static str> {
        let at = text.as_bytes().iter().rposition(|byte| *byte == b'@');
        let parts = at
            .filter(|_| !Path::new(&text).exists())
            .map(|at| split_at(&text, at));
        let Some((path, seconds)) = parts.filter(|(path, _)| Path::new(path).exists()) else {
            return Ok(Self {
                path: text.into(),
                delay: Duration::ZERO,
            });
        };
        let seconds = seconds
            .to_str()
            .and_then(|seconds| seconds.parse::<f64>().ok());
        let seconds = seconds.filter(|seconds| (0.0..=1e9).contains(seconds));
        let seconds = seconds.ok_or("after the @ come seconds, from 0 to 1e9, such as 2.5")?;
        let delay = Duration::from_nanos((seconds * 1e9).round() as u64);
        Ok(Self {
            path: path.into(),
            delay,
        })
    }
}

#[derive(Clone, Debug)]
pub struct Input {
    pub port: String,
    pub path: PathBuf,
}

impl Input {
    /// A port's name holds no `=`, and a file's may.
    fn parse(text: OsString) -> Result<Self, &'static str> {
        let equals = text.as_bytes().iter().position(|byte| *byte == b'=');
        let (port, path) = split_at(
            &text,
            equals.ok_or("name the port first, as in core=n6.pcap")?,
        );
        Ok(Self {
            port: port.to_string_lossy().into(),
            path: path.into(),
        })
    }
}
