//! What a check has found.

use std::fmt::Display;

use serde_json::{Value, json};

use crate::text::shown;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Ok,
    /// The node would run, but not as well as it could.
    Warning,
    Error,
}

impl Level {
    fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Error => "error",
        }
    }
}

pub struct Finding {
    level: Level,
    subject: String,
    text: String,
    fix: Option<String>,
}

impl Finding {
    pub fn fix(&mut self, fix: impl Display) {
        self.fix = Some(fix.to_string());
    }
}

#[derive(Default)]
pub struct Report(Vec<Finding>);

impl Report {
    pub fn add(&mut self, level: Level, subject: &str, text: impl Display) -> &mut Finding {
        self.0.push(Finding {
            level,
            subject: subject.into(),
            text: text.to_string(),
            fix: None,
        });
        self.0.last_mut().expect("one was just added")
    }

    pub fn ok(&mut self, subject: &str, text: impl Display) {
        self.add(Level::Ok, subject, text);
    }

    pub fn warning(&mut self, subject: &str, text: impl Display) -> &mut Finding {
        self.add(Level::Warning, subject, text)
    }

    pub fn error(&mut self, subject: &str, text: impl Display) -> &mut Finding {
        self.add(Level::Error, subject, text)
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|finding| finding.level == Level::Error)
    }

    pub fn to_text(&self) -> String {
        let mut lines = String::new();
        for own in &self.0 {
            let (subject, text) = (shown(&own.subject), shown(&own.text));
            lines += &format!("{:9}{subject}: {text}\n", own.level.name());
            if let Some(fix) = &own.fix {
                lines += &format!("{:9}fix: {}\n", "", shown(fix));
            }
        }
        lines
    }

    pub fn to_json(&self) -> Value {
        let findings = self.0.iter().map(|own| {
            let level = own.level.name();
            json!({ "level": level, "subject": own.subject, "text": own.text, "fix": own.fix })
        });
        json!({ "findings": findings.collect::<Value>() })
    }
}
