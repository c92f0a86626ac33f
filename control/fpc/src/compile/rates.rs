//! The rates of 3GPP and of RFC 7222: those of one bearer, and those that bearers share.

use kedge_model::proto::{
    Context, FpcDirection, PmipAttribute, PmipAttributeType, Profile, QosProfile,
    RetentionPriority, SessionRate,
};
use kedge_model::{Direction, Error, Result, digest};
use pipeline_spec::{BitRate, Filter, Meter, MeterId};

use super::selector;

/// Session meter ids below this are those of [`SharedMeter`].
pub const FIRST_BEARER_METER: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Scope {
    /// `apn-ambr`, or a per-session rate that leaves out guaranteed bearers.
    Apn,
    /// A per-session rate over all bearers.
    Session,
    Ue,
    MobileNode,
    /// A per-session rate with the service flag, by a digest of the service.
    Service {
        service: u32,
        all_bearers: bool,
    },
}

/// A meter that spans bearers. It has one rate, wherever that is stated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SharedMeter {
    scope: Scope,
    dir: Direction,
}

pub type SharedRates = Vec<(SharedMeter, u64)>;

impl SharedMeter {
    pub fn spans_sessions(self) -> bool {
        !matches!(self.scope, Scope::Apn | Scope::Session)
    }

    pub fn name(self) -> String {
        let scope = match self.scope {
            Scope::Apn => "apn-ambr",
            Scope::Ue => "ue-ambr",
            Scope::MobileNode => "per-mn-agg-max",
            Scope::Session | Scope::Service { .. } => "per-session-agg-max",
        };
        format!("{} {scope}", self.dir.name())
    }

    /// The meter for a bearer's packets, if it applies to them.
    pub fn meter(
        self,
        rate: u64,
        dir: Direction,
        is_guaranteed: bool,
        service: &str,
    ) -> Option<Meter> {
        let (number, applies) = match self.scope {
            Scope::Apn => (0, !is_guaranteed),
            Scope::Session => (1, true),
            Scope::Ue => (2, !is_guaranteed),
            Scope::MobileNode => (3, true),
            Scope::Service {
                service: own,
                all_bearers,
            } => (
                1 << 30 | own << 1 | u32::from(all_bearers),
                own == service_number(service) && (all_bearers || !is_guaranteed),
            ),
        };
        let number = number << 1 | dir as u32;
        (applies && dir == self.dir && rate > 0).then(|| Meter {
            id: match self.spans_sessions() {
                true => MeterId::Subscriber(number),
                false => MeterId::Session(number),
            },
            rate: BitRate(rate),
            aggregate: true,
        })
    }
}

fn service_number(service: &str) -> u32 {
    (digest(service) >> 35) as u32
}

/// Visits each shared rate that the context itself states. `service` is its session's.
pub fn visit_shared_rates(
    context: &mut Context,
    service: &str,
    visit: &mut impl FnMut(SharedMeter, &mut u64),
) {
    let own = [
        (FpcDirection::Uplink, context.ul.as_deref_mut()),
        (FpcDirection::Downlink, context.dl.as_deref_mut()),
    ];
    let listed = context
        .dpns
        .iter_mut()
        .map(|d| (d.direction(), d.profile.as_mut()));
    for (direction, profile) in own.into_iter().chain(listed) {
        let qos = profile.map(|p| &mut p.qos_profile_parameters);
        let Some(Some(qos)) = qos else { continue };
        let mut stated = |scope, dir, rate: &mut Option<u64>| {
            if let Some(rate) = rate {
                visit(SharedMeter { scope, dir }, rate);
            }
        };
        for dir in Direction::BOTH {
            if direction != dir.other().to_fpc() {
                stated(Scope::Apn, dir, &mut qos.apn_ambr);
                stated(Scope::Ue, dir, &mut qos.ue_ambr);
            }
        }
        let single = qos.attribute.as_deref_mut();
        for attribute in single.into_iter().chain(&mut qos.attributes) {
            stated(
                Scope::MobileNode,
                Direction::Uplink,
                &mut attribute.per_mn_agg_max_ul,
            );
            stated(
                Scope::MobileNode,
                Direction::Downlink,
                &mut attribute.per_mn_agg_max_dl,
            );
            let rates = [
                (Direction::Uplink, &mut attribute.per_session_agg_max_ul),
                (Direction::Downlink, &mut attribute.per_session_agg_max_dl),
            ];
            for (dir, rate) in rates {
                let Some(rate) = rate else { continue };
                stated(scope(rate, service), dir, &mut rate.max_rate);
            }
        }
    }
}

