//! The node of `examples/node.toml`, with the subscriber of `examples/attach.json`.

use kedge::config::{Config, Purpose};
use kedge_api::Agent;
use kedge_model::Request;
use kedge_model::proto::DataTrees;
use kedge_runtime::Simulation;
use pipeline_spec::Time;

pub const CONFIGURATION: &str = include_str!("../../examples/node.toml");
pub const ATTACH: &str = include_str!("../../examples/attach.json");
pub const SLICES: &str = include_str!("../../examples/slices.json");
pub const RULES: &str = include_str!("../../examples/rules.json");

pub fn agent() -> Agent {
    let config = Config::parse(CONFIGURATION, Purpose::Replay).expect("the example is valid");
    let (_, publisher) = Simulation::new(&config.node, 1).expect("the node is valid");
    let mut agent = Agent::new(config.node, Box::new(publisher));
    assert_eq!(agent.apply(Time(0), request(ATTACH)).error(), None);
    agent
}

pub fn request(sample: &str) -> Request {
    Request::parse(sample.as_bytes()).expect("the sample is valid")
}

/// What a refused request must leave as it was.
pub fn state(agent: &Agent) -> (DataTrees, usize, u64) {
    let trees = agent.get("").expect("the trees are small");
    (trees, agent.entries(), agent.counters().sessions)
}
