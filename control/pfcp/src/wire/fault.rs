//! Why a request is refused, in the terms of its response (TS 29.244 §7.6).

use std::fmt::{self, Display};

pub use super::Cause;
use super::IeType;

pub type Result<T, E = Fault> = std::result::Result<T, E>;

/// The values are those of the Failed Rule ID (§8.2.80).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleKind {
    Pdr = 0,
    Far = 1,
    Qer = 2,
    Urr = 3,
    Bar = 4,
}

#[derive(Debug)]
pub struct Fault {
    pub cause: Cause,
    pub offending: Option<IeType>,
    pub rule: Option<(RuleKind, u32)>,
    /// The reason goes to the log, since a response has no place for it.
    why: String,
}

impl Fault {
    pub fn new(cause: Cause, why: impl Display) -> Self {
        Self {
            cause,
            offending: None,
            rule: None,
            why: why.to_string(),
        }
    }

    pub fn of_ie(cause: Cause, ie: IeType, why: impl Display) -> Self {
        Self {
            offending: Some(ie),
            ..Self::new(cause, format_args!("{ie:?} {why}"))
        }
    }

    pub fn missing(ie: IeType) -> Self {
        Self::of_ie(Cause::MandatoryIeMissing, ie, "is missing")
    }

    pub fn incorrect(ie: IeType, why: impl Display) -> Self {
        Self::of_ie(Cause::MandatoryIeIncorrect, ie, why)
    }

    /// A rule cannot be carried out. [`in_rule`](Self::in_rule) says which.
    pub fn rule(why: impl Display) -> Self {
        Self::new(Cause::RuleCreationModificationFailure, why)
    }

    pub fn unsupported(ie: IeType) -> Self {
        Self::rule(format_args!("{ie:?} is not supported"))
    }

    pub fn full(why: impl Display) -> Self {
        Self::new(Cause::NoResourcesAvailable, why)
    }

    /// Names the rule at fault, unless one is named already.
    pub fn in_rule(mut self, kind: RuleKind, id: impl Into<u32>) -> Self {
        self.rule.get_or_insert((kind, id.into()));
        self
    }
}

/// Refuses a rule that has more than `limit` of something.
pub fn at_most(count: usize, limit: usize, what: &str) -> Result<()> {
    match count <= limit {
        true => Ok(()),
        false => Err(Fault::rule(format_args!(
            "the limit of {limit} {what} is passed"
        ))),
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((kind, id)) = self.rule {
            write!(f, "{} {id}: ", format!("{kind:?}").to_uppercase())?;
        }
        write!(f, "{} (cause {})", self.why, self.cause as u8)
    }
}