fn scope(rate: &SessionRate, service: &str) -> Scope {
    match (rate.service_flag(), rate.exclude_flag()) {
        (false, true) => Scope::Apn,
        (false, false) => Scope::Session,
        (true, exclude) => Scope::Service {
            service: service_number(service),
            all_bearers: !exclude,
        },
    }
}

/// The rates and the priority of one bearer in one direction.
#[derive(Clone, Default)]
pub struct BearerRates {
    pub guaranteed: Option<BitRate>,
    pub maximum: Option<BitRate>,
    pub priority: Option<RetentionPriority>,
    /// RFC 7222 §4.2.10: the rates are for these flows alone. It is written for the downlink.
    pub flows: Option<Box<Filter>>,
}

impl BearerRates {
    /// `profiles` are the bearer's `ul` and `dl`.
    pub fn new(profiles: [&Profile; 2], dir: Direction) -> Result<Self> {
        let qos = |dir: Direction| profiles[dir as usize].qos_profile_parameters.as_ref();
        let own = qos(dir);
        let (mut guaranteed, mut maximum) = own.map_or((None, None), |qos| (qos.gbr, qos.mbr));
        let mut priority = own.and_then(|qos| qos.arp);
        let mut flows = None;
        for side in [dir, dir.other()] {
            let at = |error: Error| error.at("qos-profile-parameters").at(side.name());
            for attribute in qos(side).into_iter().flat_map(all_attributes) {
                check_attribute(attribute).map_err(at)?;
                guaranteed = guaranteed.or([attribute.gbr_ul, attribute.gbr_dl][dir as usize]);
                maximum = maximum.or([attribute.agg_max_ul, attribute.agg_max_dl][dir as usize]);
                priority = priority.or(attribute.arp);
                if let Some(selector) = &attribute.traffic_selector {
                    flows.get_or_insert(selector::compile(selector).map_err(at)?.into());
                }
            }
        }
        let rate = |rate: Option<u64>| rate.filter(|&rate| rate > 0).map(BitRate);
        let (guaranteed, maximum) = (rate(guaranteed), rate(maximum));
        if let (Some(guaranteed), Some(maximum)) = (guaranteed, maximum)
            && guaranteed > maximum
        {
            let cause = format!("the guaranteed {guaranteed} is above the maximum of {maximum}");
            let error = Error::invalid(cause).at("qos-profile-parameters");
            return Err(error.at(dir.name()));
        }
        Ok(Self {
            guaranteed,
            maximum,
            priority,
            flows,
        })
    }
}

fn all_attributes(qos: &QosProfile) -> impl Iterator<Item = &PmipAttribute> {
    qos.attribute.as_deref().into_iter().chain(&qos.attributes)
}

/// Removes the rates that belong to one bearer, and leaves the QoS settings that a child inherits.
pub(super) fn drop_rates(qos: &mut QosProfile) {
    (qos.gbr, qos.mbr) = (None, None);
    qos.attribute.take_if(|attribute| attribute.arp.is_none());
    qos.attributes.retain(|attribute| attribute.arp.is_some());
}

fn check_attribute(attribute: &PmipAttribute) -> Result<()> {
    use PmipAttributeType as Type;
    let session = |rate: Option<SessionRate>| rate.is_some_and(|rate| rate.max_rate.is_some());
    let (has_value, value) = match attribute.attributetype() {
        Type::Unspecified => return Ok(()),
        Type::PerMnDl => (attribute.per_mn_agg_max_dl.is_some(), "per-mn-agg-max-dl"),
        Type::PerMnUl => (attribute.per_mn_agg_max_ul.is_some(), "per-mn-agg-max-ul"),
        Type::PerSessionDl => (
            session(attribute.per_session_agg_max_dl),
            "per-session-agg-max-dl/max-rate",
        ),
        Type::PerSessionUl => (
            session(attribute.per_session_agg_max_ul),
            "per-session-agg-max-ul/max-rate",
        ),
        Type::RetentionPriority => (attribute.arp.is_some(), "prioirty-level"),
        Type::MaxDl => (attribute.agg_max_dl.is_some(), "agg-max-dl"),
        Type::MaxUl => (attribute.agg_max_ul.is_some(), "agg-max-ul"),
        Type::GuaranteedDl => (attribute.gbr_dl.is_some(), "gbr-dl"),
        Type::GuaranteedUl => (attribute.gbr_ul.is_some(), "gbr-ul"),
        Type::TrafficSelector => (attribute.traffic_selector.is_some(), "traffic-selector"),
    };
    match has_value {
        true => Ok(()),
        false => Err(Error::missing(format_args!(
            "this attributetype needs {value}"
        ))),
    }
}
