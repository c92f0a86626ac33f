//! The usage reports of one session that its control plane has yet to acknowledge.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::UsageReports;
use crate::wire::{IeType, Writer};

/// USAR in the Report Type (TS 29.244 §8.2.21).
const USAGE: u8 = 2;

/// Usage reports have the sequence numbers below this, and other requests the rest. A stored report
/// keeps its number in the next run, where no other request may have it.
pub const SEQUENCES: u32 = 1 << 23;

/// The numbers of the node's usage reports. The last one is stored with the report that has it.
pub struct ReportNumbers(pub u64);

impl ReportNumbers {
    /// A report's number, and its PFCP sequence number.
    pub fn next(&mut self) -> (u64, u32) {
        self.0 += 1;
        (self.0, self.0 as u32 % SEQUENCES)
    }
}

/// A Session Report Request. It may have arrived although no answer came, so it is sent again
/// unchanged, also by the node's next run or by its standby.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    /// It grows with each report of the node.
    number: u64,
    pub sequence: u32,
    /// How many Usage Report IEs it has.
    count: u16,
    pub ies: ByteBuf,
}

/// The reports are sent one after the other. While there is one, new usage stays in the URRs, so
/// that it all goes into one further report however long the control plane is silent.
#[derive(Default)]
pub struct Ledger {
    reports: Vec<Report>,
    /// The number of the last report that was acknowledged.
    acknowledged: u64,
}

impl Ledger {
    pub fn reports(&self) -> &[Report] {
        &self.reports
    }

    pub fn is_empty(&self) -> bool {
        self.reports.is_empty()
    }

    /// How many Usage Report IEs are in it.
    pub fn count(&self) -> usize {
        self.reports.iter().map(|own| usize::from(own.count)).sum()
    }

    /// Packs usage reports into as few messages as hold them.
    pub fn add(&mut self, numbers: &mut ReportNumbers, mut usage: UsageReports) {
        while !usage.is_empty() {
            let mut ies = Writer::default();
            ies.ie(IeType::ReportType, &[USAGE]);
            let count = usage.fill(&mut ies, IeType::UsageReportWithinSessionReportRequest);
            let (number, sequence) = numbers.next();
            self.reports.push(Report {
                number,
                sequence,
                count: count as u16,
                ies: ies.0.into(),
            });
        }
    }

    /// Makes a new request of the first report, since the peer would repeat its rejection of the
    /// old one.
    pub fn renumber(&mut self, numbers: &mut ReportNumbers) -> Option<&Report> {
        let first = self.reports.first_mut()?;
        first.sequence = numbers.next().1;
        Some(first)
    }

    pub fn remove_first(&mut self) {
        if !self.reports.is_empty() {
            self.acknowledged = self.reports.remove(0).number;
            self.reports.shrink_to_fit();
        }
    }

    /// Takes up the stored reports, without those that have been acknowledged since. Says whether
    /// there were any of those.
    pub fn restore(&mut self, mut stored: Vec<Report>) -> bool {
        let before = stored.len();
        stored.retain(|report| report.number > self.acknowledged);
        self.reports = stored;
        self.reports.len() < before
    }
}
