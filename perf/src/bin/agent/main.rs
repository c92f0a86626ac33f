//! How fast the agent creates contexts, and what each costs in memory. It fails below its goals.

mod long_requests;
mod store;

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context as _, Result, ensure};
use kedge_api::{Agent, Listen, Server};
use kedge_fpc::Caller;
use kedge_model::proto::agent_client::AgentClient;
use kedge_model::proto::{
    ConfigureRequest, Context, OpType, Profile, QosProfile, Target, TunnelParameters,
};
use kedge_perf::{median, node};
use kedge_runtime::Simulation;
use pipeline_spec::Time;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

/// As in the `kedge` binary.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ROUNDS: u32 = 5;
const IN_FLIGHT: u32 = 64;
const CALLS: u32 = 300 * IN_FLIGHT;
const BULK: u32 = 1000;
const BULK_CALLS: u32 = 50;
/// Handovers in one call, as in the forwarding benchmark.
const HANDOVERS: u32 = 100;
const HANDOVER_CALLS: u32 = 500;

/// A subscriber with one address, GTP-U both ways and an APN-AMBR.
fn context(number: u32) -> Context {
    let profile = Profile {
        tunnel_local_address: Some("192.0.2.1".into()),
        tunnel_remote_address: Some("192.0.2.2".into()),
        mobility_tunnel_parameters: Some(TunnelParameters {
            tunnel_identifier: Some(number + 1),
            ..TunnelParameters::default()
        }),
        qos_profile_parameters: Some(QosProfile {
            qci: Some(9),
            apn_ambr: Some(100_000_000),
            ..QosProfile::default()
        }),
        ..Profile::default()
    };
    Context {
        context_id: Some(format!("ue-{number}")),
        delegated_ip_prefixes: vec![format!("{}/32", Ipv4Addr::from(0x6440_0000 + number))],
        imsi: Some(1_010_000_000_000 + u64::from(number)),
        ul: Some(profile.clone().into()),
        dl: Some(profile.into()),
        ..Context::default()
    }
}

fn create(first: u32, count: u32) -> ConfigureRequest {
    ConfigureRequest {
        client_id: Some("bench".into()),
        op_id: Some(first.into()),
        op_type: Some(OpType::Create.into()),
        contexts: (first..first + count).map(context).collect(),
        ..ConfigureRequest::default()
    }
}

/// Moves the downlink of each context to another base station.
fn handovers(first: u32, count: u32) -> ConfigureRequest {
    let moved = Profile {
        tunnel_remote_address: Some("192.0.2.3".into()),
        ..Profile::default()
    };
    let context = |number| Context {
        context_id: Some(format!("ue-{number}")),
        dl: Some(moved.clone().into()),
        ..Context::default()
    };
    ConfigureRequest {
        op_type: Some(OpType::Update.into()),
        contexts: (first..first + count).map(context).collect(),
        ..ConfigureRequest::default()
    }
}

fn delete(first: u32, count: u32) -> ConfigureRequest {
    let target = |number| Target {
        target: Some(format!("ue-{number}")),
        dpn_id: None,
    };
    ConfigureRequest {
        op_type: Some(OpType::Delete.into()),
        targets: (first..first + count).map(target).collect(),
        ..ConfigureRequest::default()
    }
}

fn configure(agent: &mut Agent, request: ConfigureRequest) -> Result<()> {
    let reply = agent.serving(&Caller::Operator).configure(Time(0), request);
    ensure!(reply.error_info.is_none(), "{}", reply.error_info());
    Ok(())
}

/// Microseconds for a single create, over contexts that are then deleted again.
fn create_cost(agent: &mut Agent, first: u32) -> Result<f64> {
    let mut costs = Vec::new();
    for round in 0..100 {
        let numbers = first + round * 500..first + (round + 1) * 500;
        let requests: Vec<_> = numbers.clone().map(|number| create(number, 1)).collect();
        let start = Instant::now();
        for request in requests {
            configure(agent, request)?;
        }
        agent.settle();
        costs.push(start.elapsed().as_secs_f64() * 1e6 / 500.0);
        configure(agent, delete(numbers.start, 500))?;
        agent.settle();
    }
    Ok(median(costs))
}

fn resident_bytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kilobytes = line.context("no VmRSS")?.trim_end_matches("kB").trim();
    Ok(kilobytes.parse::<f64>()? * 1024.0)
}

