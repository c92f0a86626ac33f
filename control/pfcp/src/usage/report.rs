//! The Usage Report IE (TS 29.244 §7.5.8.3).

use pipeline_spec::{Time, Volume};

use crate::limits;
use crate::rules::{Period, Urr, asks, because};
use crate::wire::{IeType, Writer, timestamp};

/// UAE and UBE in the Usage Information (§8.2.59).
const AFTER_QOS: u8 = 4;
const BEFORE_QOS: u8 = 8;

/// The contents of Usage Report IEs. The type of the IE depends on the message that takes them.
#[derive(Default)]
pub struct UsageReports {
    contents: Vec<Writer>,
    /// The URRs that have reported.
    urrs: Vec<u32>,
}

impl UsageReports {
    pub fn len(&self) -> usize {
        self.contents.len()
    }

    pub fn is_empty(&self) -> bool {
        self.contents.is_empty()
    }

    /// Adds the reports of the URRs to which `trigger` gives any, and of those that are linked to
    /// one that has reported. Their measurements start afresh. Gives the new reports.
    pub fn add(
        &mut self,
        now: Time,
        urrs: &mut [Urr],
        mut trigger: impl FnMut(&mut Urr) -> u32,
    ) -> &mut [Writer] {
        let first = (self.contents.len(), self.urrs.len());
        for urr in urrs.iter_mut() {
            match trigger(urr) {
                0 => {}
                trigger => self.report(now, urr, trigger),
            }
        }
        while let Some(urr) = urrs.iter_mut().find(|urr| {
            urr.asks(asks::LINKED)
                && !self.urrs[first.1..].contains(&urr.id)
                && urr.linked.iter().any(|id| self.urrs.contains(id))
        }) {
            self.report(now, urr, because::LINKED);
        }
        &mut self.contents[first.0..]
    }

    fn report(&mut self, now: Time, urr: &mut Urr, trigger: u32) {
        self.urrs.push(urr.id);
        // A report of the start or the stop of traffic has no measurement.
        if trigger & !(because::START | because::STOP) == 0 {
            return self.contents.push(header(urr, trigger));
        }
        let period = urr.end_period(now, trigger);
        let mut before = period.passed;
        before[0] += period.dropped[0];
        before[1] += period.dropped[1];
        let volumes: &[_] = match urr.is_before_qos && urr.measures_volume {
            false => &[(period.passed, None)],
            true if urr.count.books.has_twin => &[(before, None)],
            true => &[(before, Some(BEFORE_QOS)), (period.passed, Some(AFTER_QOS))],
        };
        for &(volume, information) in volumes {
            let mut report = header(urr, trigger);
            measurement(&mut report, urr, now, &period, volume);
            if let Some(flags) = information {
                report.ie(IeType::UsageInformation, &[flags]);
            }
            self.contents.push(report);
        }
    }

    /// Moves as many reports into a message as it has room for, and says how many.
    pub fn fill(&mut self, ies: &mut Writer, kind: IeType) -> usize {
        // The rest is for the header, and for the IEs that follow the reports.
        const ROOM: usize = limits::MESSAGE_BYTES - 32;
        let mut moved = 0;
        while let Some(report) = self.contents.get(moved)
            && ies.0.len() + report.0.len() + 4 <= ROOM
        {
            ies.ie(kind, &report.0);
            moved += 1;
        }
        self.contents.drain(..moved).count()
    }
}

fn header(urr: &mut Urr, trigger: u32) -> Writer {
    let mut report = Writer::default();
    report
        .u32(IeType::UrrId, urr.id)
        .u32(IeType::UrSeqn, urr.count.next_sequence())
        .ie(IeType::UsageReportTrigger, &trigger.to_le_bytes()[..3]);
    report
}

fn measurement(report: &mut Writer, urr: &Urr, now: Time, period: &Period, volume: [Volume; 2]) {
    report
        .u32(IeType::StartTime, timestamp(period.start))
        .u32(IeType::EndTime, timestamp(now));
    if urr.measures_volume {
        let (flags, pairs) = if urr.counts_packets {
            (0x3f, 2)
        } else {
            (7, 1)
        };
        let counts = [volume.map(|way| way.bytes), volume.map(|way| way.packets)];
        let numbers = (counts.into_iter().take(pairs)).flat_map(|[up, down]| [up + down, up, down]);
        report.with(IeType::VolumeMeasurement, |ie| {
            numbers.fold(ie.bytes(&[flags]), |ie, own| ie.bytes(&own.to_be_bytes()))
        });
    }
    if urr.measures_time {
        report.u32(IeType::DurationMeasurement, period.time.as_secs() as u32);
    }
    if let Some((first, last)) = period.first_and_last {
        report
            .u32(IeType::TimeOfFirstPacket, timestamp(first))
            .u32(IeType::TimeOfLastPacket, timestamp(last));
    }
}
