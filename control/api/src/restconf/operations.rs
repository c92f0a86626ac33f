//! Operation resources (RFC 8040 §3.6).

use std::any::Any;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use kedge_fpc::{Caller, Interest};
use kedge_model::proto::ErrorType;
use kedge_model::yang::{Json, Model};
use kedge_model::{Error, Reply, Request, Result, proto, yang};
use prost::Message;
use serde_json::{Map, Value, json};

use super::problem::{Answer, Problem};
use super::{Call, READ, body, odl};
use crate::Agent;

const INVOKE: &str = "OPTIONS, POST";
const EDIT: &str = "kedge:edit";

/// The operations that a request file can hold too.
const REQUESTS: [&str; 8] = [
    "ietf-dmm-fpc:configure",
    "ietf-dmm-fpc:configure-bundles",
    "ietf-dmm-fpc:event_register",
    "ietf-dmm-fpc:event_deregister",
    "ietf-dmm-fpc:probe",
    "kedge:register-client",
    "kedge:deregister-client",
    EDIT,
];

/// The operations that only read.
const REPORTS: [&str; 5] = [
    "kedge:list-contexts",
    "kedge:list-ports",
    "kedge:list-neighbors",
    "kedge:list-slices",
    "kedge:get-counters",
];

pub async fn serve(mut call: Call) -> Answer {
    let name = call.name();
    let known = || REQUESTS.into_iter().chain(REPORTS);
    let own = known().find(|own| *own == name || local(own) == name);
    let foreign = odl::operation(&name);
    if own.is_none() && foreign.is_none() && !name.is_empty() {
        let cause = format!("there is no operation '{name}'; /restconf/operations lists them");
        return Err(Problem::not_found(cause));
    }
    if let Some(options) = call.options(if name.is_empty() { READ } else { INVOKE })? {
        return Ok(options);
    }
    call.query.only(&[])?;
    body::check_accepts_json(&call.headers)?;
    let name = match (own, foreign) {
        (Some(own), _) => own,
        (None, Some(operation)) => return odl::invoke(call, operation).await,
        (None, None) => {
            let all: Map<_, _> = known().map(|name| (name.into(), json!([null]))).collect();
            return Ok(body::json(&json!({"ietf-restconf:operations": all})));
        }
    };
    match local(name) {
        "list-contexts" => {
            report(call, name, |agent, caller, page| {
                agent.serving(caller).contexts(&page)
            })
            .await
        }
        "list-ports" => {
            report(call, name, |agent, caller, proto::ListPortsRequest {}| {
                agent.serving(caller).ports()
            })
            .await
        }
        "list-neighbors" => {
            report(
                call,
                name,
                |agent, caller, proto::ListNeighborsRequest {}| agent.serving(caller).neighbors(),
            )
            .await
        }
        "list-slices" => {
            report(call, name, |agent, caller, proto::ListSlicesRequest {}| {
                agent.serving(caller).slices()
            })
            .await
        }
        "get-counters" => {
            report(call, name, |agent, caller, proto::GetCountersRequest {}| {
                agent.serving(caller).counters()
            })
            .await
        }
        _ => {
            let mut received = call.receive().await?;
            let request = received.parse(move |text| request(name, input(name, text)?));
            let (request, caller) = (request.await?, call.caller);
            let reply = call.shared.handle.apply(caller, request).await?;
            // An edit is refused as one of a data resource is. FPC's RPCs have their own result.
            if let Some(error) = refusal(&reply)
                && (name == EDIT || error.kind == ErrorType::Denied && !is_bundle(&reply))
            {
                return Err(error.into());
            }
            body::aside(size(&reply), move || Ok(answer(name, output(&reply)))).await
        }
    }
}

