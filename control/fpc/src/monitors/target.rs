//! What a monitor watches.

use kedge_core::{Protocol, Resource};
use kedge_model::proto::{Context, EventType};
use kedge_model::yang::Path;
use kedge_model::{Error, FPC, Id, Key, Kind, Result, yang};
use pipeline_spec::SessionId;

use crate::record::Owner;
use crate::view::View;
use crate::view::select::select_targets;

const COUNTERS: [&str; 4] = ["packets", "bytes", "dropped-packets", "dropped-bytes"];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Subject {
    /// A context, a vport or a tenant.
    Entity(Key),
    Port(String),
    /// A slice, by its name.
    Slice(String),
    /// A session that PFCP has made.
    Session(SessionId),
    Node,
}

pub enum Part {
    /// The subject's values with this name, or below it. Empty is all of them.
    Values(String),
    /// A node of a context.
    Attribute(Path),
}

pub struct Target {
    pub subject: Subject,
    pub part: Part,
}

impl Target {
    /// Whether the event can happen to the target.
    pub fn can_have(&self, event: EventType) -> bool {
        let is_link = matches!(event, EventType::LinkUp | EventType::LinkDown);
        let is_path = matches!(event, EventType::PathFailure | EventType::PathRestored);
        match &self.subject {
            Subject::Entity(key) => key.kind == Kind::Tenant || !is_link,
            Subject::Port(_) => is_link,
            Subject::Slice(_) => !is_link && !is_path,
            Subject::Session(_) => false,
            Subject::Node => true,
        }
    }
}

/// Each way to read `text` as a name and a path, since a name may have slashes. Longest name first.
fn splits(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let slashes = text.rmatch_indices('/');
    std::iter::once((text, "")).chain(slashes.map(|(at, _)| (&text[..at], &text[at + 1..])))
}

fn context_part(path: &str) -> Result<Part> {
    let (first, rest) = path.split_once('/').unwrap_or((path, ""));
    Ok(match first {
        "" => Part::Values(String::new()),
        "counters" | "kedge:counters" => Part::Values(rest.into()),
        "ul" | "dl" if COUNTERS.contains(&rest) => Part::Values(path.into()),
        _ => Part::Attribute(Path::parse::<Context>(path, FPC)?),
    })
}

fn event_named(text: &str) -> Option<EventType> {
    let name = text.strip_prefix("kedge:").unwrap_or(text);
    let mut ids = yang::values("kedge.v1.EventType").map(|id| id as i32);
    let id = ids.find(|&id| yang::value_name("kedge.v1.EventType", id) == name)?;
    EventType::try_from(id)
        .ok()
        .filter(|&event| event < EventType::LowThresholdCrossed)
}

/// Resolves a monitor's target. If the text names an event, that is returned too.
pub fn resolve_target(
    view: View,
    requester: &Owner,
    text: &str,
) -> Result<(Target, Option<EventType>)> {
    let values = |subject, path: &str| Target {
        subject,
        part: Part::Values(path.into()),
    };
    let tenant = Subject::Entity(Key::of_tenant(&requester.tenant));
    for (id, path) in splits(text) {
        let keys = [Kind::Context, Kind::Vport].map(|kind| Key::new(&requester.tenant, kind, id));
        if let Some(key) = keys
            .into_iter()
            .find(|key| view.state.record(key).is_some())
        {
            let part = match key.kind {
                Kind::Context => context_part(path)?,
                _ => Part::Values(path.into()),
            };
            let subject = Subject::Entity(key);
            return Ok((Target { subject, part }, None));
        }
    }
    let Some(rooted) = text.strip_prefix('/') else {
        let event = event_named(text);
        return match text.is_empty() || event.is_some() {
            true => Ok((values(tenant, ""), event)),
            false => Err(Error::missing(format_args!(
                "no context or vport has the id in '{text}'"
            ))),
        };
    };
    let (root, rest) = rooted.split_once('/').unwrap_or((rooted, ""));
    let target = match root {
        "tenant" => values(tenant, rest),
        "node" if requester.is_operator => values(Subject::Node, rest),
        "node" => return Err(Error::outside(&requester.tenant)),
        "ports" => {
            let is_port = |(name, _): &(&str, _)| {
                view.core.node().ports.iter().any(|port| port.name == *name)
            };
            let missing = || Error::missing(format_args!("no port has the name in '{text}'"));
            let (name, path) = splits(rest).find(is_port).ok_or_else(missing)?;
            values(Subject::Port(name.into()), path)
        }
        "pfcp" => {
            let (seid, path) = rest.split_once('/').unwrap_or((rest, ""));
            values(Subject::Session(pfcp_session(view, requester, seid)?), path)
        }
        "slices" => {
            let is_slice = |(name, _): &(&str, _)| may_watch_slice(view, requester, name);
            let missing = || Error::missing(format_args!("no slice has the name in '{text}'"));
            let (name, path) = splits(rest).find(is_slice).ok_or_else(missing)?;
            values(Subject::Slice(name.into()), path)
        }
        _ => return Ok((target_at_path(view, requester, text)?, None)),
    };
    Ok((target, None))
}

