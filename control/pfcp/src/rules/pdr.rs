//! Packet detection rules (TS 29.244 §7.5.2.2).

use std::net::IpAddr;

use ipnet::IpNet;
use pipeline_spec::{Teid, Usage, limits as plane};
use serde::{Deserialize, Serialize};

use super::sdf::Sdf;
use super::{Rule, Side};
use crate::wire::fault::{Cause, Fault, Result, RuleKind, at_most};
use crate::wire::{Field, Group, IeType};
use crate::{flow, limits};

/// An F-TEID of the node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Endpoint {
    pub teid: Teid,
    /// It has at most one address of each family, IPv4 first.
    pub addresses: Vec<IpAddr>,
}

/// A request to choose an F-TEID.
#[derive(Clone, Copy, Debug)]
pub struct Choice {
    /// Whether IPv4 and IPv6 are asked for.
    pub families: [bool; 2],
    pub id: Option<u8>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pdr {
    pub id: u16,
    /// The PDR with the lowest precedence is tried first. An SGW-C gives none.
    pub precedence: Option<u32>,
    pub source: Side,
    pub tunnel: Option<Endpoint>,
    /// This is set until the node has chosen the F-TEID.
    #[serde(skip)]
    pub choice: Option<Choice>,
    pub network: Option<String>,
    pub ue: Vec<IpNet>,
    /// Whether the node has yet to choose an IPv4 and an IPv6 address.
    #[serde(skip)]
    pub wants_address: [bool; 2],
    pub ue_is_destination: bool,
    pub framed_routes: Vec<IpNet>,
    pub filters: Vec<Sdf>,
    pub qfis: Vec<u8>,
    pub removes_container: bool,
    pub far: Option<u32>,
    pub qers: Vec<u32>,
    pub urrs: Vec<u32>,
    /// How much of its counter has been added to its URRs.
    #[serde(skip)]
    pub counted: Usage,
}

impl Rule for Pdr {
    const KIND: RuleKind = RuleKind::Pdr;
    const EDITS: [IeType; 3] = [IeType::CreatePdr, IeType::UpdatePdr, IeType::RemovePdr];
    const ID: (IeType, usize) = (IeType::PdrId, 2);
    const MANDATORY: &[IeType] = &[IeType::Pdi];

    fn id(&self) -> u32 {
        self.id.into()
    }

    fn update(&mut self, id: u32, group: Group) -> Result<()> {
        self.id = id as u16;
        for mut field in group.fields() {
            match field.kind {
                IeType::Precedence => self.precedence = Some(field.u32()?),
                IeType::Pdi => self.read_pdi(field.group()?)?,
                IeType::OuterHeaderRemoval => self.read_removal(field)?,
                IeType::FarId => self.far = Some(field.u32()?),
                IeType::ActivatePredefinedRules => {
                    let cause = Cause::UnknownPredefinedRule;
                    return Err(Fault::of_ie(cause, field.kind, "names an unknown rule"));
                }
                IeType::ActivationTime
                | IeType::DeactivationTime
                | IeType::MarId
                | IeType::PacketReplicationAndDetectionCarryOnInformation
                | IeType::IpMulticastAddressingInfo
                | IeType::UeIpAddressPoolIdentity => return Err(Fault::unsupported(field.kind)),
                _ => {}
            }
        }
        if self.far.is_none() {
            let cause = Cause::ConditionalIeMissing;
            return Err(Fault::of_ie(cause, IeType::FarId, "is missing"));
        }
        for (list, kind) in [
            (&mut self.qers, IeType::QerId),
            (&mut self.urrs, IeType::UrrId),
        ] {
            if let Some(ids) = group.ids(kind)? {
                *list = ids;
            }
        }
        at_most(self.qers.len(), plane::METERS_PER_RULE, "QERs on a PDR")?;
        at_most(self.urrs.len(), limits::URRS_PER_PDR, "URRs on a PDR")
    }
}

impl Pdr {
    /// A new PDI replaces the SDF filters. It keeps what else it omits, because Open5GS sends
    /// nothing but the filters.
    fn read_pdi(&mut self, pdi: Group) -> Result<()> {
        self.source = Side::read(pdi.need(IeType::SourceInterface)?)?;
        self.filters.clear();
        if pdi.has(IeType::UeIpAddress) {
            self.ue.clear();
        }
        if pdi.has(IeType::Qfi) {
            self.qfis.clear();
        }
        if pdi.has(IeType::FramedRoute) || pdi.has(IeType::FramedIpv6Route) {
            self.framed_routes.clear();
        }
        for mut field in pdi.fields() {
            match field.kind {
                IeType::Fteid => self.read_fteid(field)?,
                IeType::NetworkInstance => {
                    self.network = Some(field.name()?).filter(|name| !name.is_empty());
                }
                IeType::UeIpAddress => self.read_ue_address(field)?,
                IeType::SdfFilter => self.filters.push(Sdf::read(field)?),
                IeType::Qfi => add_once(&mut self.qfis, field.u8()? & 0x3f),
                IeType::FramedRoute | IeType::FramedIpv6Route => {
                    add_once(&mut self.framed_routes, framed_route(field)?);
                }
                // RFC 2865 §5.10: anything but "none" asks for a routing protocol.
                IeType::FramedRouting if field.flags() == 0 => {}
                IeType::FramedRouting
                | IeType::ApplicationId
                | IeType::TrafficEndpointId
                | IeType::EthernetPduSessionInformation
                | IeType::EthernetPacketFilter
                | IeType::RedundantTransmissionParameters
                | IeType::IpMulticastAddressingInfo
                | IeType::LocalIngressTunnel => return Err(Fault::unsupported(field.kind)),
                _ => {}
            }
            let (filters, prefixes) = (self.filters.len(), self.prefixes().count());
            at_most(filters, limits::SDF_FILTERS_PER_PDR, "SDF filters on a PDR")?;
            at_most(prefixes, plane::PREFIXES_PER_SESSION, "prefixes")?;
        }
        Ok(())
    }

