//! Prometheus metrics, health and readiness, over plain HTTP. They change nothing, and name no
//! subscriber. They have a thread of their own, so no request holds them up.

mod process;
mod snapshot;
mod text;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use pipeline_spec::Time;
use tokio::sync::Mutex;
use tokio::time::timeout;

use self::snapshot::Snapshot;
use self::text::Page;
use crate::Health;
use crate::control::{Handle, Latencies, now};
use crate::net::{Listener, http1};

/// A scrape waits for a new snapshot no longer than the first of these while a request is being
/// carried out, and than the second in any case. It then gets the last one.
const WAIT_FOR_REQUEST: Duration = Duration::from_millis(200);
const WAIT: Duration = Duration::from_secs(4);

struct Exporter {
    handle: Handle,
    health: Health,
    started: Time,
    /// The last snapshot and when it was taken. Scrapes take turns at it, so that no number of
    /// them crowds out the control planes.
    last: Mutex<Option<(Arc<Snapshot>, Instant)>>,
}

pub(crate) async fn serve(listener: Listener, handle: Handle, health: Health) {
    let exporter = Arc::new(Exporter {
        handle: handle.urgent(),
        health,
        started: now(),
        last: Mutex::default(),
    });
    let healthy = async |State(it): State<Arc<Exporter>>| verdict(it.health.broken(), "healthy");
    let ready = async |State(it): State<Arc<Exporter>>| verdict(it.health.unready(), "ready");
    let elsewhere = "kedge serves /metrics, /healthz and /readyz here\n";
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .fallback((StatusCode::NOT_FOUND, elsewhere))
        .with_state(exporter);
    http1::serve(listener, "metrics", router).await;
}

fn verdict(causes: Vec<String>, otherwise: &str) -> Response {
    match causes.is_empty() {
        true => format!("{otherwise}\n").into_response(),
        false => (StatusCode::SERVICE_UNAVAILABLE, causes.join("\n") + "\n").into_response(),
    }
}

async fn metrics(State(exporter): State<Arc<Exporter>>) -> Response {
    let (arrived, mut last) = (Instant::now(), exporter.last.lock().await);
    if let Some(snapshot) = exporter.take_snapshot(arrived).await {
        *last = Some((snapshot.into(), Instant::now()));
    }
    let (snapshot, exporter) = (last.clone(), exporter.clone());
    match tokio::task::spawn_blocking(move || exporter.page(snapshot)).await {
        Ok(page) => ([(header::CONTENT_TYPE, text::CONTENT_TYPE)], page).into_response(),
        Err(error) => verdict(vec![error.to_string()], ""),
    }
}

impl Exporter {
    async fn take_snapshot(&self, arrived: Instant) -> Option<Snapshot> {
        let mut call = std::pin::pin!(self.handle.call(|agent, _| Snapshot::take(agent)));
        loop {
            match timeout(WAIT_FOR_REQUEST, &mut call).await {
                Ok(snapshot) => return snapshot.ok(),
                Err(_) if self.handle.is_changing() || arrived.elapsed() > WAIT => return None,
                Err(_) => {}
            }
        }
    }

    fn page(&self, snapshot: Option<(Arc<Snapshot>, Instant)>) -> String {
        let mut page = Page::default();
        process::write(&mut page, self.started);
        let is_ready = u8::from(self.health.unready().is_empty());
        (page.gauge("ready", "Whether the node is ready.")).sample(&[], is_ready);
        if let Some((snapshot, taken)) = snapshot {
            let (help, age) = ("Time since the agent gave these metrics.", taken.elapsed());
            (page.gauge("snapshot_age_seconds", help)).sample(&[], age.as_secs_f64());
            snapshot.write(&mut page);
        }
        write_latencies(&mut page, self.handle.latencies());
        page.finish()
    }
}

fn write_latencies(page: &mut Page, latencies: &Latencies) {
    let help = "Time from a request's arrival at the agent until every worker uses its change.";
    page.histogram("control_latency_seconds", help);
    for (name, histogram) in latencies.by_front_end() {
        let sum = Some(histogram.sum());
        page.buckets(&[("front_end", name)], histogram.buckets(), sum);
    }
    let help = "Requests that were refused because too many were waiting.";
    page.counter("control_busy_total", help);
    for (name, histogram) in latencies.by_front_end() {
        page.sample(&[("front_end", name)], histogram.busy());
    }
}
