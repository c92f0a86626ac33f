//! The `kedge` command.

#![forbid(unsafe_code)]

mod apply;
mod check;
mod examples;
mod log;
mod manual;
mod progress;
mod remote;
mod replay;
mod request_file;
mod run;
mod show;
mod state;
mod top;
mod trace;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use kedge::{capture, config, text};

use self::log::report;

/// It asks for transparent huge pages, which the session tables need for their speed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A mobile user plane on DPDK
#[derive(Parser)]
#[command(
    name = "kedge",
    version,
    after_help = "Examples:
  kedge run --config examples/node.toml
  kedge apply examples/attach.json
  kedge show contexts"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: log::Arguments,
}

#[derive(Subcommand)]
enum Command {
    /// Run a node
    Run(run::Arguments),
    /// Send request files to a running node
    Apply(apply::Arguments),
    /// Show the state of a running node
    Show(show::Arguments),
    /// Print a running node's notifications as they come
    Watch(watch::Arguments),
    /// Check a configuration, request files or this host, without a node
    Check(check::Arguments),
    /// Follow packets through a running node, and tell why any is dropped
    Trace(trace::Arguments),
    /// Watch a running node's ports, workers, slices, subscribers and drops
    Top(top::Arguments),
    /// Run captures through a node, from file to file
    Replay(replay::Arguments),
    /// Back up or restore a node's stored state
    State(state::Arguments),
    /// Hand a cluster node's traffic over to its standby
    Drain(state::Drain),
    /// Write the example configuration, requests and clients to a folder
    Examples(examples::Arguments),
    /// Print a script that completes kedge's commands in a shell
    Completions(manual::Completions),
    /// Print or write the manual pages
    Man(manual::Man),
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    arguments.log.start();
    let outcome = match arguments.command {
        Command::Run(arguments) => run::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Apply(arguments) => apply::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Show(arguments) => show::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Watch(arguments) => watch::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Check(arguments) => check::main(&arguments),
        Command::Trace(arguments) => trace::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Top(arguments) => top::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Replay(arguments) => replay::main(&arguments),
        Command::State(arguments) => state::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Drain(arguments) => state::drain(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Examples(arguments) => examples::main(&arguments).map(|()| ExitCode::SUCCESS),
        Command::Completions(arguments) => {
            manual::completions(&arguments, Arguments::command()).map(|()| ExitCode::SUCCESS)
        }
        Command::Man(arguments) => {
            manual::man(&arguments, Arguments::command()).map(|()| ExitCode::SUCCESS)
        }
    };
    match outcome {
        Ok(status) => status,
        Err(error) => {
            report(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
