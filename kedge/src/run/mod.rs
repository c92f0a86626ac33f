//! `kedge run`: a live node.

mod manager;
mod reload;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail};
use kedge_api::{Agent, Server, Trouble};
use kedge_engine::BadNode;
use kedge_model::Request;
use kedge_runtime::{Cores, Hooks, LiveNode};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use self::reload::Reloader;
use crate::config::{Config, Purpose, Tenants};
use crate::remote::print;
use crate::request_file::RequestFile;
use crate::text::shown_path;

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  kedge run --config examples/node.toml --apply examples/attach.json"
)]
pub struct Arguments {
    /// The node's configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// A request file to carry out before forwarding starts
    #[arg(long, value_name = "FILE", num_args = 1..)]
    apply: Vec<PathBuf>,
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    end_on_panic();
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).context("cannot handle signals")?;
    // A file that may not grow is then an error like a full disk.
    signal_hook::flag::register(SIGXFSZ, Arc::default()).context("cannot handle signals")?;
    let mut config = Config::load(&arguments.config, Purpose::Run)?;
    let reloader = Reloader::new(&arguments.config, &config);
    let listen = config.control.listen(&arguments.config);
    let listen = listen.with_context(|| shown_path(&arguments.config))?;
    let store = config
        .storage
        .as_ref()
        .map(|own| own.open(&arguments.config));
    let store = store.transpose()?;
    if store.is_none() {
        tracing::info!(
            "nothing is stored, so a restart loses every session. To keep them, set `dir` in [state]"
        );
    }
    let cores = Cores::plan(config.dpdk.workers())?;
    let options = config.dpdk_options(cores.workers.len());
    let health = listen.health.clone();
    let hooks = Hooks {
        wall_clock: kedge_api::now,
        report_stall: Box::new(move |cause| health.report("watchdog", cause.map(Trouble::Broken))),
    };
    let started = LiveNode::start(&mut config.node, &options, &cores, hooks);
    let (data_plane, pipeline) = started.map_err(|error| match error.is::<BadNode>() {
        true => error.context(shown_path(&arguments.config)),
        false => error,
    })?;

    let agent = Agent::new(config.node, pipeline);
    let phase = |phase: Option<&str>| {
        let cause = phase.map(|phase| Trouble::Unready(format!("the node is {phase}")));
        listen.health.report("phase", cause);
    };
    phase(Some("starting"));
    let outcome = Server::open(agent, &listen, store)
        .map_err(Into::into)
        .and_then(|mut server| {
            let prepared = prepare(&server, config.tenants, arguments, &mut signals);
            if let Ok(Some(mut is_stale)) = prepared {
                data_plane.start_forwarding();
                server.serve();
                phase(None);
                announce(&server);
                while std::mem::take(&mut is_stale) || signals.forever().next() == Some(SIGHUP) {
                    reloader.run(&server, &listen);
                }
                manager::stopping();
                phase(Some("stopping"));
            }
            server.stop();
            prepared.map(drop)
        });
    data_plane.stop(outcome)
}

/// Writes the configuration's tenants and the `--apply` files. Says whether a reload has been asked
/// for meanwhile, or gives `None` if the node is to stop.
fn prepare(
    server: &Server,
    tenants: Tenants,
    arguments: &Arguments,
    signals: &mut Signals,
) -> anyhow::Result<Option<bool>> {
    let handle = server.handle();
    let bound = handle.change_blocking(|agent, _| tenants.apply(agent))?;
    bound.with_context(|| shown_path(&arguments.config))?;
    let mut is_stale = false;
    for path in &arguments.apply {
        let file = RequestFile::read(path)?;
        let (bytes, name) = (file.bytes().to_vec(), file.name.clone());
        let reply = match Request::parse(&bytes) {
            Ok(request) => handle
                .change_blocking(move |agent, now| agent.apply_at_start(now, &bytes, request))?,
            Err(reply) => Some(reply),
        };
        match reply.map(|reply| file.refusal(&reply)) {
            Some(Some(refusal)) => bail!(refusal),
            Some(None) => {}
            None => tracing::info!("{name} is left out, since the store has its effect"),
        }
        for signal in signals.pending() {
            if signal != SIGHUP {
                return Ok(None);
            }
            is_stale = true;
        }
    }
    Ok(Some(is_stale))
}

fn announce(server: &Server) {
    for address in server.pfcp_addresses() {
        tracing::info!("PFCP listens at {address}");
    }
    let mut ready = format!("kedge is ready: gRPC at {}", server.grpc_address());
    if let Some(address) = server.restconf_address() {
        ready += &format!(", RESTCONF at {address}");
    }
    if let Some(address) = server.metrics_address() {
        ready += &format!(", metrics at {address}");
    }
    manager::ready(&ready);
    let printed = print(&(ready + "\n"));
    if let Err(error) = printed {
        tracing::warn!("cannot write to standard output: {error}");
    }
}

/// A node that has lost a thread would look alive and drop packets. One that ends gets restarted.
fn end_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let (thread, stack) = (std::thread::current(), Backtrace::capture());
        let mut cause = format!("thread {} {panic}", thread.name().unwrap_or("?"));
        if stack.status() == BacktraceStatus::Captured {
            cause += &format!("\n{stack}");
        }
        crate::log::report(&cause);
        std::process::abort();
    }));
}
