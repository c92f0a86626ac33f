//! HTTP/1.1, for RESTCONF and for metrics.

use axum::Router;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioTimer;
use hyper_util::service::TowerToHyperService;
use kedge_model::limits;

use super::listener::linger;
use super::{Connection, Listener, Protocol, RequestBody};

/// Each request has its [`Peer`](super::Peer) as an extension.
pub async fn serve(listener: Listener, name: &'static str, router: Router) {
    let protocol = Protocol {
        name,
        alpn: b"http/1.1",
        greeting_bytes: "GET / HTTP/1.1".len(),
        evicts_idle: false,
    };
    let each = move |connection| serve_connection(connection, name, router);
    listener.serve(protocol, each).await;
}

async fn serve_connection(connection: Connection, name: &str, router: Router) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(connection.peer.clone());
        let response = router.call(request.map(|body| RequestBody::new(body, &connection.budget)));
        let call = connection.activity.begin_call();
        Box::pin(async move { response.await.inspect(|_| call.note_reply()) })
    });
    let mut builder = Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(limits::IDLE)
        .max_header_size(limits::HEADER_BYTES);
    let served = builder.serve_connection(connection.io, service);
    match served.without_shutdown().await {
        Ok(parts) => linger(parts.io.into_inner()).await,
        Err(error) => tracing::debug!("a connection for {name} failed: {error}"),
    }
}
