//! Between the names of OpenDaylight's YANG, which follows draft -04, and those of draft -08.

use std::borrow::Cow;

use kedge_model::yang::Json;
use kedge_model::{Error, FPC, Result};
use serde_json::Value;

use crate::restconf::operations::local;

pub const AGENT: &str = "ietf-dmm-fpcagent";
const BASE: &str = "ietf-dmm-fpcbase";

/// Each row has the parent (empty for any), OpenDaylight's name and kedge's name.
const RENAMED: &[(&str, &str, &str)] = &[
    ("fpc-mobility", "ports", "vports"),
    ("contexts", "ports", "vports"),
    ("", "port-id", "vport-id"),
    ("", "delegating-ip-prefixes", "delegated-ip-prefixes"),
    ("", "tunnel-mtu-size", "mtu-size"),
    ("actions", "order", "action-order"),
];

/// What kedge cannot enforce, and why.
const REFUSED: &[(&str, &str)] = &[
    (
        "destination-domains",
        "a domain-descriptor: kedge matches addresses, not domain names",
    ),
    ("policy-membership", "policy membership"),
    ("dpn-ids", "an abstract DPN: a node is one DPN"),
    ("lifetime", "a tunnel's lifetime, other than 0 in an update"),
];

/// These leaves say where OpenDaylight finds a DPN on its message bus. Here the agent is in the DPN.
const BUS_ADDRESS: [&str; 3] = ["node-id", "network-id", "topic"];
const CHARGING: [&str; 4] = [
    "rating-group",
    "service-identifier",
    "service-context-id",
    "sponsor-identity",
];

type Members<'a> = Vec<(Cow<'a, str>, Json<'a>)>;

/// A name without the prefix of one of OpenDaylight's modules. Its groupings put every node there.
pub fn bare(name: &str) -> &str {
    match name.split_once(':') {
        Some((AGENT | BASE | "fpc", local)) => local,
        _ => name,
    }
}

pub fn new_name<'a>(parent: &str, name: &'a str) -> &'a str {
    let name = bare(name);
    let mut rows = RENAMED.iter();
    let row = rows.find(|(within, old, _)| *old == name && ["", parent].contains(within));
    row.map_or(name, |(_, _, new)| new)
}

pub fn old_name<'a>(parent: &str, name: &'a str) -> &'a str {
    let name = local(name);
    let mut rows = RENAMED.iter();
    let row = rows.find(|(within, _, new)| *new == name && ["", parent].contains(within));
    row.map_or(name, |(_, old, _)| old)
}

/// Translates a path or a target, in which a list and its key are separate steps.
pub fn new_path(path: &str) -> String {
    if let Some(id) = path.strip_prefix("/ctxt:") {
        return id.into();
    }
    let mut steps: Vec<_> = path.split('/').collect();
    let top = usize::from(path.starts_with('/'));
    let Some(tree) = steps[top].strip_prefix(AGENT) else {
        return path.into();
    };
    let tree = format!("{FPC}{tree}");
    // `tenants/tenant/ID/fpc-mobility/contexts/ID`: an id is never renamed.
    let mut parent = "";
    for (depth, step) in steps.iter_mut().skip(top).enumerate() {
        if depth != 2 && depth != 5 {
            *step = new_name(parent, step);
            parent = step;
        }
    }
    steps[top] = &tree;
    steps.join("/")
}

/// Translates the value of the member `name`.
pub fn read(name: &str, json: &mut Json<'_>) -> Result<()> {
    match json {
        Json::Array(entries) => entries.iter_mut().try_for_each(|entry| read(name, entry)),
        Json::LongArray(array) => {
            array.set_translation(name, read);
            Ok(())
        }
        Json::Text(target) if name == "target" => {
            *target = new_path(target).into();
            Ok(())
        }
        Json::Text(identity) if name == "nexthop-type" => {
            *identity = bare(identity).to_owned().into();
            Ok(())
        }
        Json::Object(members) => {
            for (member, _) in members.iter_mut() {
                *member = new_name(name, member).to_owned().into();
            }
            reshape(name, members);
            members.iter_mut().try_for_each(|(member, value)| {
                match REFUSED.iter().find(|(refused, _)| refused == member) {
                    Some((_, what)) => Err(Error::unsupported(format_args!(
                        "kedge cannot enforce {what}"
                    ))),
                    None => read(member, value),
                }
                .map_err(|error| error.at(member))
            })
        }
        _ => Ok(()),
    }
}

fn is(value: &Json<'_>, text: &str) -> bool {
    local(value.to_string().trim_matches('"')) == text
}

fn take<'a>(members: &mut Members<'a>, wanted: impl Fn(&str, &Json<'a>) -> bool) -> Members<'a> {
    let taken = members.extract_if(.., |(name, value)| wanted(name, value));
    taken.collect()
}

/// Translates the members that differ by more than their name.
fn reshape(name: &str, members: &mut Members<'_>) {
    match name {
        // OpenDaylight looks for references everywhere, and its clients count on that.
        "input" | "bundles" => drop(take(members, |name, _| name.ends_with("op-ref-scope"))),
        "dpns" => drop(take(members, |name, value| {
            BUS_ADDRESS.contains(&name) || name == "abstract" && is(value, "false")
        })),
        "contexts" => {
            let has_expired = |name: &str, profile: &Json<'_>| match (name, profile) {
                ("ul" | "dl", Json::Object(own)) => {
                    (own.iter()).any(|(name, value)| bare(name) == "lifetime" && is(value, "0"))
                }
                _ => false,
            };
            let expired = take(members, has_expired).into_iter();
            let paths: Vec<_> = expired.map(|(name, _)| Json::Text(name)).collect();
            if !paths.is_empty() {
                members.push(("kedge:remove".into(), Json::Array(paths)));
            }
        }
        "actions" => {
            let labels = take(members, |name, _| CHARGING.contains(&name));
            if !labels.is_empty() {
                members.push(("rate-info".into(), Json::Object(labels)));
            }
            // Its rate is a tariff, not a speed: the packets go on.
            let mut own = members.iter();
            if own.any(|(name, value)| name == "action-type" && is(value, "rate-action")) {
                members.push(("kedge:pass".into(), Json::Bool(true)));
            }
        }
        _ => {}
    }
}

/// Translates the value of the member `name` back.
pub fn write(name: &str, value: Value) -> Value {
    match value {
        Value::Array(entries) => entries
            .into_iter()
            .map(|entry| write(name, entry))
            .collect(),
        Value::Object(members) => {
            let members = members.into_iter().map(|(member, value)| {
                let value = write(local(&member), value);
                (old_name(name, &member).to_owned(), value)
            });
            Value::Object(members.collect())
        }
        other => other,
    }
}