    /// Reads an F-TEID, or the request to choose one (§8.2.3).
    fn read_fteid(&mut self, mut field: Field) -> Result<()> {
        let flags = field.u8()?;
        let families = [flags & 1 != 0, flags & 2 != 0];
        if flags & 4 != 0 {
            let id = field.when(flags & 8 != 0, Field::u8)?;
            self.choice = Some(Choice { families, id });
            return Ok(());
        }
        let teid = Teid(field.u32()?);
        let v4 = field.when(families[0], Field::ipv4)?.map(IpAddr::V4);
        let v6 = field.when(families[1], Field::ipv6)?.map(IpAddr::V6);
        let addresses: Vec<_> = v4.into_iter().chain(v6).collect();
        if addresses.is_empty() {
            return Err(Fault::incorrect(field.kind, "has no address"));
        }
        (self.tunnel, self.choice) = (Some(Endpoint { teid, addresses }), None);
        Ok(())
    }

    /// Reads a UE IP Address, or the request to choose one (§8.2.62).
    fn read_ue_address(&mut self, mut field: Field) -> Result<()> {
        let flags = field.u8()?;
        let has = |bit: u8| flags >> bit & 1 != 0;
        self.ue_is_destination = has(2);
        self.wants_address[0] |= has(4);
        self.wants_address[1] |= has(5);
        let v4 = field.when(has(1) && !has(4), Field::ipv4)?;
        let v6 = field.when(has(0) && !has(5), Field::ipv6)?;
        let delegated = field.when(has(3), Field::u8)?.unwrap_or(0);
        let stated = field.when(has(6), Field::u8)?;
        let length = stated.or(64u8.checked_sub(delegated));
        if has(5) && length != Some(64) {
            return Err(Fault::rule("the node chooses only prefixes of 64 bits"));
        }
        let bad_length = || Fault::incorrect(field.kind, "has an impossible prefix length");
        let v6 = v6.map(|address| {
            let prefix = length.and_then(|length| IpNet::new(address.into(), length).ok());
            prefix
                .filter(|net| net.prefix_len() > 0)
                .ok_or_else(bad_length)
        });
        let v4 = v4.map(|address| IpNet::from(IpAddr::V4(address)));
        for prefix in v4.into_iter().chain(v6.transpose()?) {
            add_once(&mut self.ue, prefix.trunc());
        }
        Ok(())
    }

    /// Reads an Outer Header Removal (§8.2.64). Its IP version is not needed, since a tunnel is found
    /// by its F-TEID.
    fn read_removal(&mut self, mut field: Field) -> Result<()> {
        let description = field.u8()?;
        self.removes_container = field.flags() & 1 != 0;
        match description {
            0 | 1 | 6 => Ok(()),
            _ => Err(Fault::rule("only GTP-U/UDP/IP headers can be removed")),
        }
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &IpNet> + Clone {
        self.ue.iter().chain(&self.framed_routes)
    }
}

fn add_once<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

/// The prefix that the text starts with (RFC 2865 §5.22). Its gateway is always the UE.
fn framed_route(field: Field) -> Result<IpNet> {
    let text = String::from_utf8_lossy(field.rest);
    let word = text.trim_end_matches('\0').split_ascii_whitespace().next();
    let prefix = word.and_then(flow::prefix);
    prefix.ok_or_else(|| Fault::rule(format_args!("the framed route {text:.64?} has no prefix")))
}
