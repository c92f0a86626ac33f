//! Prometheus metrics, health and readiness, over plain HTTP. They change nothing, and name no
//! subscriber.

mod health;
mod latency;
mod process;
mod snapshot;
mod text;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1::Builder;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioTimer;
use hyper_util::service::TowerToHyperService;
use kedge_model::limits;
use pipeline_spec::Time;
use tokio::sync::Mutex;
use tokio::time::timeout;

pub use self::health::{Health, Trouble};
pub(crate) use self::latency::{FrontEnd, Latencies};
use self::snapshot::Snapshot;
use self::text::Page;
use crate::server::{Connection, Listener, Protocol};
use crate::{Handle, now};

const METRICS: Protocol = Protocol {
    name: "metrics",
    alpn: b"http/1.1",
    greeting_bytes: "GET / HTTP/1.1".len(),
};

/// Less than the ten seconds after which Prometheus gives up, so that it is told why.
const PATIENCE: Duration = Duration::from_secs(8);

struct Shared {
    handle: Handle,
    health: Health,
    started: Time,
    /// Scrapes take turns, so that no number of them crowds out the control planes.
    turn: Mutex<()>,
}

pub(crate) async fn serve(listener: Listener, handle: Handle, health: Health) {
    let shared = Arc::new(Shared {
        handle,
        health,
        started: now(),
        turn: Mutex::new(()),
    });
    let healthy = async |State(own): State<Arc<Shared>>| verdict(own.health.broken(), "healthy");
    let ready = async |State(own): State<Arc<Shared>>| verdict(own.health.unready(), "ready");
    let elsewhere = "kedge serves /metrics, /healthz and /readyz here\n";
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .fallback((StatusCode::NOT_FOUND, elsewhere))
        .with_state(shared);
    let each = |connection| serve_connection(connection, router);
    listener.serve(METRICS, each).await;
}

async fn serve_connection(Connection { io, served, .. }: Connection, router: Router) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |request| {
        served.set();
        router.call(request)
    });
    let mut builder = Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(limits::IDLE)
        .max_header_size(limits::HEADER_BYTES);
    if let Err(error) = builder.serve_connection(io, service).await {
        tracing::debug!("a connection for metrics failed: {error}");
    }
}

fn verdict(causes: Vec<String>, otherwise: &str) -> Response {
    match causes.is_empty() {
        true => format!("{otherwise}\n").into_response(),
        false => unavailable(causes.join("\n")),
    }
}

fn unavailable(cause: String) -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, cause + "\n").into_response()
}

async fn metrics(State(shared): State<Arc<Shared>>) -> Response {
    match timeout(PATIENCE, scrape(&shared)).await {
        Ok(Ok(page)) => ([(header::CONTENT_TYPE, text::CONTENT_TYPE)], page).into_response(),
        Ok(Err(cause)) => unavailable(cause),
        Err(_) => unavailable("the agent does not answer".into()),
    }
}

async fn scrape(shared: &Arc<Shared>) -> Result<String, String> {
    let _turn = shared.turn.lock().await;
    let snapshot = shared.handle.call(|agent, _| Snapshot::take(agent)).await;
    let (snapshot, shared) = (snapshot.map_err(|why| why.to_string())?, shared.clone());
    let written = tokio::task::spawn_blocking(move || {
        let mut page = Page::default();
        process::write(&mut page, shared.started);
        let is_ready = u8::from(shared.health.unready().is_empty());
        (page.gauge("ready", "Whether the node is ready.")).sample(&[], is_ready);
        snapshot.write(&mut page);
        shared.handle.latencies().write(&mut page);
        page.finish()
    });
    written.await.map_err(|error| error.to_string())
}
