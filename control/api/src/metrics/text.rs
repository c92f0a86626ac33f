//! Prometheus's text format.
//!
//! The client libraries want to own the counters, which here belong to the workers, and they
//! cannot write a histogram without a sum, which the queues do not keep.

use std::fmt::{Display, Write};
use std::time::Duration;

use kedge_model::text::shown;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub type Labels<'a> = [(&'a str, &'a str)];

/// Samples belong to the metric that was last named.
#[derive(Default)]
pub struct Page {
    text: String,
    name: &'static str,
}

impl Page {
    pub fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.start(name, "counter", help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.start(name, "gauge", help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.start(name, "histogram", help)
    }

    fn start(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.name = name;
        let _ = writeln!(self.text, "# HELP kedge_{name} {help}");
        let _ = writeln!(self.text, "# TYPE kedge_{name} {kind}");
        self
    }

    pub fn sample(&mut self, labels: &Labels<'_>, value: impl Display) {
        self.line("", labels, value);
    }

    /// Each bucket has its upper bound in microseconds, and only the count above the bound before.
    /// The last has no bound.
    pub fn buckets(
        &mut self,
        labels: &Labels<'_>,
        buckets: impl Iterator<Item = (Option<u64>, u64)>,
        sum: Option<Duration>,
    ) {
        let mut total = 0;
        for (bound, count) in buckets {
            total += count;
            let bound = bound.map_or("+Inf".into(), |bound| (bound as f64 / 1e6).to_string());
            self.line("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        if let Some(sum) = sum {
            self.line("_sum", labels, sum.as_secs_f64());
        }
        self.line("_count", labels, total);
    }

    fn line(&mut self, suffix: &str, labels: &Labels<'_>, value: impl Display) {
        let _ = write!(self.text, "kedge_{}{suffix}", self.name);
        for (at, (label, text)) in labels.iter().enumerate() {
            let opening = if at == 0 { '{' } else { ',' };
            // Backslashes are doubled first, so that no two names give the same series.
            let text = shown(&text.replace('\\', r"\\"));
            let text = text.replace('\\', r"\\").replace('"', "\\\"");
            let _ = write!(self.text, "{opening}{label}=\"{text}\"");
        }
        let closing = if labels.is_empty() { "" } else { "}" };
        let _ = writeln!(self.text, "{closing} {value}");
    }

    pub fn finish(self) -> String {
        self.text
    }
}
