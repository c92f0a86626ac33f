//! The bodies of requests and replies.

use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use kedge_model::{Error, limits, text};
use serde_json::Value;
use tonic::{Code, Status};

use super::problem::{Answer, Problem};

pub const JSON: &str = "application/yang-data+json";
const PLAIN_JSON: &str = "application/json";

/// Work on more data than this goes to another thread.
const SMALL_BYTES: usize = 64 << 10;

/// A request's body. Keep it until the request is answered, since it holds its share of the budget
/// for bodies in progress.
pub struct Received {
    bytes: Vec<u8>,
    _body: Body,
}

impl Received {
    pub async fn read(headers: &HeaderMap, mut body: Body) -> Answer<Self> {
        check_type(headers, body.is_end_stream())?;
        let mut bytes = Vec::new();
        loop {
            let expected = body.size_hint().lower();
            if expected.saturating_add(bytes.len() as u64) > limits::MESSAGE_BYTES as u64 {
                let cause = format!("the limit of a body is {} bytes", limits::MESSAGE_BYTES);
                let status = StatusCode::PAYLOAD_TOO_LARGE;
                return Err(Problem::new(status, "too-big", cause));
            }
            // Growing by steps would copy a large body several times.
            if bytes.len() > SMALL_BYTES {
                bytes.reserve(expected as usize);
            }
            let Some(frame) = body.frame().await else {
                return Ok(Self { bytes, _body: body });
            };
            bytes.extend_from_slice(&frame.map_err(broken)?.into_data().unwrap_or_default());
        }
    }

    /// Hands over the text, once.
    pub async fn parse<T: Send + 'static>(
        &mut self,
        parse: impl FnOnce(&str) -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        let bytes = std::mem::take(&mut self.bytes);
        aside(bytes.len(), move || {
            let text = text::decode(&bytes).map_err(Error::malformed)?;
            drop(bytes);
            parse(&text)
        })
        .await
    }
}

/// Runs work on `bytes` of data, on another thread if it would hold up other connections.
pub async fn aside<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> Answer<T> + Send + 'static,
) -> Answer<T> {
    if bytes <= SMALL_BYTES {
        return work();
    }
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|_| crate::Unavailable::Stopped)?
}

fn broken(error: axum::Error) -> Problem {
    let failure = Status::from_error(error.into_inner());
    let (status, tag) = match failure.code() {
        Code::DeadlineExceeded => (StatusCode::REQUEST_TIMEOUT, "malformed-message"),
        Code::ResourceExhausted => (StatusCode::SERVICE_UNAVAILABLE, "resource-denied"),
        _ => return Error::malformed(failure.message()).into(),
    };
    Problem::new(status, tag, failure.message())
}

/// A media type without its parameters, in lower case.
fn essence(media: &str) -> String {
    let bare = media.split(';').next().unwrap_or_default();
    bare.trim().to_ascii_lowercase()
}

/// A web page can post a form or plain text to any address without asking, but not JSON.
fn check_type(headers: &HeaderMap, is_empty: bool) -> Answer<()> {
    let text = |name| {
        Some(essence(&String::from_utf8_lossy(
            headers.get(name)?.as_bytes(),
        )))
    };
    let cause = match (text(header::CONTENT_TYPE), text(header::CONTENT_ENCODING)) {
        (_, Some(coding)) if coding != "identity" => {
            format!("kedge reads no Content-Encoding, and this is {coding}")
        }
        (Some(kind), _) if kind == JSON || kind == PLAIN_JSON => return Ok(()),
        (None, _) if is_empty => return Ok(()),
        (kind, _) => format!(
            "the Content-Type must be {JSON} or {PLAIN_JSON}, and is {}",
            kind.as_deref().unwrap_or("missing")
        ),
    };
    let status = StatusCode::UNSUPPORTED_MEDIA_TYPE;
    Err(Problem::new(status, "invalid-value", cause))
}

/// Refuses a request that accepts none of the `offered` media types.
pub fn check_accept(headers: &HeaderMap, offered: &[&str]) -> Answer<()> {
    let values = headers.get_all(header::ACCEPT).into_iter();
    let ranges = values.flat_map(|value| value.to_str().unwrap_or_default().split(','));
    let mut ranges = ranges.filter(|range| !range.trim().is_empty()).peekable();
    let fits = |range: &str| {
        let weight = range
            .split(';')
            .find_map(|part| part.trim().strip_prefix("q="));
        let range = essence(range);
        let start = range.strip_suffix('*');
        let covers = |kind: &&str| start.map_or(**kind == range, |start| kind.starts_with(start));
        weight.is_none_or(|weight| weight.parse() != Ok(0.0))
            && (range == "*/*" || offered.iter().any(covers))
    };
    if ranges.peek().is_none() || ranges.any(fits) {
        return Ok(());
    }
    let cause = format!("the reply is {}, which Accept leaves out", offered[0]);
    let status = StatusCode::NOT_ACCEPTABLE;
    Err(Problem::new(status, "invalid-value", cause))
}

pub fn check_accepts_json(headers: &HeaderMap) -> Answer<()> {
    check_accept(headers, &[JSON, PLAIN_JSON])
}

pub fn json(value: &Value) -> Response {
    ([(header::CONTENT_TYPE, JSON)], format!("{value:#}\n")).into_response()
}
