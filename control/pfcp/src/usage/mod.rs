//! From the data plane's counters to acknowledged usage reports (TS 29.244 §5.2.2).
//!
//! A forwarded byte is always in exactly one place: in the part of its URR's account that the URR
//! has not seen, in the URR's measurement, or in a report that awaits its acknowledgement. The last
//! two are stored in the session's record, and a report is sent only once it is stored.

mod ledger;
mod polling;
mod report;

pub use self::ledger::{Ledger, Report, ReportNumbers, SEQUENCES};
pub use self::polling::Polling;
pub use self::report::UsageReports;
