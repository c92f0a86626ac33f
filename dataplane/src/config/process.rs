//! `[dpdk]`, which only a running node uses.

use pipeline_spec::limits;
use serde::Deserialize;
use toml::Spanned;

use super::Problem;
use super::values::{Number, OneOrMany, Within};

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
}

impl Dpdk {
    pub fn workers(&self) -> Option<Vec<usize>> {
        let cores = &self.workers.as_ref()?.get_ref().0;
        Some(cores.iter().map(|core| core.0 as usize).collect())
    }

    pub fn mbufs(&self) -> Option<u32> {
        self.mbufs.map(Number::get)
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
