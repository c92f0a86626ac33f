//! What tells a client about the server: host-meta, the API root, the YANG library (RFC 7895),
//! `restconf-state`, and kedge's own modules.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use axum::http::header;
use axum::response::IntoResponse;
use kedge_fpc::FEATURES;
use kedge_model::FPC;
use kedge_model::proto::YANG_MODULES;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use super::operations::local;
use super::problem::{Answer, Problem};
use super::query::{Content, View};
use super::{Call, READ, body, streams};

const LIBRARY_REVISION: &str = "2016-06-21";
const STATE_TREES: [&str; 2] = [
    "ietf-yang-library:modules-state",
    "ietf-restconf-monitoring:restconf-state",
];

/// The IETF's modules with their revisions: those that are implemented, and those only imported.
const IMPLEMENTED: &[(&str, &str)] = &[
    (FPC, "2017-03-08"),
    ("ietf-dmm-fpc-pmip", "2017-03-08"),
    ("ietf-dmm-fpc-policyext", "2017-03-08"),
    ("ietf-dmm-threegpp", "2017-03-08"),
    ("ietf-slice-policy", "2021-10-25"),
    ("ietf-access-control-list", "2019-03-04"),
    ("ietf-restconf-monitoring", "2017-01-26"),
    ("ietf-yang-library", LIBRARY_REVISION),
];
const IMPORTED: &[(&str, &str)] = &[
    ("ietf-ethertypes", "2019-03-04"),
    ("ietf-inet-types", "2013-07-15"),
    ("ietf-interfaces", "2018-02-20"),
    ("ietf-network", "2018-02-26"),
    ("ietf-packet-fields", "2019-03-04"),
    ("ietf-pmip-qos", "2016-02-10"),
    ("ietf-routing-types", "2017-12-04"),
    ("ietf-topology-filter", ""),
    ("ietf-traffic-selector-types", "2016-01-14"),
    ("ietf-yang-types", "2013-07-15"),
];
const ACL_FEATURES: &[&str] = &[
    "match-on-eth",
    "match-on-ipv4",
    "match-on-ipv6",
    "match-on-tcp",
    "match-on-udp",
    "match-on-icmp",
    "eth",
    "ipv4",
    "ipv6",
    "mixed-eth-ipv4",
    "mixed-eth-ipv6",
    "mixed-eth-ipv4-ipv6",
    "interface-attachment",
    "interface-stats",
    "acl-aggregate-stats",
];

const HOST_META: &str = "<XRD xmlns='http://docs.oasis-open.org/ns/xri/xrd-1.0'>
  <Link rel='restconf' href='/restconf'/>
</XRD>
";

/// Serves every path that no other route has.
pub async fn serve(call: Call) -> Answer {
    let name = call.name();
    let module = name.strip_prefix("restconf/yang/").and_then(|file| {
        let wanted = file.strip_suffix(".yang").unwrap_or(file);
        YANG_MODULES.iter().find(|(name, _)| *name == wanted)
    });
    let links = json!({"links": [{"rel": "restconf", "href": "/restconf"}]}).to_string();
    let (kind, text) = match (name.as_str(), module) {
        (_, Some((_, text))) => ("application/yang", (*text).to_owned()),
        (".well-known/host-meta", _) => ("application/xrd+xml", HOST_META.to_owned()),
        (".well-known/host-meta.json", _) => ("application/json", links),
        ("restconf", _) => {
            let root =
                json!({"data": {}, "operations": {}, "yang-library-version": LIBRARY_REVISION});
            return reply(&call, "ietf-restconf:restconf", root);
        }
        ("restconf/yang-library-version", _) => {
            return reply(
                &call,
                "ietf-restconf:yang-library-version",
                LIBRARY_REVISION.into(),
            );
        }
        _ => {
            return Err(Problem::not_found(
                "there is no such resource; the root is /restconf",
            ));
        }
    };
    // Clients send one Accept with every request, and these have one form each.
    let options = call.options(READ)?;
    call.query.only(&[])?;
    Ok(options.unwrap_or_else(|| ([(header::CONTENT_TYPE, kind)], text).into_response()))
}

fn reply(call: &Call, name: &str, mut value: Value) -> Answer {
    if let Some(options) = call.options(READ)? {
        return Ok(options);
    }
    body::check_accepts_json(&call.headers)?;
    let view = View::new(&call.query, Content::All)?;
    if view.content == Content::Config {
        return Err(Problem::not_found("it has nothing of this content"));
    }
    view.trim(None, &mut value)?;
    Ok(body::json(&json!({ name: value })))
}

