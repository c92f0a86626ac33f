//! The log on standard error: one line for each event, as text or as JSON.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::debug_fn;

use crate::text::shown;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
#[group(id = "log")]
pub struct Arguments {
    /// off, error, warn, info or debug. The last shows DPDK's own output
    #[arg(long, global = true, env = "KEDGE_LOG", value_name = "LEVEL")]
    #[arg(default_value = "info")]
    log_level: LevelFilter,
    /// How log lines and errors are written
    #[arg(long, global = true, env = "KEDGE_LOG_FORMAT", value_name = "FORMAT")]
    #[arg(default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Arguments {
    pub fn start(&self) {
        let log = tracing_subscriber::fmt()
            .with_max_level(self.log_level)
            .with_target(false)
            .with_ansi(false)
            .with_writer(io::stderr)
            .log_internal_errors(false);
        match self.log_format {
            Format::Json => {
                let log = log.json().flatten_event(true);
                log.with_current_span(false).with_span_list(false).init();
            }
            Format::Text => {
                // Messages quote users' ids, which must not start a line or drive the terminal.
                let fields = debug_fn(|line, field, value| {
                    let value = shown(&format!("{value:?}"));
                    match field.name() {
                        "message" => write!(line, "{value}"),
                        name => write!(line, "{name}={value}"),
                    }
                });
                log.fmt_fields(fields.delimited(" ")).init();
            }
        }
        IS_JSON.get_or_init(|| self.log_format == Format::Json);
    }
}

static IS_JSON: std::sync::OnceLock<bool> = std::sync::OnceLock::new();

/// Writes one line to standard error, whatever the log level.
pub fn report(problem: &str) {
    use io::Write;
    let line = match IS_JSON.get() {
        Some(true) => {
            let time = humantime::format_rfc3339_micros(std::time::SystemTime::now()).to_string();
            serde_json::json!({ "timestamp": time, "level": "ERROR", "message": problem })
                .to_string()
        }
        _ => format!("kedge: {}", shown(problem)),
    };
    // With standard error closed, nobody is left to tell.
    let _ = writeln!(io::stderr(), "{line}");
}
