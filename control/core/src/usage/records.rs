//! What the accounts put in the store, and what a replaced node passes on to its successor.

use crate::store::Class;
use pipeline_spec::Time;
use serde::{Deserialize, Serialize};

use super::{Rows, Totals};

/// The names of the variants are stored.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Record {
    /// The counters of one context, as format 1 has them. They are moved into a page.
    Usage(Totals),
    UsagePage(Rows),
    Term(Term),
    /// A page's totals at the end of a term. They include nothing that other nodes counted after
    /// the term whose number is `follows`.
    Handover {
        follows: u64,
        rows: Rows,
    },
}

impl crate::store::Record for Record {
    fn class(&self) -> Class {
        Class::Usage
    }
}

/// The time for which one node is a DPN's active node. Each stores its own when it takes over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Term {
    pub(super) number: u64,
    /// It tells apart two nodes that have followed the same term.
    pub(super) began: Time,
}