async fn report<I: Model + 'static, O: Model + 'static>(
    mut call: Call,
    name: &'static str,
    work: fn(&mut Agent, &Caller, I) -> Result<O>,
) -> Answer {
    let mut received = call.receive().await?;
    let read = move |text: &str| Ok(yang::read(&input(name, text)?, "kedge")?);
    let (request, caller) = (received.parse(read).await?, call.caller);
    if let Some(page) = (&request as &dyn Any).downcast_ref::<proto::ListContextsRequest>() {
        call.shared
            .handle
            .gather(&caller, vec![Interest::Page(page.clone())])
            .await?;
    }
    let found = (call.shared.handle).call(move |agent, _| work(agent, &caller, request));
    let found = found.await??;
    let write = |found: O| move || Ok(answer(name, yang::write(&found, "kedge")));
    body::aside(found.encoded_len(), write(found)).await
}

fn answer(name: &str, output: Value) -> axum::response::Response {
    let module = name.split(':').next().unwrap_or_default();
    match output == json!({}) {
        true => StatusCode::NO_CONTENT.into_response(),
        false => body::json(&json!({ format!("{module}:output"): output })),
    }
}

pub fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

/// The operation's input. It stands under `input`, or under the operation's name as in a file.
pub fn input<'a>(name: &str, text: &'a str) -> Answer<Json<'a>> {
    if text.trim().is_empty() && REPORTS.contains(&name) {
        return Ok(Json::Object(Vec::new()));
    }
    let module = name.split(':').next().unwrap_or_default();
    let is_wrapper = |member: &str| {
        let bare = member
            .strip_prefix(module)
            .and_then(|rest| rest.strip_prefix(':'));
        ["input", local(name)].contains(&bare.unwrap_or(member))
    };
    match Json::parse(text)? {
        Json::Object(mut members) if members.len() == 1 && is_wrapper(&members[0].0) => {
            Ok(members.remove(0).1)
        }
        file if name == EDIT => Ok(file),
        Json::Object(none) if none.is_empty() && REPORTS.contains(&name) => Ok(Json::Object(none)),
        _ => Err(Error::malformed(format_args!(
            "the body must be an object with the one member {module}:input, or {name}"
        ))
        .into()),
    }
}

/// Reads the input of one of [`REQUESTS`].
pub fn request(name: &'static str, input: Json<'_>) -> Answer<Request> {
    if name == EDIT {
        return Ok(Request::Edit(Box::new(yang::read(&input, "")?)));
    }
    Request::read(&Json::Object(vec![(name.into(), input)])).map_err(|reply| {
        let unreadable = || Error::malformed("the input cannot be read");
        let mut error = refusal(&reply).unwrap_or_else(unreadable);
        // Here it is a part of the request that is missing, not of the data.
        if error.kind == ErrorType::Missing {
            error.kind = ErrorType::InvalidValue;
        }
        error.into()
    })
}

pub fn output(reply: &Reply) -> Value {
    let Value::Object(named) = reply.to_json() else {
        return Value::Null;
    };
    named.into_values().next().unwrap_or_default()
}

/// Whether it is the reply to a bundle that began to run, in which each operation has a result.
pub fn is_bundle(reply: &Reply) -> bool {
    matches!(reply, Reply::Bundles(reply) if !reply.bundles.is_empty())
}

pub fn size(reply: &Reply) -> usize {
    match reply {
        Reply::Configure(reply) => reply.encoded_len(),
        Reply::Bundles(reply) => reply.encoded_len(),
        _ => 0,
    }
}

/// A reply holds its error as one line. This takes that apart again.
pub fn refusal(reply: &Reply) -> Option<Error> {
    let (kind, line) = (reply.error_type()?, reply.error()?);
    let mut quote = None;
    let mut ends = line.char_indices().filter(|&(at, character)| {
        match (quote, character) {
            (None, '\'' | '"') => quote = Some(character),
            (Some(open), _) if open == character => quote = None,
            _ => {}
        }
        quote.is_none() && line[at..].starts_with(": ")
    });
    Some(match ends.next().filter(|_| line.starts_with('/')) {
        Some((end, _)) => Error::new(kind, &line[end + 2..]).at(&line[..end]),
        None => Error::new(kind, &line),
    })
}
