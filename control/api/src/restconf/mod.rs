//! RESTCONF (RFC 8040) in JSON.

mod body;
mod browsers;
mod data;
mod discovery;
mod edit;
mod fields;
mod odl;
mod operations;
mod problem;
mod query;
mod resource;
mod streams;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, any};
use kedge_fpc::Caller;
use percent_encoding::percent_decode_str;

use self::body::Received;
use self::problem::{Answer, Problem};
use self::query::Query;
use crate::control::Handle;
use crate::net::{Listener, Peer, http1};

const READ: &str = "GET, HEAD, OPTIONS";

struct Shared {
    handle: Handle,
    host_names: Vec<String>,
}

/// A request, with all that its handler needs.
struct Call {
    shared: Arc<Shared>,
    caller: Caller,
    method: Method,
    /// The scheme, host and port that the client called.
    origin: String,
    /// The URL's path below the route, still percent-encoded.
    path: String,
    query: Query,
    headers: HeaderMap,
    body: axum::body::Body,
}

impl Call {
    fn new(shared: Arc<Shared>, request: Request, route: &str) -> Answer<Self> {
        let peer = request.extensions().get::<Peer>();
        let Peer { caller, is_tls } = peer.expect("the connection names its peer").clone();
        let authority = browsers::check(&request, (!is_tls).then_some(&shared.host_names))?;
        let (head, body) = request.into_parts();
        Ok(Self {
            shared,
            caller,
            method: head.method,
            origin: format!("http{}://{authority}", if is_tls { "s" } else { "" }),
            path: head.uri.path()[route.len()..].trim_matches('/').into(),
            query: Query::parse(head.uri.query().unwrap_or_default())?,
            headers: head.headers,
            body,
        })
    }

    /// Decodes the whole path as one name, such as that of an operation.
    fn name(&self) -> String {
        percent_decode_str(&self.path).decode_utf8_lossy().into()
    }

    /// Refuses a method that is not in `allow`. Returns the reply if it is OPTIONS.
    fn options(&self, allow: &'static str) -> Answer<Option<Response>> {
        if !allow.split(", ").any(|method| method == self.method) {
            return Err(Problem::wrong_method(allow));
        }
        Ok((self.method == Method::OPTIONS).then(|| {
            let patch = allow
                .contains("PATCH")
                .then_some([("accept-patch", body::JSON)]);
            (StatusCode::OK, [(header::ALLOW, allow)], patch, ()).into_response()
        }))
    }

    async fn receive(&mut self) -> Answer<Received> {
        let body = std::mem::take(&mut self.body);
        Received::read(&self.headers, body).await
    }
}

fn router(shared: Shared) -> Router {
    fn handler<F>(route: &'static str, serve: fn(Call) -> F) -> MethodRouter<Arc<Shared>>
    where
        F: Future<Output = Answer> + Send + 'static,
    {
        any(move |State(shared), request| async move {
            let answer = async { serve(Call::new(shared, request, route)?).await };
            let mut response = answer.await.into_response();
            let headers = response.headers_mut();
            // §5.5: the data changes at any time.
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            let nosniff = HeaderValue::from_static("nosniff");
            headers.insert(header::X_CONTENT_TYPE_OPTIONS, nosniff);
            response
        })
    }
    let trees = [
        ("/restconf/data", handler("/restconf/data", data::serve)),
        (
            "/restconf/operations",
            handler("/restconf/operations", operations::serve),
        ),
        (
            "/restconf/streams",
            handler("/restconf/streams", streams::serve),
        ),
        ("/restconf/config", handler("/restconf/config", odl::config)),
        (
            "/restconf/operational",
            handler("/restconf/operational", odl::operational),
        ),
    ];
    let router = trees
        .into_iter()
        .fold(Router::new(), |router, (route, serve)| {
            let routes = ["", "/", "/{*path}"].map(|end| format!("{route}{end}"));
            (routes.iter()).fold(router, |router, route| router.route(route, serve.clone()))
        });
    router
        .fallback(handler("", discovery::serve))
        .with_state(shared.into())
}

pub(crate) async fn serve(listener: Listener, handle: Handle, host_names: Vec<String>) {
    http1::serve(listener, "RESTCONF", router(Shared { handle, host_names })).await;
}