/// Resolves a target that is a path from the root of the data tree.
fn target_at_path(view: View, requester: &Owner, text: &str) -> Result<Target> {
    let targets = [kedge_model::proto::Target {
        target: Some(text.into()),
        dpn_id: None,
    }];
    let selected = select_targets(view, &requester.tenant, &targets, &[], false);
    let mut selected = selected.map_err(|error| Error::new(error.kind, error.cause))?;
    let one = selected.pop().filter(|_| selected.is_empty());
    let Some(one) = one.filter(|one| matches!(one.key.kind, Kind::Context | Kind::Vport)) else {
        return Err(Error::invalid("the path must name one context or vport"));
    };
    let part = match one.below {
        None => Part::Values(String::new()),
        Some(_) if one.key.kind == Kind::Vport => {
            return Err(Error::unsupported("only a vport's counters can be watched"));
        }
        Some(path) => match Vec::from_iter(path.steps().map(|(name, _)| name))[..] {
            ["counters", ref rest @ ..] => Part::Values(rest.join("/")),
            _ => Part::Attribute(path),
        },
    };
    let subject = Subject::Entity(one.key);
    Ok(Target { subject, part })
}

pub fn may_watch_slice(view: View, requester: &Owner, name: &str) -> bool {
    let is_own = |nrp_id| {
        view.core
            .grants()
            .lists(&requester.tenant, &Resource::Slice(nrp_id))
    };
    let nrp_id = view.core.compiled().slices.ids.nrp_id_of(name);
    nrp_id.is_some_and(|nrp_id| requester.is_operator || nrp_id.is_some_and(is_own))
}

/// The context that a monitor with this target would watch.
pub fn watched_context(view: View, tenant: &Id, target: &str) -> Option<Key> {
    let requester = Owner {
        tenant: tenant.clone(),
        client: "".into(),
        is_operator: false,
        dpn: None,
    };
    match resolve_target(view, &requester, target).ok()?.0.subject {
        Subject::Entity(key) if key.kind == Kind::Context => Some(key),
        _ => None,
    }
}

/// The PFCP session with this SEID, which is in decimal or, after `0x`, in hexadecimal.
fn pfcp_session(view: View, requester: &Owner, seid: &str) -> Result<SessionId> {
    let number = match seid.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => seid.parse(),
    };
    let id = number
        .ok()
        .filter(|own| own >> 63 == 0)
        .map(|own| Protocol::Pfcp.session(own));
    // In a cluster, only the DPN at which the monitor was registered has the session.
    let is_elsewhere = requester.dpn.as_ref() != view.dpn();
    let is_own =
        |id: &SessionId| is_elsewhere || view.core.sessions().owner(*id) == Some(&requester.tenant);
    let missing = || {
        Error::missing(format_args!(
            "no session of the tenant has the SEID '{seid}'"
        ))
    };
    id.filter(is_own).ok_or_else(missing)
}
