//! Why a commit was refused, and which change is to blame.

use kedge_model::Error;
use pipeline_spec::{Change, Refusal, SessionId, TableId};

use super::Core;
use crate::{network, slicing};

/// Why a commit changed nothing.
#[derive(Debug)]
pub enum Rejection {
    /// A slice, a link or a tenant's quota has no room.
    Admission(Error),
    /// The data plane refuses the change that has this subject.
    Refused(Refusal, Subject),
}

impl Rejection {
    /// The error for a client, with the path of the tree or the table that is to blame.
    pub fn into_error(self, core: &Core) -> Error {
        match self {
            Self::Admission(error) => error,
            Self::Refused(refusal @ Refusal::Full { .. }, _) => Error::full(refusal),
            Self::Refused(refusal, subject) => Error::invalid(refusal).at(match subject {
                Subject::Table(id) => core.compiled.table_path(id).unwrap_or_default(),
                Subject::Tree(root) => root.into(),
                Subject::Session(_) | Subject::Other => String::new(),
            }),
        }
    }
}

/// What a change is about.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    Session(SessionId),
    Table(TableId),
    /// One of the node's own trees, by its path.
    Tree(&'static str),
    Other,
}

impl From<&Change> for Subject {
    fn from(change: &Change) -> Self {
        match change {
            Change::PutSession(id, _) | Change::RemoveSession(id) => Self::Session(*id),
            Change::EndMarker(id, _) => Self::Session(*id),
            Change::PutTable(id, _) | Change::AddRules(id, _) => Self::Table(*id),
            Change::SetRouting(_) | Change::AddRoutes(..) => Self::Tree(network::ROUTING),
            Change::SetSlicing(_) => Self::Tree(slicing::ROOT),
            _ => Self::Other,
        }
    }
}
