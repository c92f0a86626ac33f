//! `handovers ADDRESS CONTEXTS RATE SECONDS` moves the contexts of the forwarding benchmark back
//! and forth between two base stations, and prints how many it moved a second.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use kedge_model::proto::agent_client::AgentClient;
use kedge_model::proto::{ConfigureRequest, Context, OpType, Profile};
use tokio::task::JoinSet;

const PER_REQUEST: u64 = 100;
const IN_FLIGHT: usize = 4;

/// Handover `number` moves its context to the station that the turn before moved it from.
fn handover(number: u64, contexts: u64) -> Context {
    let profile = Profile {
        tunnel_remote_address: Some(format!("192.0.2.{}", 3 - number / contexts % 2)),
        ..Profile::default()
    };
    Context {
        context_id: Some((number % contexts).to_string()),
        dl: Some(profile.into()),
        ..Context::default()
    }
}

async fn run(address: &str, contexts: u64, rate: f64, duration: Duration) -> Result<f64> {
    let agent = AgentClient::connect(format!("http://{address}")).await?;
    let (start, mut calls, mut count) = (Instant::now(), JoinSet::new(), 0);
    while start.elapsed() < duration {
        if calls.len() == IN_FLIGHT {
            calls.join_next().await.transpose()?.transpose()?;
        }
        tokio::time::sleep_until((start + Duration::from_secs_f64(count as f64 / rate)).into())
            .await;
        let numbers = count..count + PER_REQUEST;
        let request = ConfigureRequest {
            op_type: Some(OpType::Update.into()),
            contexts: numbers.map(|number| handover(number, contexts)).collect(),
            ..ConfigureRequest::default()
        };
        let mut agent = agent.clone();
        calls.spawn(async move {
            let reply = agent.configure(request).await?.into_inner();
            ensure!(reply.error_info.is_none(), "{}", reply.error_info());
            Ok(())
        });
        count += PER_REQUEST;
    }
    calls.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

fn main() -> Result<()> {
    let [address, contexts, rate, seconds] = &std::env::args().skip(1).collect::<Vec<_>>()[..]
    else {
        bail!("usage: handovers ADDRESS CONTEXTS RATE SECONDS");
    };
    let (contexts, rate) = (contexts.parse()?, rate.parse()?);
    ensure!(
        contexts >= PER_REQUEST && rate >= 1.0,
        "that is too few contexts, or no rate"
    );
    let duration = Duration::try_from_secs_f64(seconds.parse()?)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    println!(
        "{:.0}",
        runtime.block_on(run(address, contexts, rate, duration))?
    );
    Ok(())
}
