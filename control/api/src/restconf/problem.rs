//! Refusals, with the status codes and the error body of RFC 8040 §7.

use std::fmt::Display;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use kedge_model::Error;
use kedge_model::proto::ErrorType;
use serde_json::json;

use super::body;
use crate::Unavailable;

pub type Answer<T = Response> = Result<T, Problem>;

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    tag: &'static str,
    /// Whether the problem is about the HTTP request, not about the data in it.
    is_protocol: bool,
    error: Error,
    allow: Option<&'static str>,
}

impl Problem {
    pub fn new(status: StatusCode, tag: &'static str, cause: impl Display) -> Self {
        let kind = match tag {
            "access-denied" => ErrorType::Denied,
            "too-big" | "resource-denied" => ErrorType::Full,
            "operation-not-supported" => ErrorType::Unsupported,
            _ => ErrorType::Malformed,
        };
        Self {
            status,
            tag,
            is_protocol: true,
            error: Error::new(kind, cause),
            allow: None,
        }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "invalid-value", cause)
    }

    pub fn not_found(cause: impl Display) -> Self {
        Self::absent(Error::missing(cause))
    }

    /// The resource that the URL names is not there.
    pub fn absent(error: Error) -> Self {
        Self {
            error,
            ..Self::new(StatusCode::NOT_FOUND, "invalid-value", "")
        }
    }

    /// `allow` lists the methods that the resource has.
    pub fn wrong_method(allow: &'static str) -> Self {
        let cause = format!("this resource takes {allow}");
        let status = StatusCode::METHOD_NOT_ALLOWED;
        Self {
            allow: Some(allow),
            ..Self::new(status, "operation-not-supported", cause)
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let (status, tag) = match error.kind {
            ErrorType::Malformed => (StatusCode::BAD_REQUEST, "malformed-message"),
            ErrorType::UnknownMember => (StatusCode::BAD_REQUEST, "unknown-element"),
            ErrorType::InvalidValue | ErrorType::Unsupported => {
                (StatusCode::BAD_REQUEST, "invalid-value")
            }
            ErrorType::Missing => (StatusCode::CONFLICT, "data-missing"),
            ErrorType::AlreadyExists => (StatusCode::CONFLICT, "resource-denied"),
            ErrorType::InUse => (StatusCode::CONFLICT, "in-use"),
            ErrorType::Full => (StatusCode::CONFLICT, "resource-denied"),
            ErrorType::Denied => (StatusCode::FORBIDDEN, "access-denied"),
            ErrorType::Aborted | ErrorType::Unspecified => {
                (StatusCode::INTERNAL_SERVER_ERROR, "operation-failed")
            }
        };
        Self {
            status,
            tag,
            is_protocol: error.kind == ErrorType::Malformed,
            error,
            allow: None,
        }
    }
}

impl From<Unavailable> for Problem {
    fn from(why: Unavailable) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "resource-denied", why)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let kind = kedge_model::yang::value_name("kedge.v1.ErrorType", self.error.kind as i32);
        let mut error = json!({
            "error-type": if self.is_protocol { "protocol" } else { "application" },
            "error-tag": self.tag,
            "error-app-tag": format!("kedge:{kind}"),
        });
        // The name of an unknown member is the client's text, and no instance identifier.
        let path = &self.error.path;
        if self.error.kind != ErrorType::UnknownMember
            && (1..=kedge_model::limits::ERROR_CHARACTERS).contains(&path.len())
        {
            error["error-path"] = path.as_str().into();
        }
        error["error-message"] = self.error.to_string().into();
        let errors = json!({"ietf-restconf:errors": {"error": [error]}});
        let mut response = (self.status, body::json(&errors)).into_response();
        if let Some(allow) = self.allow {
            let allow = HeaderValue::from_static(allow);
            response.headers_mut().insert(header::ALLOW, allow);
        }
        response
    }
}
