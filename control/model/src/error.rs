//! Why a request was refused.

use std::fmt::{self, Display};

use tonic::{Code, Status};

use crate::limits;
use crate::proto::ErrorType;

/// A refusal: its FPC error type, the node that it is about, and the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub kind: ErrorType,
    /// An instance identifier. It may be empty.
    pub path: String,
    pub cause: String,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn new(kind: ErrorType, cause: impl Display) -> Self {
        Self {
            kind,
            path: String::new(),
            cause: cause.to_string(),
        }
    }

    pub fn malformed(cause: impl Display) -> Self {
        Self::new(ErrorType::Malformed, cause)
    }

    pub fn invalid(cause: impl Display) -> Self {
        Self::new(ErrorType::InvalidValue, cause)
    }

    pub fn missing(cause: impl Display) -> Self {
        Self::new(ErrorType::Missing, cause)
    }

    pub fn in_use(cause: impl Display) -> Self {
        Self::new(ErrorType::InUse, cause)
    }

    pub fn unsupported(cause: impl Display) -> Self {
        Self::new(ErrorType::Unsupported, cause)
    }

    pub fn denied(cause: impl Display) -> Self {
        Self::new(ErrorType::Denied, cause)
    }

    /// Refuses a client what lies outside its tenant, without telling what exists there.
    pub fn outside(tenant: &str) -> Self {
        Self::denied(format_args!(
            "a client of tenant '{tenant}' may not do this; an operator may"
        ))
    }

    pub fn full(cause: impl Display) -> Self {
        Self::new(ErrorType::Full, cause)
    }

    /// The error for going past one of the stated limits.
    pub fn limit(limit: usize, what: &str) -> Self {
        Self::full(format_args!("the limit of {limit} {what} is reached"))
    }

    /// Puts one or more steps in front of the path, so call it from the inside out.
    #[must_use]
    pub fn at(mut self, steps: impl Display) -> Self {
        let steps = steps.to_string();
        if !steps.is_empty() {
            let slash = if steps.starts_with('/') { "" } else { "/" };
            self.path = format!("{slash}{steps}{}", self.path);
        }
        self
    }

    /// Puts the list entry `list[key='value']` in front of the path.
    #[must_use]
    pub fn at_entry(self, list: &str, key: &str, value: impl Display) -> Self {
        self.at(format_args!("{list}{}", predicate(key, value)))
    }

    /// The value of `error-type-id`.
    pub fn type_id(&self) -> u32 {
        self.kind as u32
    }
}

/// The predicate `[key='value']` that selects a list entry in an instance identifier.
pub fn predicate(key: &str, value: impl Display) -> String {
    let value = value.to_string();
    let quote = if value.contains('\'') { '"' } else { '\'' };
    format!("[{key}={quote}{value}{quote}]")
}

/// One line that fits `error-info`, whatever text the client put in its names.
impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let half = limits::ERROR_CHARACTERS / 2 - 1;
        if !self.path.is_empty() {
            write!(f, "{}: ", one_line(&self.path, half))?;
        }
        f.write_str(&one_line(&self.cause, half))
    }
}

impl std::error::Error for Error {}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error.kind {
            ErrorType::Missing => Code::NotFound,
            ErrorType::Full => Code::ResourceExhausted,
            ErrorType::Denied => Code::PermissionDenied,
            _ => Code::InvalidArgument,
        };
        Self::new(code, error.to_string())
    }
}

/// Escapes what would steer a terminal or break a line, and cuts the middle out of a long text.
fn one_line(text: &str, most: usize) -> String {
    let mut shown = Vec::new();
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    if shown.len() > most {
        shown.splice(most / 2..=shown.len() - most / 2, ['…']);
    }
    shown.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_one_short_line_that_keeps_both_ends() {
        let error = Error::invalid(format!("a\n{} is wrong", "é".repeat(5000)))
            .at("leaf")
            .at_entry("list", "id", "\x1b[2J".repeat(1000));
        let line = error.to_string();
        assert!(line.chars().count() <= limits::ERROR_CHARACTERS);
        assert!(!line.chars().any(char::is_control));
        assert!(line.starts_with("/list[id='") && line.ends_with(" is wrong"));
        assert!(line.contains("']/leaf: a\\n"));
    }
}
