//! `[dpdk]`, which only a running node uses.

use std::time::Duration;

use pipeline_spec::limits;
use serde::Deserialize;
use toml::Spanned;

use super::Problem;
use super::values::{Number, OneOrMany, Value, Within};

/// EAL options that kedge sets itself or cannot work with, and what to use instead.
const RESERVED: &[(&[&str], &str)] = &[
    (
        &["-c", "-l", "--lcores", "--main-lcore"],
        "choose cores with `workers`",
    ),
    (&["--proc-type"], "kedge is always a primary process"),
    (&["-h", "--help"], "DPDK's guide lists the options"),
];

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [dpdk] section")]
pub struct Dpdk {
    workers: Option<Spanned<OneOrMany<Within<0, 1023>>>>,
    mbufs: Option<Number<1023, { 1 << 26 }>>,
    eal: Vec<Spanned<String>>,
    pub busy_poll: bool,
    stall_timeout: Option<Spanned<Value<Duration>>>,
}

impl Dpdk {
    pub fn workers(&self) -> Option<Vec<usize>> {
        let cores = &self.workers.as_ref()?.get_ref().0;
        Some(cores.iter().map(|core| core.0 as usize).collect())
    }

    pub fn mbufs(&self) -> Option<u32> {
        self.mbufs.map(Number::get)
    }

    pub fn stall_timeout(&self) -> Duration {
        let chosen = self.stall_timeout.as_ref();
        chosen.map_or(Duration::from_secs(10), |time| time.get_ref().0)
    }

    pub fn eal(&self) -> Vec<String> {
        self.eal
            .iter()
            .map(|argument| argument.get_ref().clone())
            .collect()
    }

    pub(super) fn check(&self) -> Result<(), Problem> {
        if let Some(workers) = &self.workers {
            let cores = &workers.get_ref().0;
            if !(1..=limits::WORKERS).contains(&cores.len()) {
                return Err(Problem::at(
                    workers,
                    format!("expected 1 to {} core numbers", limits::WORKERS),
                ));
            }
            if let Some(twice) = (1..cores.len()).find(|at| cores[..*at].contains(&cores[*at])) {
                return Err(Problem::at(
                    workers,
                    format!("core {} is listed twice", cores[twice].0),
                ));
            }
        }
        if let Some(time) = &self.stall_timeout
            && self.stall_timeout() < Duration::from_secs(2)
        {
            return Err(Problem::at(time, "expected 2s or more: idle threads nap"));
        }
        for argument in &self.eal {
            for (options, instead) in RESERVED {
                if let Some(option) = options
                    .iter()
                    .find(|option| argument.get_ref().starts_with(**option))
                {
                    return Err(Problem::at(
                        argument,
                        format!("{option} is not allowed: {instead}"),
                    ));
                }
            }
        }
        Ok(())
    }
}
