//! QoS enforcement rules (TS 29.244 §7.5.2.5).

use serde::{Deserialize, Serialize};

use super::Rule;
use crate::wire::fault::{Fault, Result, RuleKind};
use crate::wire::{Field, Group, IeType};

/// A QoS enforcement rule. Each pair has the uplink first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Qer {
    pub id: u32,
    /// The ids of its meters are made of this number, from one up. The QER's own id leaves no bits to
    /// tell them apart.
    pub slot: u32,
    pub is_closed: [bool; 2],
    /// The rates are in bit/s. Zero is no limit.
    pub mbr: [u64; 2],
    pub gbr: [u64; 2],
    pub qfi: Option<u8>,
    /// QERs of several sessions that have the same one share their MBR.
    pub correlation: Option<u32>,
}

impl Rule for Qer {
    const KIND: RuleKind = RuleKind::Qer;
    const EDITS: [IeType; 3] = [IeType::CreateQer, IeType::UpdateQer, IeType::RemoveQer];
    const ID: (IeType, usize) = (IeType::QerId, 4);
    const MANDATORY: &[IeType] = &[IeType::GateStatus];

    fn id(&self) -> u32 {
        self.id
    }

    fn update(&mut self, id: u32, group: Group) -> Result<()> {
        self.id = id;
        for mut field in group.fields() {
            match field.kind {
                // §8.2.7: the values for future use mean closed.
                IeType::GateStatus => {
                    self.is_closed = [0xc, 3].map(|bits| field.flags() & bits != 0);
                }
                IeType::Mbr => self.mbr = rates(field)?,
                IeType::Gbr => self.gbr = rates(field)?,
                IeType::Qfi => self.qfi = Some(field.u8()? & 0x3f).filter(|&qfi| qfi != 0),
                IeType::QerCorrelationId => self.correlation = Some(field.u32()?),
                // Their flags ask for nothing.
                IeType::Rqi | IeType::PacketRate | IeType::DlFlowLevelMarking
                    if field.flags() as u8 == 0 => {}
                IeType::Rqi
                | IeType::PacketRate
                | IeType::DlFlowLevelMarking
                | IeType::PacketRateStatus
                | IeType::PagingPolicyIndicator => return Err(Fault::unsupported(field.kind)),
                _ => {}
            }
        }
        Ok(())
    }
}

/// Reads a pair of rates, which have five bytes each and are in kbit/s (§8.2.8).
fn rates(mut field: Field) -> Result<[u64; 2]> {
    Ok([field.number(5)? * 1000, field.number(5)? * 1000])
}
