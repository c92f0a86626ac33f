//! A session's rules (TS 29.244 §5.2).

mod edit;
mod far;
mod pdr;
mod qer;
mod sdf;
mod urr;

use std::time::Duration;

pub use self::far::{Far, FarAction, Peer};
pub use self::pdr::{Choice, Endpoint, Pdr};
pub use self::qer::Qer;
pub use self::urr::{Period, Urr, asks, because};
use kedge_model::Direction;
use serde::{Deserialize, Serialize};

use super::wire::{Field, Group, IeType};
use crate::wire::fault::{Fault, Result, RuleKind};

/// A source or destination interface (§8.2.2, §8.2.24). The N6-LAN counts as the core.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    #[default]
    Access,
    Core,
    ControlPlane,
}

impl Side {
    pub fn name(self) -> &'static str {
        match self {
            Self::Access => "access",
            Self::Core => "core",
            Self::ControlPlane => "cp-function",
        }
    }

    fn read(mut field: Field) -> Result<Self> {
        match field.u8()? & 0xf {
            0 => Ok(Self::Access),
            1 | 2 => Ok(Self::Core),
            3 => Ok(Self::ControlPlane),
            other => Err(Fault::rule(format_args!(
                "interface {other} is not supported"
            ))),
        }
    }
}

/// The PFCPSMReq-Flags (§8.2.31).
pub mod flag {
    pub const DROP_BUFFERED: u32 = 1;
    pub const END_MARKER: u32 = 2;
    pub const QUERY_ALL: u32 = 4;
}

pub trait Rule: Default {
    const KIND: RuleKind;
    /// The IEs that create, update and remove a rule of this kind.
    const EDITS: [IeType; 3];
    /// The IE that has its id, and that id's length.
    const ID: (IeType, usize);
    /// The IEs that a new rule must have.
    const MANDATORY: &[IeType];

    fn id(&self) -> u32;

    /// Takes over what `group` states, and keeps the rest.
    fn update(&mut self, id: u32, group: Group) -> Result<()>;
}

pub fn find<R: Rule>(rules: &[R], id: u32) -> Option<&R> {
    rules.iter().find(|rule| rule.id() == id)
}

/// A buffering action rule. Only its delay is binding. Its other parameters are suggestions, or
/// belong to features that the node does not advertise.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bar {
    id: u32,
    pub notification_delay: Duration,
}

impl Rule for Bar {
    const KIND: RuleKind = RuleKind::Bar;
    const EDITS: [IeType; 3] = [IeType::CreateBar, IeType::UpdateBar, IeType::RemoveBar];
    const ID: (IeType, usize) = (IeType::BarId, 1);
    const MANDATORY: &[IeType] = &[];

    fn id(&self) -> u32 {
        self.id
    }

    fn update(&mut self, id: u32, group: Group) -> Result<()> {
        self.id = id;
        if let Some(mut delay) = group.get(IeType::DownlinkDataNotificationDelay) {
            self.notification_delay = Duration::from_millis(50) * delay.u8()?.into();
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rules {
    /// The PDRs are in the order of their precedence.
    pub pdrs: Vec<Pdr>,
    pub fars: Vec<Far>,
    pub qers: Vec<Qer>,
    /// The last number that was given to a new QER for its meters, or to a new URR for its account.
    last_slot: u32,
    pub urrs: Vec<Urr>,
    pub bars: Vec<Bar>,
    /// What each CHOOSE ID has been given.
    pub chosen: Vec<(u8, Endpoint)>,
    pub inactivity: Option<Duration>,
    /// The slice, as its SST and its SD.
    pub snssai: Option<(u8, Option<u32>)>,
    pub dnn: Option<String>,
    /// Whether the PDN type is Ethernet or non-IP.
    pub is_not_ip: bool,
    /// Whether the request being served asks to drop what is buffered.
    #[serde(skip)]
    pub drops_buffered: bool,
}

impl Rules {
    pub fn len(&self) -> usize {
        self.pdrs.len() + self.fars.len() + self.qers.len() + self.urrs.len() + self.bars.len()
    }

    pub fn measures_time(&self) -> bool {
        self.urrs.iter().any(|urr| urr.measures_time)
    }

    /// How long the BAR of a PDR puts off the report of its downlink data, if at all.
    pub fn paging_delay(&self, pdr: u32) -> Option<Duration> {
        let bar = self.acting_far(find(&self.pdrs, pdr)?)?.bar?;
        Some(find(&self.bars, bar)?.notification_delay).filter(|delay| !delay.is_zero())
    }

    pub fn far(&self, pdr: &Pdr) -> Option<&Far> {
        find(&self.fars, pdr.far?)
    }

    /// The FAR that takes a PDR's packets now. While one of the PDR's URRs has no quota, that is the
    /// URR's FAR for that case. Without a FAR, the packets are dropped.
    pub fn acting_far(&self, pdr: &Pdr) -> Option<&Far> {
        let mut urrs = pdr.urrs.iter().filter_map(|&id| find(&self.urrs, id));
        match urrs.find(|urr| urr.count.is_blocked) {
            Some(urr) => find(&self.fars, urr.quota_far?),
            None => self.far(pdr),
        }
    }

    pub fn qers<'a>(&'a self, pdr: &'a Pdr) -> impl Iterator<Item = &'a Qer> + Clone {
        pdr.qers.iter().filter_map(|&id| find(&self.qers, id))
    }

    pub fn direction(&self, pdr: &Pdr) -> Direction {
        let destination = || self.far(pdr)?.destination;
        match pdr.source {
            Side::Access => Direction::Uplink,
            Side::ControlPlane if destination() == Some(Side::Core) => Direction::Uplink,
            _ => Direction::Downlink,
        }
    }

    /// The QFI that a PDR's packets are marked with. Where several of its QERs have one, that of
    /// the flow wins over that of the session's AMBR, which more PDRs share.
    pub fn qfi(&self, pdr: &Pdr) -> Option<u8> {
        let users = |qer: &&Qer| {
            let all = self.pdrs.iter();
            all.filter(|pdr| pdr.qers.contains(&qer.id)).count()
        };
        let marking = self.qers(pdr).filter(|qer| qer.qfi.is_some());
        match marking.clone().nth(1) {
            None => marking.last()?.qfi,
            Some(_) => {
                marking
                    .min_by_key(|qer| (users(qer), qer.mbr == [0; 2]))?
                    .qfi
            }
        }
    }

    /// The DNN, or else the name of the network on the core side.
    pub fn data_network(&self) -> Option<&str> {
        let mut of_core = self.pdrs.iter().filter(|pdr| pdr.source == Side::Core);
        (self.dnn.as_deref()).or_else(|| of_core.find_map(|pdr| pdr.network.as_deref()))
    }

    /// Whether the session is of this DNN. `None` matches every session.
    pub fn is_of(&self, dnn: Option<&str>) -> bool {
        dnn.is_none_or(|dnn| (self.data_network()).is_some_and(|own| own.eq_ignore_ascii_case(dnn)))
    }

    /// Whether all that comes from the core comes in tunnels, as at an SGW or an intermediate UPF.
    pub fn is_relay(&self) -> bool {
        let mut of_core = self
            .pdrs
            .iter()
            .filter(|pdr| pdr.source == Side::Core)
            .peekable();
        of_core.peek().is_some() && of_core.all(|pdr| pdr.tunnel.is_some() || pdr.choice.is_some())
    }
}
