//! Checks a configuration and request files by doing with them what a node would.

use std::path::{Path, PathBuf};

use kedge_api::Agent;
use kedge_model::Request;
use kedge_runtime::Simulation;
use pipeline_spec::Time;

use super::report::Report;
use crate::config::{Config, Purpose};
use crate::request_file::RequestFile;
use crate::text::shown_path;

/// The agent and the engine, without devices, sockets or a store.
pub struct Simulated {
    agent: Agent,
    simulation: Simulation,
    now: Time,
}

pub fn load(path: &Path) -> anyhow::Result<Config> {
    Config::load(path, Purpose::Run).or_else(|error| match Config::load(path, Purpose::Replay) {
        Ok(config) if is_for_replay(&config) => Ok(config),
        // A pipe is empty the second time.
        Err(other) if path.is_file() => Err(other),
        _ => Err(error),
    })
}

fn is_for_replay(config: &Config) -> bool {
    config.ports.iter().all(|port| port.device().is_none())
}

pub fn configuration(
    path: &Path,
    loaded: anyhow::Result<Config>,
    report: &mut Report,
) -> Option<Simulated> {
    let name = shown_path(path);
    let is_for_replay = loaded.as_ref().is_ok_and(is_for_replay);
    let node = match loaded.and_then(|config| Simulated::new(path, config)) {
        Ok(node) => node,
        Err(error) => {
            let cause = format!("{error:#}");
            let bare = cause.strip_prefix(&format!("{name}: "));
            report.error(&name, bare.unwrap_or(&cause));
            return None;
        }
    };
    if is_for_replay {
        report
            .warning(
                &name,
                "no port has a device, so only `kedge replay` takes it",
            )
            .fix("Give each [[port]] a `device`.");
    } else {
        let ports = Vec::from_iter(node.agent.node().ports.iter().map(|port| &*port.name));
        report.ok(&name, format!("a node with the ports {}", ports.join(", ")));
    }
    Some(node)
}

/// Without a node, only the form and the values of each file can be checked.
pub fn requests(paths: &[PathBuf], mut node: Option<Simulated>, report: &mut Report) {
    for path in paths {
        let file = match RequestFile::read(path) {
            Ok(file) => file,
            Err(error) => {
                report.error(&shown_path(path), format!("{error:#}"));
                continue;
            }
        };
        let (refusal, verdict) = match (Request::parse(file.bytes()), &mut node) {
            (Err(reply), _) => (reply.error(), ""),
            (Ok(request), Some(node)) => (node.apply(request), "accepted by a simulated node"),
            (Ok(_), None) => (None, "well formed; a valid --config would check the rest"),
        };
        match refusal.map(|cause| (file.line_of(&cause), cause)) {
            None => report.ok(&file.name, verdict),
            Some((None, cause)) => _ = report.error(&file.name, cause),
            Some((Some(line), cause)) => {
                report.error(&file.name, format!("line {line}: {cause}"));
            }
        }
    }
    for cause in node.iter_mut().flat_map(Simulated::run_delayed) {
        report.error("a delayed operation", cause);
    }
}

impl Simulated {
    fn new(path: &Path, config: Config) -> anyhow::Result<Self> {
        config.control.listen(path)?;
        let (simulation, publisher) = Simulation::new(&config.node, 1)?;
        let mut agent = Agent::new(config.node, Box::new(publisher));
        config.tenants.apply(&mut agent)?;
        Ok(Self {
            agent,
            simulation,
            now: kedge_api::now(),
        })
    }

    /// Gives the cause of a refusal.
    fn apply(&mut self, request: Request) -> Option<String> {
        let reply = self.agent.apply(self.now, request);
        self.simulation.advance(Time(0));
        reply.error()
    }

    fn run_delayed(&mut self) -> Vec<String> {
        let mut refusals = Vec::new();
        while let Some(due) = self.agent.planned() {
            self.now = self.now.max(due);
            self.agent.advance(self.now);
            self.simulation.advance(Time(0));
            let notices = self.agent.take_notifications();
            refusals.extend(notices.iter().filter_map(|notice| notice.error()));
        }
        refusals
    }
}
