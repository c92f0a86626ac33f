//! The dialect of OpenDaylight's FPC agent. A request is translated, and then is like any other.

mod clients;
mod groups;
mod names;
mod quotes;

use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;
use kedge_model::proto::ErrorType;
use kedge_model::yang::Json;
use kedge_model::{Error, FPC, Result};
use serde_json::{Value, json};

pub use self::groups::apply;
pub use self::quotes::strict;
use super::data::Dialect;
use super::operations::local;
use super::problem::{Answer, Problem};
use super::query::Content;
use super::resource::Resource;
use super::{Call, READ, body, data, operations};

const REGISTER: &str = "kedge:register-client";
const DEREGISTER: &str = "kedge:deregister-client";

/// An operation's name in OpenDaylight, and its name in kedge.
type Operation = (&'static str, &'static str);

const OPERATIONS: [Operation; 7] = [
    ("ietf-dmm-fpcagent:configure", "ietf-dmm-fpc:configure"),
    (
        "ietf-dmm-fpcagent:configure-bundles",
        "ietf-dmm-fpc:configure-bundles",
    ),
    (
        "ietf-dmm-fpcagent:event_register",
        "ietf-dmm-fpc:event_register",
    ),
    (
        "ietf-dmm-fpcagent:event_deregister",
        "ietf-dmm-fpc:event_deregister",
    ),
    ("ietf-dmm-fpcagent:probe", "ietf-dmm-fpc:probe"),
    ("fpc:register_client", REGISTER),
    ("fpc:deregister_client", DEREGISTER),
];

pub fn operation(name: &str) -> Option<Operation> {
    OPERATIONS.into_iter().find(|(theirs, _)| *theirs == name)
}

pub async fn invoke(mut call: Call, (theirs, ours): Operation) -> Answer {
    let mut received = call.receive().await?;
    let read = received.parse(move |text| {
        let text = strict(text);
        let mut input = operations::input(theirs, &text)?;
        names::read("input", &mut input)?;
        let granted = (ours == REGISTER).then(|| clients::register(&mut input));
        let granted = granted.transpose()?;
        Ok((
            operations::request(ours, input)?,
            granted,
            sent_targets(&text),
        ))
    });
    let ((request, granted, targets), caller) = (read.await?, call.caller);
    let reply = (call.shared.handle).request(caller, request, apply);
    let reply = reply.await?;
    // These have no result in their output.
    let is_of_client = [REGISTER, DEREGISTER].contains(&ours);
    match operations::refusal(&reply) {
        Some(error) if is_of_client => return Err(error.into()),
        Some(error) if error.kind == ErrorType::Denied && !operations::is_bundle(&reply) => {
            return Err(error.into());
        }
        _ if ours == DEREGISTER => return Ok(StatusCode::OK.into_response()),
        _ => {}
    }
    body::aside(operations::size(&reply), move || {
        let mut output =
            granted.unwrap_or_else(|| names::write("output", operations::output(&reply)));
        if let (Some(echoed), Some(sent)) = (output.get_mut("targets"), targets) {
            *echoed = sent;
        }
        Ok(body::json(&json!({ "output": output })))
    })
    .await
}

/// A client looks in the reply for its targets as it wrote them.
fn sent_targets(text: &str) -> Option<Value> {
    let body = text.contains("targets").then(|| serde_json::from_str(text));
    let Value::Object(members) = body?.ok()? else {
        return None;
    };
    Some(members.into_values().next()?.get_mut("targets")?.take())
}

fn resource(call: &Call) -> Answer<Resource> {
    let path = call.path.replace("%3A", ":").replace("%3a", ":");
    if path.is_empty() {
        return Err(Problem::not_found(
            "name a tree, such as ietf-dmm-fpcagent:tenants",
        ));
    }
    Resource::parse(&names::new_path(&path))
}

/// Serves `/restconf/config`.
pub async fn config(call: Call) -> Answer {
    let resource = resource(&call)?;
    // OpenDaylight keeps the agent's own description there.
    let content = if resource.is_state() {
        Content::All
    } else {
        Content::Config
    };
    data::serve_resource(call, resource, Dialect::OpenDaylight, content).await
}

/// Serves `/restconf/operational`.
pub async fn operational(call: Call) -> Answer {
    let resource = resource(&call)?;
    match call.options(READ)? {
        Some(options) => Ok(options),
        None => data::serve_resource(call, resource, Dialect::OpenDaylight, Content::All).await,
    }
}

fn is_fpc(resource: &Resource) -> bool {
    resource.0[0].0.module == FPC
}

fn parent_name(resource: &Resource) -> &'static str {
    resource.above(resource.0.len() - 1).node().name()
}

pub fn data_request<'a>(
    resource: &Resource,
    method: &Method,
    mut body: Json<'a>,
) -> Result<Json<'a>> {
    if !is_fpc(resource) {
        return Ok(body);
    }
    let parent = resource.above(resource.0.len() - usize::from(method != Method::POST));
    let read = names::read(parent.node().name(), &mut body);
    // The path in the body has no keys, so it goes into the cause.
    read.map_err(|error| resource.error(Error::new(error.kind, error)))?;
    Ok(body)
}

pub fn data_reply(resource: &Resource, name: &str, value: Value) -> Value {
    match is_fpc(resource) {
        true => {
            json!({ names::old_name(parent_name(resource), name): names::write(local(name), value) })
        }
        false => json!({ name: value }),
    }
}
