//! How long a request of 500,000 contexts keeps the control thread from PFCP.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kedge_api::Agent;
use kedge_fpc::{Caller, Prepared};
use kedge_model::Request;
use kedge_model::proto::ConfigureRequest;
use kedge_perf::node;
use kedge_runtime::Simulation;
use pipeline_spec::Time;

use crate::{create, delete, handovers};

const CONTEXTS: u32 = 500_000;
const GOAL: Duration = Duration::from_millis(250);

/// The time that the request takes on the control thread, and its longest stretch without a pause.
fn run(agent: &mut Agent, request: ConfigureRequest) -> Result<(Duration, Duration)> {
    let prepared = Prepared::from(Request::Configure(Box::new(request)));
    let start = Instant::now();
    let clock = Arc::new(Mutex::new((start, Duration::ZERO)));
    let lap = move || {
        let (last, longest) = &mut *clock.lock().expect("no holder panics");
        (*longest, *last) = (last.elapsed().max(*longest), Instant::now());
        *longest
    };
    let at_pause = lap.clone();
    agent.set_pause_hook(Some(Box::new(move |_, _| _ = at_pause())));
    let reply = agent.serving(&Caller::Operator).apply(Time(0), prepared);
    agent.settle();
    ensure!(reply.error().is_none(), "{:?}", reply.error());
    Ok((start.elapsed(), lap()))
}

/// Says whether the goal is met.
pub fn measure() -> Result<bool> {
    let node = node()?;
    let (_simulation, publisher) = Simulation::new(&node, 1)?;
    let mut agent = Agent::new(node, Box::new(publisher));
    let requests = [
        ("create", create as fn(_, _) -> _),
        ("update", handovers),
        ("delete", delete),
    ];
    let mut is_met = true;
    for (name, request) in requests {
        let (whole, longest) = run(&mut agent, request(0, CONTEXTS))?;
        let (whole, shown) = (whole.as_secs_f64(), longest.as_millis());
        println!(
            "{name} of 500,000         {whole:>9.1} s    {shown} ms without a pause (goal 250)"
        );
        is_met &= longest <= GOAL;
    }
    Ok(is_met)
}
