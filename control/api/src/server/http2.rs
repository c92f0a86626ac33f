//! The connections of the gRPC front end.

use std::convert::Infallible;

use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, ORIGIN};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kedge_model::limits;
use tonic::Status;
use tonic::codegen::Service;
use tonic::service::Routes;

use super::{Connection, Listener, Protocol, Timed};

/// Calls in flight on one connection. More wait at the client.
const STREAMS: u32 = 1024;

const GRPC: Protocol = Protocol {
    name: "gRPC",
    alpn: b"h2",
    // The connection preface (RFC 9113 §3.4).
    greeting_bytes: 24,
};

pub(super) async fn serve(listener: Listener, routes: Routes) {
    let routes = routes.prepare();
    let each = |connection| serve_connection(connection, routes);
    listener.serve(GRPC, each).await;
}

async fn serve_connection(connection: Connection, routes: Routes) {
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(connection.caller.clone());
        // A browser that holds a client certificate would lend it to any web page.
        let kind = request.headers().get(CONTENT_TYPE);
        let is_grpc = kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
            && !request.headers().contains_key(ORIGIN);
        let call = is_grpc.then(|| routes.clone().call(request.map(Timed::from)));
        let served = connection.served.clone();
        async move {
            let Some(call) = call else {
                let mut refusal = Status::invalid_argument("this port serves gRPC").into_http();
                *refusal.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
                return Ok::<_, Infallible>(refusal);
            };
            let response = call.await;
            served.set();
            response
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .auto_date_header(false)
        .max_concurrent_streams(STREAMS)
        .max_header_list_size(limits::HEADER_BYTES as u32);
    if let Err(error) = builder.serve_connection(connection.io, service).await {
        tracing::debug!("a gRPC connection failed: {error}");
    }
}
