//! POST, PUT, PATCH and DELETE of data (RFC 8040 §4.4 to §4.7). Each becomes one edit of the agent.

mod order;
mod plan;

use axum::http::{Method, StatusCode, header};
use axum::response::IntoResponse;
use kedge_model::proto::DataTrees;
use kedge_model::yang::Json;
use kedge_model::{Error, Result};

use self::order::Insert;
use self::plan::Editor;
use super::data::Dialect;
use super::problem::{Answer, Problem};
use super::resource::{Resource, keys_of};
use super::{Call, data, odl};

/// What a request asks for, once its body is read.
struct Edit {
    method: Method,
    /// The resource that is edited. For a POST, that is the child which it creates.
    target: Resource,
    /// The request's body, placed below the target's ancestors.
    trees: DataTrees,
    insert: Option<Insert>,
}

pub async fn serve(mut call: Call, resource: Resource, dialect: Dialect) -> Answer {
    let method = call.method.clone();
    call.query.only(match method {
        Method::POST | Method::PUT => &["insert", "point"],
        _ => &[],
    })?;
    let insert = Insert::new(&call.query)?;
    let mut received = call.receive().await?;
    let named = resource.clone();
    let edit = received.parse(move |text| {
        let (target, trees) = match (&method, dialect) {
            (&Method::DELETE, _) => (named, DataTrees::default()),
            (_, Dialect::Standard) => read(&method, named, Json::parse(text)?)?,
            (_, Dialect::OpenDaylight) => {
                let text = odl::strict(text);
                let json = odl::data_request(&named, &method, Json::parse(&text)?)?;
                read(&method, named, json)?
            }
        };
        Ok(Edit {
            method,
            target,
            trees,
            insert,
        })
    });
    let edit = edit.await?;

    let location = format!("{}/restconf/data{}", call.origin, edit.target.url());
    let (caller, headers) = (call.caller, call.headers);
    // One job, so that nothing comes between what the edit finds and what it changes.
    let is_new = call.shared.handle.change(move |agent, now| {
        let mut editor = Editor {
            agent,
            caller: &caller,
            now,
        };
        if data::is_conditional(&headers) {
            data::check_conditions(&headers, &resource, editor.get(&resource)?)?;
        }
        editor.carry_out(edit, dialect)
    });
    Ok(match (is_new.await??, dialect) {
        (true, _) => (StatusCode::CREATED, [(header::LOCATION, location)]).into_response(),
        (false, Dialect::Standard) => StatusCode::NO_CONTENT.into_response(),
        (false, Dialect::OpenDaylight) => StatusCode::OK.into_response(),
    })
}

fn read(method: &Method, named: Resource, body: Json<'_>) -> Answer<(Resource, DataTrees)> {
    let is_post = method == Method::POST;
    if named.0.is_empty() && !is_post {
        let inner = match body {
            Json::Object(mut members) if members.len() == 1 && is_data(&members[0].0) => {
                members.remove(0).1
            }
            bare => bare,
        };
        let trees = named.trees(inner)?;
        return Ok((named, trees));
    }
    let (name, value) = only_member(body)?;
    let parent = named.above(named.0.len() - usize::from(!is_post));
    let node = parent.node().child(&name);
    let Some(node) = node.filter(|node| is_post || *node == named.node()) else {
        let cause = match is_post {
            true => format!("the body has '{name}', which is not a child of the resource"),
            false => {
                let own = named.node().member_name("");
                format!("the body has '{name}', but the resource is '{own}'")
            }
        };
        return Err(Problem::bad_request(cause));
    };
    let whole = parent.child(node, Vec::new());
    let trees = whole.trees(value)?;
    if !node.has_entries() || !is_post && named.keys().is_empty() {
        return Ok((whole, trees));
    }
    let entries = order::entries(&whole, &trees);
    let [entry] = &entries[..] else {
        let cause = format!("the body must have one entry, and has {}", entries.len());
        return Err(Problem::bad_request(cause));
    };
    // Parsing brings the keys to the form that those of a URL have, and checks the length.
    let target = Resource::parse(&parent.child(node, keys_of(node, entry)).url())?;
    if !is_post && target.keys() != named.keys() {
        let cause = "the keys in the body are not those in the URL";
        return Err(named.error(Error::invalid(cause)).into());
    }
    Ok((target, trees))
}

fn is_data(name: &str) -> bool {
    name.strip_prefix("ietf-restconf:").unwrap_or(name) == "data"
}

fn only_member(body: Json<'_>) -> Result<(String, Json<'_>)> {
    match body {
        Json::Object(mut members) if members.len() == 1 => {
            let (name, value) = members.remove(0);
            Ok((name.into(), value))
        }
        _ => Err(Error::malformed(
            "the body must be an object with one member",
        )),
    }
}
