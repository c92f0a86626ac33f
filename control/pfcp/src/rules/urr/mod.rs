//! Usage reporting rules (TS 29.244 §7.5.2.4). What they measure is in [`Measurement`].

mod measurement;
mod triggers;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::measurement::Measurement;
pub use self::measurement::Period;
pub use self::triggers::because;
use super::Rule;
use crate::limits;
use crate::wire::fault::{Fault, Result, RuleKind, at_most};
use crate::wire::{Field, Group, IeType};

/// The Reporting Triggers (§8.2.19).
pub mod asks {
    pub const PERIOD: u32 = 1;
    pub const VOLUME_THRESHOLD: u32 = 1 << 1;
    pub const TIME_THRESHOLD: u32 = 1 << 2;
    pub const HOLDING_TIME: u32 = 1 << 3;
    pub const START: u32 = 1 << 4;
    pub const STOP: u32 = 1 << 5;
    pub const LINKED: u32 = 1 << 7;
    pub const VOLUME_QUOTA: u32 = 1 << 8;
    pub const TIME_QUOTA: u32 = 1 << 9;
    pub const VALIDITY: u32 = 1 << 15;
    /// The triggers for dropped traffic, envelopes, MAC addresses, events, multicast and End Markers.
    pub const UNSUPPORTED: u32 = 1 << 6 | 0x1f << 10 | 3 << 16;
}

/// Limits on the total, the uplink and the downlink bytes (§8.2.13).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volumes([Option<u64>; 3]);

impl Volumes {
    fn read(mut field: Field) -> Result<Self> {
        let flags = field.u8()?;
        let mut part = |bit: u8| field.when(flags & bit != 0, |field| field.number(8));
        Ok(Self([part(1)?, part(2)?, part(4)?]))
    }

    /// The bytes that are left up to the nearest limit, if there is any.
    pub fn left(self, [up, down]: [u64; 2]) -> Option<u64> {
        let pairs = self.0.into_iter().zip([up + down, up, down]);
        let left = pairs.filter_map(|(limit, used)| Some(limit?.saturating_sub(used)));
        left.min()
    }
}

/// What the request being served has set anew, which then counts from the last report.
#[derive(Clone, Copy, Debug, Default)]
pub struct Renewed {
    pub period: bool,
    pub volume_threshold: bool,
    pub time_threshold: bool,
    pub volume_quota: bool,
    pub time_quota: bool,
    pub validity: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Urr {
    pub id: u32,
    pub measures_time: bool,
    pub measures_volume: bool,
    pub triggers: u32,
    pub period: Option<Duration>,
    pub volume_threshold: Volumes,
    pub volume_quota: Volumes,
    pub time_threshold: Option<Duration>,
    pub time_quota: Option<Duration>,
    pub holding_time: Option<Duration>,
    pub validity: Option<Duration>,
    /// The clock stops after this long without a packet.
    pub idle_time: Option<Duration>,
    pub is_before_qos: bool,
    pub is_paused: bool,
    pub starts_at_once: bool,
    pub counts_packets: bool,
    /// The URR reports whenever one of these URRs does.
    pub linked: Vec<u32>,
    /// This FAR takes the packets while there is no quota.
    pub quota_far: Option<u32>,
    #[serde(skip)]
    pub renewed: Renewed,
    pub count: Measurement,
}

impl Rule for Urr {
    const KIND: RuleKind = RuleKind::Urr;
    const EDITS: [IeType; 3] = [IeType::CreateUrr, IeType::UpdateUrr, IeType::RemoveUrr];
    const ID: (IeType, usize) = (IeType::UrrId, 4);
    const MANDATORY: &[IeType] = &[IeType::MeasurementMethod, IeType::ReportingTriggers];

    fn id(&self) -> u32 {
        self.id
    }

    fn update(&mut self, id: u32, group: Group) -> Result<()> {
        self.id = id;
        if let Some(triggers) = group.get(IeType::ReportingTriggers) {
            self.set_triggers(triggers.flags())?;
        }
        for field in group.fields() {
            self.read(field)?;
        }
        if let Some(linked) = group.ids(IeType::LinkedUrrId)? {
            self.linked = linked;
        }
        self.review_quota();
        at_most(self.linked.len(), limits::URRS_PER_PDR, "linked URRs")
    }
}

impl Urr {
    pub fn asks(&self, trigger: u32) -> bool {
        self.triggers & trigger != 0
    }

    /// Open5GS takes a quota back by clearing its trigger.
    fn set_triggers(&mut self, triggers: u32) -> Result<()> {
        if triggers & asks::UNSUPPORTED != 0 {
            return Err(Fault::rule("one of its triggers is not supported"));
        }
        let cleared = self.triggers & !triggers;
        if cleared & asks::VOLUME_QUOTA != 0 {
            (self.volume_quota, self.renewed.volume_quota) = (Volumes::default(), true);
        }
        if cleared & asks::TIME_QUOTA != 0 {
            (self.time_quota, self.renewed.time_quota) = (None, true);
        }
        if cleared & asks::VALIDITY != 0 {
            (self.validity, self.renewed.validity) = (None, true);
        }
        self.renewed.period |= triggers & !self.triggers & asks::PERIOD != 0;
        self.triggers = triggers;
        Ok(())
    }

    fn read(&mut self, mut field: Field) -> Result<()> {
        let (flags, renewed) = (field.flags(), &mut self.renewed);
        let has = |bit: u8| flags >> bit & 1 != 0;
        match field.kind {
            IeType::MeasurementMethod if has(2) => {
                return Err(Fault::rule("events cannot be measured"));
            }
            IeType::MeasurementMethod => {
                (self.measures_time, self.measures_volume) = (has(0), has(1));
            }
            IeType::MeasurementInformation => {
                (self.is_before_qos, self.is_paused) = (has(0), has(1));
                (self.starts_at_once, self.counts_packets) = (has(3), has(4));
            }
            IeType::MeasurementPeriod => (self.period, renewed.period) = (field.timer()?, true),
            IeType::VolumeThreshold => {
                // A threshold of zero would be reached again after every report.
                let stated = Volumes::read(field)?.0;
                self.volume_threshold = Volumes(stated.map(|own| own.filter(|&own| own > 0)));
                renewed.volume_threshold = true;
            }
            IeType::VolumeQuota => {
                (self.volume_quota, renewed.volume_quota) = (Volumes::read(field)?, true);
            }
            IeType::TimeThreshold => {
                (self.time_threshold, renewed.time_threshold) = (field.timer()?, true);
            }
            IeType::TimeQuota => {
                (self.time_quota, renewed.time_quota) = (Some(field.seconds()?), true);
            }
            IeType::QuotaValidityTime => (self.validity, renewed.validity) = (field.timer()?, true),
            IeType::QuotaHoldingTime => self.holding_time = field.timer()?,
            IeType::InactivityDetectionTime => self.idle_time = field.timer()?,
            IeType::FarId => self.quota_far = Some(field.u32()?),
            IeType::MonitoringTime
            | IeType::AdditionalMonitoringTime
            | IeType::TimeQuotaMechanism
            | IeType::AggregatedUrrs
            | IeType::EventQuota
            | IeType::NumberOfReports => return Err(Fault::unsupported(field.kind)),
            _ => {}
        }
        Ok(())
    }
}
