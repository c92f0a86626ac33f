//! The event stream (RFC 8040 §6), as server-sent events.

use std::convert::Infallible;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use kedge_model::{Notice, proto};
use serde_json::{Map, Value, json};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::IntervalStream;

use super::problem::{Answer, Problem};
use super::{Call, READ, body};

/// The default stream of RFC 5277, which has every notification.
pub const NAME: &str = "NETCONF";
const EVENTS: &str = "text/event-stream";
/// A comment is sent this often, so that proxies keep the connection. The first, sent at once,
/// tells the client that it will miss nothing from then on.
const HEARTBEAT: Duration = Duration::from_secs(15);

pub async fn serve(call: Call) -> Answer {
    if call.name() != NAME {
        let cause = format!("the one stream is /restconf/streams/{NAME}");
        return Err(Problem::not_found(cause));
    }
    if let Some(options) = call.options(READ)? {
        return Ok(options);
    }
    call.query.only(&["client-id"])?;
    body::check_accept(&call.headers, &[EVENTS])?;
    let request = proto::WatchRequest {
        client_id: call.query.get("client-id").map(Into::into),
    };
    let notices = call.shared.handle.watch(call.caller, request).await??;
    let events = notices.map(|notice| Some(event(&notice)));
    let beats = IntervalStream::new(tokio::time::interval(HEARTBEAT));
    let texts = (events.chain(tokio_stream::once(None)))
        .merge(beats.map(|_| Some(": listening\n\n".to_owned())))
        .map_while(|text| text.map(Ok::<_, Infallible>));
    Ok(([(header::CONTENT_TYPE, EVENTS)], Body::from_stream(texts)).into_response())
}

fn event(notice: &Notice) -> String {
    let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
    let mut members = Map::from_iter([("eventTime".into(), time.to_string().into())]);
    if let Value::Object(own) = notice.to_json() {
        members.extend(own);
    }
    format!(
        "data: {}\n\n",
        json!({"ietf-restconf:notification": members})
    )
}
