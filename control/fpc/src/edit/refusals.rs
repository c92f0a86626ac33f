//! The data plane's refusals, as errors with the path of the value that is to blame.

use kedge_core::{Rejection, Subject};
use kedge_model::{Direction, Error, Key, Serial};
use pipeline_spec::{Ingress, Refusal, SessionId};

use super::Edit;
use crate::compile::{Bearer, SessionContexts};

/// Why a transaction changed nothing.
pub struct Failure {
    pub error: Error,
    /// The sessions that the data plane found fault with.
    pub sessions: Vec<Serial>,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let sessions = Vec::new();
        Self { error, sessions }
    }
}

pub fn explain(edit: &Edit, rejection: Rejection) -> Failure {
    let (refusal, subject) = match &rejection {
        Rejection::Admission(error) => return error.clone().into(),
        Rejection::Refused(refusal, subject) => (refusal, *subject),
    };
    let (error, sessions) = match *refusal {
        Refusal::TunnelTaken {
            session,
            tunnel,
            holder,
        } => {
            let leaf = |bearer: &Bearer| {
                Direction::BOTH.into_iter().find_map(|dir| {
                    let leg = &bearer.legs[dir as usize];
                    let is_it =
                        matches!(leg.ingress, Some(Ingress::Tunnel(own, _)) if own == tunnel);
                    is_it.then(|| format!("{}/{}", dir.name(), leg.arrival.identifier_path()))
                })
            };
            (
                taken(edit, refusal, session, holder, leaf),
                vec![session.0, holder.0],
            )
        }
        Refusal::PrefixTaken {
            session,
            prefix,
            holder,
        } => {
            let leaf = |bearer: &Bearer| {
                let is_it = bearer.prefixes.contains(&prefix);
                is_it.then(|| "delegated-ip-prefixes".to_owned())
            };
            (
                taken(edit, refusal, session, holder, leaf),
                vec![session.0, holder.0],
            )
        }
        Refusal::Full { .. } => (Error::full(refusal), Vec::new()),
        _ => about(edit, Error::invalid(refusal), subject),
    };
    Failure { error, sessions }
}

fn about(edit: &Edit, error: Error, subject: Subject) -> (Error, Vec<Serial>) {
    let (path, session) = match subject {
        Subject::Session(SessionId(serial)) => {
            (edit.state.key(serial).map(Key::path), Some(serial))
        }
        Subject::Table(id) => {
            let of_vport = || Some(edit.installed.policy_sets.last_vport(id)?.path());
            (edit.tx.compiled().table_path(id).or_else(of_vport), None)
        }
        Subject::Tree(root) => (Some(root.into()), None),
        Subject::Other => (None, None),
    };
    (error.at(path.unwrap_or_default()), Vec::from_iter(session))
}

/// The error for a tunnel or a prefix that `holder` already has. `leaf` gives the path of that
/// value in a bearer that states it.
fn taken(
    edit: &Edit,
    refusal: &Refusal,
    session: SessionId,
    holder: SessionId,
    leaf: impl Fn(&Bearer) -> Option<String>,
) -> Error {
    let locate = |session: SessionId| {
        let parent = edit.state.key(session.0)?;
        let contexts = SessionContexts::load(edit.state, parent).ok()?;
        let bearers = edit.compiler().bearers(&contexts).ok()?;
        let found = bearers
            .iter()
            .find_map(|bearer| Some((bearer.key.clone(), leaf(bearer)?)));
        Some(found.unwrap_or_else(|| (parent.clone(), String::new())))
    };
    let Some((key, leaf)) = locate(session) else {
        return Error::in_use(refusal);
    };
    let holder = locate(holder).map(|(holder, _)| holder.as_seen_by(&key.tenant));
    let holder = holder.unwrap_or_else(|| "another protocol's session".into());
    Error::in_use(format_args!("{refusal} by {holder}"))
        .at(leaf)
        .at(key.path())
}