/// Whether the path below `/restconf/data` is in one of the trees of [`state`].
pub fn is_state(call: &Call) -> bool {
    let name = call.name();
    STATE_TREES.contains(&name.split('/').next().unwrap_or_default())
}

pub fn serve_state(call: &Call) -> Answer {
    let absent = || Problem::not_found(format_args!("/{} does not exist", call.name()));
    let decode = |text| percent_decode_str(text).decode_utf8_lossy();
    let (mut name, mut value) = (String::new(), Value::Object(state(&call.origin)));
    for segment in call.path.split('/') {
        let (step, keys) = segment.split_once('=').unwrap_or((segment, ""));
        let step = decode(step);
        let (module, _) = name
            .split_once(':')
            .or(step.split_once(':'))
            .unwrap_or_default();
        let member = if name.is_empty() {
            &*step
        } else {
            local(&step)
        };
        let parent = if value.is_array() { &value[0] } else { &value };
        value = parent.get(member).ok_or_else(absent)?.clone();
        name = format!("{module}:{}", local(&step));
        if let Some(entries) = value.as_array_mut().filter(|_| !keys.is_empty()) {
            // The keys are an entry's first members.
            entries.retain(|entry| match entry.as_object() {
                Some(own) => {
                    (own.values().zip(keys.split(','))).all(|(own, key)| *own == *decode(key))
                }
                None => *entry == *decode(keys),
            });
            entries.first().ok_or_else(absent)?;
        }
    }
    reply(call, &name, value)
}

/// The trees that describe the server. `origin` is the start of its URLs.
pub fn state(origin: &str) -> Map<String, Value> {
    let capabilities = [
        "defaults:1.0?basic-mode=explicit",
        "depth:1.0",
        "fields:1.0",
    ];
    let capabilities = capabilities.map(|own| format!("urn:ietf:params:restconf:capability:{own}"));
    let monitoring = json!({
        "capabilities": {"capability": capabilities},
        "streams": {"stream": [{
            "name": streams::NAME,
            "description": "Results of delayed operations, monitors' reports and events",
            "replay-support": false,
            "access": [{
                "encoding": "json",
                "location": format!("{origin}/restconf/streams/{}", streams::NAME),
            }],
        }]},
    });
    let names = STATE_TREES.map(String::from).into_iter();
    names.zip([library(origin), monitoring]).collect()
}

fn library(origin: &str) -> Value {
    let entry = |name: &str, revision: &str| {
        let mut entry = json!({"name": name, "revision": revision});
        if YANG_MODULES.iter().any(|(own, _)| *own == name) {
            entry["schema"] = format!("{origin}/restconf/yang/{name}.yang").into();
        }
        entry
    };
    let deviation = json!([{"name": "kedge", "revision": ""}]);
    let module = |conformance: &str, &(name, revision): &(&str, &str)| {
        let mut module = entry(name, revision);
        module["namespace"] = format!("urn:ietf:params:xml:ns:yang:{name}").into();
        module["conformance-type"] = conformance.into();
        match name {
            FPC => {
                module["feature"] = FEATURES.into();
                module["deviation"] = deviation.clone();
                module["submodule"] = json!([entry("ietf-dmm-fpc-base", revision)]);
            }
            "ietf-access-control-list" => module["feature"] = ACL_FEATURES.into(),
            "ietf-slice-policy" => module["deviation"] = deviation.clone(),
            "kedge" => {
                let parts = YANG_MODULES
                    .iter()
                    .filter(|(name, _)| name.starts_with("kedge-"));
                module["namespace"] = "urn:kedge:yang:kedge".into();
                module["submodule"] = parts.map(|(name, _)| entry(name, "")).collect();
            }
            _ => {}
        }
        module
    };
    let implemented = [("kedge", "")].iter().chain(IMPLEMENTED);
    let modules = implemented.map(|own| module("implement", own));
    let modules: Value = modules
        .chain(IMPORTED.iter().map(|own| module("import", own)))
        .collect();
    let hasher = BuildHasherDefault::<DefaultHasher>::default();
    let id = hasher.hash_one((YANG_MODULES, IMPLEMENTED, IMPORTED, FEATURES));
    json!({"module-set-id": format!("{id:016x}"), "module": modules})
}
