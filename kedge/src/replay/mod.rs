//! `kedge replay`: captures through the agent and the engine, from file to file.

mod arguments;
mod counters;
mod explain;
mod output;
mod player;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::process::ExitCode;

use anyhow::{Context, bail};
use kedge_api::Agent;
use kedge_runtime::Simulation;
use pipeline_spec::{Node, PortId, Time};
use serde_json::json;

pub use self::arguments::Arguments;
use self::arguments::Input;
use self::output::Output;
use self::player::Player;
use crate::capture::Capture;
use crate::config::{Config, Purpose};
use crate::progress::Progress;
use crate::request_file::RequestFile;
use crate::text::shown_path;

/// A refused request is reported as it happens, and decides only the exit status.
pub fn main(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let Config { node, tenants, .. } = Config::load(&arguments.config, Purpose::Replay)?;
    let (simulation, publisher) = Simulation::new(&node, arguments.workers.into())
        .with_context(|| shown_path(&arguments.config))?;
    let mut requests = Vec::new();
    for file in &arguments.apply {
        requests.push((Time(0) + file.delay, RequestFile::read(&file.path)?));
    }
    let progress = Progress::of_bytes();
    let captures = (arguments.inputs.iter()).map(|input| open(input, &node, &progress));
    let mut captures = captures.collect::<anyhow::Result<Vec<_>>>()?;
    // Each capture's next packet. Of two at one time, that of the earlier `--in` goes first.
    let mut next = BinaryHeap::new();
    for (index, (_, capture)) in captures.iter_mut().enumerate() {
        next.extend(capture.advance()?.map(|stamp| Reverse((stamp, index))));
    }

    let mut paths = vec![&*arguments.config];
    paths.extend(arguments.apply.iter().map(|file| &*file.path));
    paths.extend(arguments.inputs.iter().map(|input| &*input.path));
    let output = Output::create(&arguments.out, &node, &paths)?;
    let origin = next.peek().map_or(0, |Reverse((stamp, _))| *stamp);
    let mut agent = Agent::new(node, Box::new(publisher));
    (tenants.apply(&mut agent)).with_context(|| shown_path(&arguments.config))?;
    let mut player = Player::new(simulation, agent, output, requests, origin);
    if let Some(format) = arguments.explain {
        player.explain(format);
    }

    while let Some(Reverse((stamp, index))) = next.pop() {
        let (port, capture) = &mut captures[index];
        player.receive(stamp, *port, capture.frame())?;
        next.extend(capture.advance()?.map(|stamp| Reverse((stamp, index))));
    }
    player.finish()?;
    drop(progress);

    let inputs = arguments
        .inputs
        .iter()
        .zip(&captures)
        .map(|(input, (_, capture))| {
            let mut summary = json!(capture.summary());
            summary["port"] = json!(input.port);
            summary["file"] = json!(input.path.to_string_lossy());
            summary
        });
    player
        .output
        .finish(&counters::report(&player.agent, inputs.collect()))?;
    let statistics = player.agent.pipeline().statistics();
    let (received, sent) = statistics
        .ports
        .iter()
        .fold((0, 0), |(received, sent), port| {
            (received + port.received.packets, sent + port.sent.packets)
        });
    let drops = statistics.drops.iter().filter(|(_, count)| *count > 0);
    let drops: String = drops
        .map(|(reason, count)| format!(", {count} dropped as {}", reason.name()))
        .collect();
    tracing::info!("{received} packets received, {sent} sent{drops}");
    Ok(if player.any_refused {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}

fn open(input: &Input, node: &Node, progress: &Progress) -> anyhow::Result<(PortId, Capture)> {
    let Some(index) = node.ports.iter().position(|port| port.name == input.port) else {
        let names: Vec<_> = node.ports.iter().map(|port| &*port.name).collect();
        bail!(
            "--in names the port {:?}, and the configuration has only {}",
            input.port,
            names.join(", ")
        );
    };
    let name = shown_path(&input.path);
    let file = File::open(&input.path).with_context(|| format!("cannot read {name}"))?;
    let length = file.metadata().map_or(0, |own| own.len());
    let capture = Capture::new(name, progress.track(file, length), node.ports[index].mac)?;
    Ok((PortId(index as u8), capture))
}