/// The cost of a create with a thousand contexts and with a million, and the bytes of each.
fn at_scale() -> Result<bool> {
    const MILLION: u32 = 1_000_000;
    let node = node()?;
    let (_simulation, publisher) = Simulation::new(&node, 1)?;
    let mut agent = Agent::new(node, Box::new(publisher));
    configure(&mut agent, create(0, BULK))?;
    let few = create_cost(&mut agent, MILLION)?;
    let before = resident_bytes()?;
    for first in (BULK..MILLION).step_by(BULK as usize) {
        configure(&mut agent, create(first, BULK))?;
        agent.settle();
    }
    let bytes = (resident_bytes()? - before) / f64::from(MILLION - BULK);
    let many = create_cost(&mut agent, MILLION)?;
    let growth = many / few;
    println!("create at 1,000 contexts  {few:>9.1} µs");
    println!("create at 1,000,000       {many:>9.1} µs   {growth:.2} times as much (goal 1.5)");
    println!("memory for a context      {bytes:>9.0} bytes (goal 2048)");
    Ok(growth <= 1.5 && bytes <= 2048.0)
}

/// Calls a second, with `lanes` of them in flight. `None` is an empty call.
async fn call_rate(
    channel: &Channel,
    lanes: u32,
    calls: Vec<Option<ConfigureRequest>>,
) -> Result<f64> {
    let count = calls.len();
    let mut queues = vec![Vec::new(); lanes as usize];
    for (lane, call) in (0..queues.len()).cycle().zip(calls) {
        queues[lane].push(call);
    }
    let (start, mut tasks) = (Instant::now(), JoinSet::new());
    for queue in queues {
        let mut agent = AgentClient::new(channel.clone());
        let mut health = HealthClient::new(channel.clone());
        tasks.spawn(async move {
            for call in queue {
                let Some(request) = call else {
                    health.check(HealthCheckRequest::default()).await?;
                    continue;
                };
                let reply = agent.configure(request).await?.into_inner();
                ensure!(reply.error_info.is_none(), "{}", reply.error_info());
            }
            Ok(())
        });
    }
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

/// Empty calls, single creates, contexts in bulk and handovers, each a second, in interleaved rounds.
async fn over_grpc(server: &Server) -> Result<[f64; 4]> {
    let endpoint = Channel::from_shared(format!("http://{}", server.grpc_address()))?;
    let channel = endpoint.connect().await?;
    let mut rates: [Vec<f64>; 4] = Default::default();
    let mut next = 0;
    let mut creates = |calls: u32, size: u32| {
        let first = next;
        next += calls * size;
        Vec::from_iter((0..calls).map(|call| Some(create(first + call * size, size))))
    };
    for round in 0..ROUNDS {
        rates[0].push(call_rate(&channel, IN_FLIGHT, vec![None; CALLS as usize]).await?);
        rates[1].push(call_rate(&channel, IN_FLIGHT, creates(CALLS, 1)).await?);
        rates[2].push(call_rate(&channel, 4, creates(BULK_CALLS, BULK)).await? * f64::from(BULK));
        let calls = (round * HANDOVER_CALLS..).take(HANDOVER_CALLS as usize);
        let calls = calls.map(|call| Some(handovers(call * HANDOVERS, HANDOVERS)));
        rates[3].push(call_rate(&channel, 4, calls.collect()).await? * f64::from(HANDOVERS));
    }
    Ok(rates.map(median))
}

/// The rates over gRPC. Says whether the goals are met.
fn rates(runtime: &Runtime) -> Result<bool> {
    let node = node()?;
    let (_simulation, publisher) = Simulation::new(&node, 1)?;
    let mut listen = Listen::default();
    listen.grpc.set_port(0);
    let server = Server::start(Agent::new(node, Box::new(publisher)), &listen)?;
    let [empty, single, bulk, moved] = runtime.block_on(over_grpc(&server))?;
    server.stop();

    let share = single / empty;
    println!("empty calls               {empty:>9.0} /s");
    println!("single creates            {single:>9.0} /s   {share:.2} of empty calls (goal 0.5)");
    println!("bulk creates              {bulk:>9.0} /s   (goal 100000)");
    println!("handovers                 {moved:>9.0} /s   (goal 50000)");
    Ok(share >= 0.5 && bulk >= 100_000.0 && moved >= 50_000.0)
}

/// Runs the parts that the arguments name, or else all of them.
fn main() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    // The first reads the memory of a process that has freed none yet.
    let parts: [(&str, &dyn Fn() -> Result<bool>); 4] = [
        ("scale", &at_scale),
        ("rates", &|| rates(&runtime)),
        ("long", &long_requests::measure),
        ("store", &|| store::measure(&runtime)),
    ];
    let (names, wanted) = (
        parts.map(|(name, _)| name),
        Vec::from_iter(std::env::args().skip(1)),
    );
    ensure!(
        wanted.iter().all(|own| names.contains(&&**own)),
        "usage: agent [{}]...",
        names.join("|")
    );
    let mut is_met = true;
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|own| own == name) {
            is_met &= part()?;
        }
    }
    ensure!(is_met, "a goal is missed");
    Ok(())
}
