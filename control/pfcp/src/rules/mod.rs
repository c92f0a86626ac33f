//! A session's rules, and how a request changes them (TS 29.244 §7.5.2, §7.5.4).

mod far;
mod pdr;
mod qer;
mod sdf;
mod urr;

use std::time::Duration;

pub use self::far::{Far, FarAction, Peer};
pub use self::pdr::{Choice, Endpoint, Pdr};
pub use self::qer::Qer;
pub use self::urr::{Urr, Volumes, asks};
use serde::{Deserialize, Serialize};

use super::fault::{Cause, Fault, Result, RuleKind};
use super::limits;
use super::wire::{Field, Group, IeType};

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

/// The values index pairs, which PFCP always lists in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Up = 0,
    Down = 1,
}

/// The PFCPSMReq-Flags (§8.2.31).
pub mod flag {
    pub const DROP_BUFFERED: u32 = 1;
    pub const END_MARKER: u32 = 2;
    pub const QUERY_ALL: u32 = 4;
}

pub trait Rule: Default {
    const KIND: RuleKind;
    /// The IEs that create, update and remove one.
    const EDITS: [IeType; 3];
    /// The IE that has its id, and that id's length.
    const ID: (IeType, usize);
    /// What a new one must have.
    const MANDATORY: &[IeType];

    fn id(&self) -> u32;

    /// Takes over what `group` states, and keeps the rest.
    fn update(&mut self, id: u32, group: Group) -> Result<()>;
}

pub fn find<R: Rule>(rules: &[R], id: u32) -> Option<&R> {
    rules.iter().find(|rule| rule.id() == id)
}

/// Of its parameters only the delay binds: the others suggest, or are features that the node does
/// not advertise.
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
    /// In the order of their precedence.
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
    /// The SST and the SD.
    pub snssai: Option<(u8, Option<u32>)>,
    pub dnn: Option<String>,
    /// The PDN type is Ethernet or non-IP.
    pub is_not_ip: bool,
    /// The request being served asks to drop what is buffered.
    #[serde(skip)]
    pub drops_buffered: bool,
}

impl Rules {
    /// The rules after a request, and the URRs that it removes.
    pub fn edited(&self, request: Group) -> Result<(Self, Vec<Urr>)> {
        let mut new = self.clone();
        new.read_session(request)?;
        edit(&mut new.pdrs, request)?;
        edit(&mut new.fars, request)?;
        let removed_qers = edit(&mut new.qers, request)?;
        let removed_urrs = edit(&mut new.urrs, request)?;
        edit(&mut new.bars, request)?;
        new.pdrs
            .sort_by_key(|pdr| pdr.precedence.unwrap_or(u32::MAX));
        sdf::resolve(&mut new.pdrs, &self.pdrs)?;
        // A control plane need not update the PDRs of a QER or URR that it removes.
        for pdr in &mut new.pdrs {
            unlink(&mut pdr.qers, &removed_qers, &new.qers);
            unlink(&mut pdr.urrs, &removed_urrs, &new.urrs);
        }
        let mut next_slot = || {
            new.last_slot = new.last_slot % (u32::MAX >> 2) + 1;
            new.last_slot
        };
        for qer in new.qers.iter_mut().filter(|qer| qer.slot == 0) {
            qer.slot = next_slot();
        }
        for urr in new.urrs.iter_mut().filter(|urr| urr.is_new()) {
            urr.count.books.serial = next_slot();
        }
        new.find_twins();
        new.check_links()?;
        Ok((new, removed_urrs))
    }

    pub fn len(&self) -> usize {
        self.pdrs.len() + self.fars.len() + self.qers.len() + self.urrs.len() + self.bars.len()
    }

    pub fn measures_time(&self) -> bool {
        self.urrs.iter().any(|urr| urr.measures_time)
    }

    /// free5GC cannot decode a message that has a Usage Information IE. It asks for the volumes
    /// before and after QoS enforcement with two URRs that differ only in MBQE, and such a pair
    /// gets one report from each.
    pub fn find_twins(&mut self) {
        for at in 0..self.urrs.len() {
            let own = &self.urrs[at];
            let is_twin = |other: &Urr| {
                let has_both =
                    |pdr: &Pdr| pdr.urrs.contains(&own.id) && pdr.urrs.contains(&other.id);
                !other.is_before_qos
                    && (other.triggers, other.counts_packets) == (own.triggers, true)
                    && self.pdrs.iter().any(has_both)
            };
            let is_paired = own.is_before_qos && own.counts_packets && own.asks(asks::PERIOD);
            let has_twin = is_paired && self.urrs.iter().any(is_twin);
            self.urrs[at].count.books.has_twin |= has_twin;
        }
    }

    /// How long the BAR of a PDR puts off the report of its downlink data, if at all.
    pub fn paging_delay(&self, pdr: u32) -> Option<Duration> {
        let bar = self.acting_far(find(&self.pdrs, pdr)?)?.bar?;
        Some(find(&self.bars, bar)?.notification_delay).filter(|delay| !delay.is_zero())
    }

