//! The connections of the gRPC front end.

use std::convert::Infallible;
use std::task::{Context, Poll, Waker};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, ORIGIN};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use kedge_model::limits;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::service::Routes;

use crate::control::Unavailable;
use crate::net::{Connection, Listener, Protocol, RequestBody};

/// Calls in flight on one connection. More wait at the client.
const STREAMS: u32 = 1024;
/// A larger message is decoded on another thread, so that it holds up no other connection.
const INLINE_BYTES: usize = 256 << 10;

const GRPC: Protocol = Protocol {
    name: "gRPC",
    alpn: b"h2",
    // The connection preface (RFC 9113 §3.4).
    greeting_bytes: 24,
    // A gRPC channel stays open for as long as its client lives, and reconnects by itself.
    evicts_idle: true,
};

pub async fn serve(listener: Listener, routes: Routes) {
    let routes = routes.prepare();
    let each = |connection| serve_connection(connection, routes);
    listener.serve(GRPC, each).await;
}

async fn serve_connection(connection: Connection, routes: Routes) {
    let service = service_fn(|mut request: Request<Incoming>| {
        request
            .extensions_mut()
            .insert(connection.peer.caller.clone());
        let request = request.map(|body| RequestBody::new(body, &connection.budget));
        let (routes, call) = (routes.clone(), connection.activity.begin_call());
        async move {
            let response = respond(routes, request).await;
            let response = response.unwrap_or_else(Status::into_http);
            if response.status().is_success() {
                call.note_reply();
            }
            // The body owns the call, so a stream counts as open until it ends.
            let keep_open = move |error| (error, &call).0;
            Ok::<_, Infallible>(response.map(|body| body.map_err(keep_open)))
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

async fn respond(
    mut routes: Routes,
    request: Request<RequestBody>,
) -> Result<Response<Body>, Status> {
    // A browser that holds a client certificate would lend it to any web page.
    let kind = request.headers().get(CONTENT_TYPE);
    if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
        || request.headers().contains_key(ORIGIN)
    {
        let mut refusal = Status::invalid_argument("this port serves gRPC").into_http();
        *refusal.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
        return Ok(refusal);
    }
    // Reflection takes a stream of messages. Each of kedge's own calls takes one.
    if !request.uri().path().starts_with("/kedge.") {
        return Ok(routes
            .call(request)
            .await
            .unwrap_or_else(|never| match never {}));
    }
    let (head, body) = request.into_parts();
    let message = receive(body).await?;
    let is_large = message.len() > INLINE_BYTES;
    let mut call = Box::pin(routes.call(Request::from_parts(head, Full::new(message))));
    let mut outcome = Poll::Pending;
    if is_large {
        // The whole message is there, so the first poll decodes it and queues the request.
        let decode = || {
            (
                call.as_mut().poll(&mut Context::from_waker(Waker::noop())),
                call,
            )
        };
        let decoded = tokio::task::spawn_blocking(decode).await;
        (outcome, call) = decoded.map_err(|_| Unavailable::Stopped)?;
    }
    let Ok(response) = match outcome {
        Poll::Ready(response) => response,
        Poll::Pending => call.await,
    };
    Ok(response)
}

/// Reads a call's message with its prefix. tonic would reserve the length that the prefix claims,
/// where this takes memory only for the bytes that have come. It stops early at a message that is
/// too large, which tonic then refuses by its prefix.
async fn receive(mut body: RequestBody) -> Result<Bytes, Status> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        if let [_, a, b, c, d, ..] = bytes[..]
            && u32::from_be_bytes([a, b, c, d]) as usize > limits::MESSAGE_BYTES
        {
            break;
        }
    }
    Ok(bytes.into())
}
