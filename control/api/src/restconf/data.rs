//! The datastore and its data resources (RFC 8040 §3.4, §3.5), and reading them.

use std::hash::{DefaultHasher, Hasher};

use axum::http::{HeaderMap, HeaderName, Method, StatusCode, header};
use axum::response::IntoResponse;
use kedge_model::Error;
use kedge_model::proto::{DataTrees, ErrorType};
use prost::Message;
use serde_json::{Value, json};

use super::problem::{Answer, Problem};
use super::query::{Content, View};
use super::resource::Resource;
use super::{Call, READ, body, discovery, edit, odl};

/// Says whose YANG names the request and its reply use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Standard,
    OpenDaylight,
}

pub async fn serve(call: Call) -> Answer {
    if discovery::is_state(&call) {
        return discovery::serve_state(&call);
    }
    let resource = Resource::parse(&call.path)?;
    serve_resource(call, resource, Dialect::Standard, Content::All).await
}

/// `content` is the default of that query parameter.
pub async fn serve_resource(
    call: Call,
    resource: Resource,
    dialect: Dialect,
    content: Content,
) -> Answer {
    if let Some(options) = call.options(methods(&resource)?)? {
        return Ok(options);
    }
    match call.method {
        Method::GET | Method::HEAD => read(call, resource, dialect, content).await,
        _ => edit::serve(call, resource, dialect).await,
    }
}

fn methods(resource: &Resource) -> Answer<&'static str> {
    let (node, above) = (resource.node(), resource.0.iter().rev().skip(1));
    let mut lists = above.clone().filter(|(node, _)| node.has_entries());
    if let Some((list, _)) = lists.find(|(_, keys)| keys.is_empty()) {
        let cause = format!("the list {} needs its keys", list.name());
        return Err(Problem::bad_request(cause));
    }
    let mut keys = above.take(1).flat_map(|(parent, _)| parent.keys());
    Ok(match resource.keys() {
        _ if resource.0.is_empty() => "GET, HEAD, OPTIONS, POST, PUT, PATCH",
        _ if resource.is_state() || keys.any(|key| key == node.name()) => READ,
        keys if node.is_leaf() || node.has_entries() && keys.is_empty() => {
            "GET, HEAD, OPTIONS, PUT, PATCH, DELETE"
        }
        _ => "GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE",
    })
}

async fn read(call: Call, resource: Resource, dialect: Dialect, content: Content) -> Answer {
    body::check_accepts_json(&call.headers)?;
    let view = View::new(&call.query, content)?;
    let (caller, url) = (call.caller.clone(), resource.url());
    let handle = &call.shared.handle;
    handle.gather(&caller, Vec::new()).await?;
    let trees = handle.call(move |agent, _| agent.serving(&caller).get(&url));
    let trees = trees.await?.map_err(|error| match error.kind {
        ErrorType::Missing => Problem::absent(error),
        _ => error.into(),
    })?;
    let (origin, headers) = (call.origin, call.headers);
    body::aside(trees.encoded_len(), move || {
        let absent = |cause| Problem::absent(resource.error(Error::missing(cause)));
        let found = resource.extract(&trees);
        let (name, mut value) = found.ok_or_else(|| absent("it does not exist"))?;
        let (node, is_datastore) = (resource.node(), resource.0.is_empty());
        let tag = entity_tag(&resource, value.clone());
        let header = (!resource.is_state()).then(|| [(header::ETAG, tag.clone())]);
        // The tag says nothing of state.
        if view.content == Content::Config && names(&headers, header::IF_NONE_MATCH, Some(&tag)) {
            return Ok((StatusCode::NOT_MODIFIED, header, ()).into_response());
        }
        let is_left = match resource.is_state() {
            true => view.content != Content::Config,
            false => view.content.keep(node, &mut value),
        };
        if !is_left {
            return Err(absent("it has nothing of this content"));
        }
        match (&mut value, view.content) {
            (Value::Object(members), Content::All | Content::State) if is_datastore => {
                members.extend(discovery::state(&origin));
            }
            _ => {}
        }
        // The schema of the datastore's discovery trees is not among the agent's.
        view.trim((!is_datastore).then_some(node), &mut value)?;
        let reply = match dialect {
            Dialect::Standard => json!({ name: value }),
            Dialect::OpenDaylight => odl::data_reply(&resource, &name, value),
        };
        Ok((header, body::json(&reply)).into_response())
    })
    .await
}

/// A hash of the resource's configuration, so it holds whichever front end changes that.
fn entity_tag(resource: &Resource, mut value: Value) -> String {
    Content::Config.keep(resource.node(), &mut value);
    let mut hasher = DefaultHasher::new();
    hasher.write(value.to_string().as_bytes());
    format!("\"{:016x}\"", hasher.finish())
}

/// Whether the header lists the resource's tag. `None` is a resource that does not exist.
fn names(headers: &HeaderMap, name: HeaderName, tag: Option<&str>) -> bool {
    let values = headers.get_all(name).into_iter();
    let mut listed = values.flat_map(|value| value.to_str().unwrap_or_default().split(','));
    tag.is_some_and(|tag| listed.any(|one| [tag, "*"].contains(&one.trim())))
}

pub fn is_conditional(headers: &HeaderMap) -> bool {
    headers.contains_key(header::IF_MATCH) || headers.contains_key(header::IF_NONE_MATCH)
}

/// `trees` hold the resource, if it exists.
pub fn check_conditions(
    headers: &HeaderMap,
    resource: &Resource,
    trees: Option<DataTrees>,
) -> Answer<()> {
    let found = trees.and_then(|trees| resource.extract(&trees));
    let tag = found.map(|(_, value)| entity_tag(resource, value));
    let has = |name| names(headers, name, tag.as_deref());
    let cause = if headers.contains_key(header::IF_MATCH) && !has(header::IF_MATCH) {
        "the resource has changed or gone, so If-Match does not hold"
    } else if has(header::IF_NONE_MATCH) {
        "the resource exists, so If-None-Match does not hold"
    } else {
        return Ok(());
    };
    let status = StatusCode::PRECONDITION_FAILED;
    Err(Problem::new(status, "operation-failed", cause))
}
