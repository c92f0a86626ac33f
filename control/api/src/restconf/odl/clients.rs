//! OpenDaylight's registration of clients.

use axum::http::Uri;
use kedge_fpc::FEATURES;
use kedge_model::proto::ErrorType;
use kedge_model::yang::Json;
use kedge_model::{Error, Result};
use serde_json::{Map, Value, json};

use crate::restconf::operations::local;

/// OpenDaylight's name for what command sets do.
const ASSIGNMENTS: &str = "fpc-agent-assignments";

/// Leaves in `input` what kedge's own registration takes, and returns what the client is granted.
pub fn register(input: &mut Json<'_>) -> Result<Value> {
    let mut granted = Map::new();
    let Json::Object(members) = input else {
        return Ok(granted.into());
    };
    for (name, value) in std::mem::take(members) {
        match (&*name, &value) {
            ("client-id" | "tenant-id", _) => {
                let id = match &value {
                    Json::Text(text) => text.to_string(),
                    other => other.to_string(),
                };
                granted.insert(name.to_string(), id.into());
                members.push((name, value));
            }
            ("supported-features", Json::Array(asked)) => {
                let both = asked.iter().filter_map(|feature| match feature {
                    Json::Text(urn) if local(urn) == ASSIGNMENTS => Some(json!(urn)),
                    Json::Text(urn) if FEATURES.contains(&local(urn)) => Some(json!(urn)),
                    _ => None,
                });
                granted.insert(name.into(), both.collect());
            }
            // It is not granted: a node that called out could be aimed at anything near it.
            ("endpoint-uri", Json::Text(uri)) if is_absolute(uri) => {}
            ("endpoint-uri", _) => {
                return Err(
                    Error::invalid(format_args!("{value} is not an absolute URI")).at(name),
                );
            }
            // Results come in the reply.
            ("supports-oknotify-model" | "supports-ack-model", Json::Bool(_)) => {}
            _ => {
                let cause = "unknown member, or a value of the wrong type";
                return Err(Error::new(ErrorType::UnknownMember, cause).at(name));
            }
        }
    }
    Ok(granted.into())
}

fn is_absolute(uri: &str) -> bool {
    uri.parse::<Uri>().is_ok_and(|uri| uri.scheme().is_some())
}
