//! The `kedge` command.

#![forbid(unsafe_code)]

mod apply;
mod config;
mod remote;
mod replay;
mod request_file;
mod run;
mod show;
mod text;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// It asks for transparent huge pages, which the session tables need for their speed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A mobile user plane on DPDK
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// off, error, warn, info or debug. The last shows DPDK's own output
    #[arg(
        long,
        global = true,
        env = "KEDGE_LOG",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log_level: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Run(run::Arguments),
    /// Send request files to a running node
    Apply(apply::Arguments),
    /// Show the state of a running node
    Show(show::Arguments),
    /// Run captures through a node, from file to file
    Replay(replay::Arguments),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let log = tracing_subscriber::fmt().with_max_level(arguments.log_level);
    log.with_target(false)
        .with_writer(io::stderr)
        .log_internal_errors(false)
        .init();
    let outcome = match arguments.command {
        Command::Run(arguments) => run::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Apply(arguments) => apply::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Show(arguments) => show::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Replay(arguments) => replay::main(&arguments),
    };
    match outcome {
        Ok(status) => status,
        Err(error) => {
            report(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// One line on standard error, whatever the log level.
fn report(problem: &str) {
    // With standard error closed, nobody is left to tell.
    let _ = writeln!(io::stderr(), "kedge: {}", text::shown(problem));
}