    fn read_session(&mut self, request: Group) -> Result<()> {
        for mut field in request.fields() {
            match field.kind {
                IeType::UserPlaneInactivityTimer => self.inactivity = field.timer()?,
                IeType::ApnDnn => self.dnn = Some(field.name()?),
                IeType::PdnType => self.is_not_ip = matches!(field.u8()? & 7, 4 | 5),
                IeType::Snssai => {
                    let sst = field.u8()?;
                    // TS 23.003 §28.4.2: all ones is no SD.
                    let sd = field.number(3).ok().filter(|&sd| sd != 0xff_ffff);
                    self.snssai = Some((sst, sd.map(|sd| sd as u32)));
                }
                kind @ (IeType::CreateTrafficEndpoint
                | IeType::CreateMar
                | IeType::CreateSrr
                | IeType::CreateBridgeInfoForTsc
                | IeType::ProvideAtsssControlInformation
                | IeType::L2tpTunnelInformation
                | IeType::MbsSessionN4mbControlInformation
                | IeType::MbsSessionN4ControlInformation) => {
                    let cause = Cause::ServiceNotSupported;
                    return Err(Fault::of_ie(cause, kind, "is not supported"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn check_links(&self) -> Result<()> {
        fn exist<R: Rule>(rules: &[R], ids: &[u32]) -> Result<()> {
            let missing = ids.iter().find(|&&id| find(rules, id).is_none());
            missing.map_or(Ok(()), |id| {
                let kind = format!("{:?}", R::KIND).to_uppercase();
                Err(Fault::rule(format_args!("{kind} {id} does not exist")))
            })
        }
        for pdr in &self.pdrs {
            (exist(&self.fars, pdr.far.as_slice()))
                .and_then(|()| exist(&self.qers, &pdr.qers))
                .and_then(|()| exist(&self.urrs, &pdr.urrs))
                .map_err(|fault| fault.in_rule(RuleKind::Pdr, pdr.id))?;
        }
        self.urrs.iter().try_for_each(|urr| {
            let exists = exist(&self.fars, urr.quota_far.as_slice());
            exists.map_err(|fault| fault.in_rule(RuleKind::Urr, urr.id))
        })
    }

    pub fn far(&self, pdr: &Pdr) -> Option<&Far> {
        find(&self.fars, pdr.far?)
    }

    /// The PDR's own, or while one of its URRs has no quota, the one for that case. Without any,
    /// packets are dropped.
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

    pub fn way(&self, pdr: &Pdr) -> Way {
        let destination = || self.far(pdr)?.destination;
        match pdr.source {
            Side::Access => Way::Up,
            Side::ControlPlane if destination() == Some(Side::Core) => Way::Up,
            _ => Way::Down,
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

    /// Whether it is of this DNN, where one is given.
    pub fn is_of(&self, dnn: Option<&str>) -> bool {
        dnn.is_none_or(|dnn| (self.data_network()).is_some_and(|own| own.eq_ignore_ascii_case(dnn)))
    }

    /// All that comes from the core comes in tunnels, as at an SGW or an intermediate UPF.
    pub fn is_relay(&self) -> bool {
        let mut of_core = self
            .pdrs
            .iter()
            .filter(|pdr| pdr.source == Side::Core)
            .peekable();
        of_core.peek().is_some() && of_core.all(|pdr| pdr.tunnel.is_some() || pdr.choice.is_some())
    }
}

fn unlink<R: Rule>(ids: &mut Vec<u32>, removed: &[R], left: &[R]) {
    ids.retain(|&id| find(removed, id).is_none() || find(left, id).is_some());
}

/// Removes, creates and updates, in that order. Gives what was removed.
fn edit<R: Rule>(rules: &mut Vec<R>, request: Group) -> Result<Vec<R>> {
    let [create, update, remove] = R::EDITS;
    let (mut removed, mut created) = (Vec::new(), Vec::new());
    let edits = [remove, create, update].into_iter();
    for field in edits.flat_map(|kind| request.all(kind)) {
        let group = field.group()?;
        let id = group.need(R::ID.0)?.number(R::ID.1)? as u32;
        let position = rules.iter().position(|rule| rule.id() == id);
        let done = match position {
            None if field.kind == create => {
                created.push(field.rest);
                add(rules, id, group)
            }
            // A rule that several PDRs share may be listed once for each.
            Some(_) if field.kind == create && created.contains(&field.rest) => Ok(()),
            Some(_) if field.kind == create => Err(Fault::rule("it exists already")),
            Some(at) if field.kind == update => rules[at].update(id, group),
            Some(at) => {
                removed.push(rules.remove(at));
                Ok(())
            }
            None if field.kind == remove && find(&removed, id).is_some() => Ok(()),
            None => Err(Fault::rule("it does not exist")),
        };
        done.map_err(|fault| fault.in_rule(R::KIND, id))?;
    }
    rules.shrink_to_fit();
    Ok(removed)
}

fn add<R: Rule>(rules: &mut Vec<R>, id: u32, group: Group) -> Result<()> {
    super::fault::at_most(rules.len() + 1, limits::RULES, "rules of a kind")?;
    for &kind in R::MANDATORY {
        group.need(kind)?.u8()?;
    }
    let mut rule = R::default();
    rule.update(id, group)?;
    rules.push(rule);
    Ok(())
}
