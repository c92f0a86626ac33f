//! Forwarding action rules (TS 29.244 §7.5.2.3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pipeline_spec::Teid;
use serde::{Deserialize, Serialize};

use super::{Rule, Side, flag};
use crate::limits;
use crate::wire::fault::{Cause, Fault, Result, RuleKind, at_most};
use crate::wire::{Field, Group, IeType};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FarAction {
    #[default]
    Drop,
    Forward,
    Buffer {
        notify: bool,
    },
}

/// The far end of an outer header. It has at least one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Peer {
    pub teid: Teid,
    pub v4: Option<Ipv4Addr>,
    pub v6: Option<Ipv6Addr>,
}

impl Peer {
    /// The address of the preferred family, or else the other.
    pub fn address(self, prefers_v4: bool) -> IpAddr {
        match (self.v4, self.v6) {
            (v4, Some(v6)) if v4.is_none() || !prefers_v4 => v6.into(),
            (v4, _) => v4.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Far {
    pub id: u32,
    pub action: FarAction,
    pub duplicates: bool,
    pub destination: Option<Side>,
    pub network: Option<String>,
    pub peer: Option<Peer>,
    pub dscp: Option<u8>,
    /// Where copies go, each with its DSCP.
    pub copies: Vec<(Peer, Option<u8>)>,
    pub bar: Option<u32>,
    /// Whether the request being served asks for an End Marker.
    #[serde(skip)]
    pub marks_end: bool,
}

impl Rule for Far {
    const KIND: RuleKind = RuleKind::Far;
    const EDITS: [IeType; 3] = [IeType::CreateFar, IeType::UpdateFar, IeType::RemoveFar];
    const ID: (IeType, usize) = (IeType::FarId, 4);
    const MANDATORY: &[IeType] = &[IeType::ApplyAction];

    fn id(&self) -> u32 {
        self.id
    }

    fn update(&mut self, id: u32, group: Group) -> Result<()> {
        self.id = id;
        let mut copies = Vec::new();
        for mut field in group.fields() {
            match field.kind {
                IeType::ApplyAction => self.read_action(field)?,
                IeType::ForwardingParameters => {
                    field.group()?.need(IeType::DestinationInterface)?;
                    self.read_forwarding(field.group()?)?;
                }
                IeType::UpdateForwardingParameters => self.read_forwarding(field.group()?)?,
                IeType::DuplicatingParameters | IeType::UpdateDuplicatingParameters => {
                    let before = self.copies.get(copies.len()).copied();
                    copies.push(copy(field.group()?, before)?);
                }
                IeType::BarId => self.bar = Some(field.u8()?.into()),
                IeType::RedundantTransmissionForwardingParameters
                | IeType::MbsMulticastParameters
                | IeType::AddMbsUnicastParameters => return Err(Fault::unsupported(field.kind)),
                _ => {}
            }
        }
        if !copies.is_empty() {
            self.copies = copies;
        }
        if self.duplicates && self.copies.is_empty() {
            let (cause, kind) = (Cause::ConditionalIeMissing, IeType::DuplicatingParameters);
            return Err(Fault::of_ie(cause, kind, "is missing"));
        }
        at_most(self.copies.len(), limits::COPIES, "copies")
    }
}

impl Far {
    /// Reads an Apply Action (§8.2.26).
    fn read_action(&mut self, field: Field) -> Result<()> {
        let flags = field.flags();
        if flags & 0x1fe0 != 0 {
            return Err(Fault::rule(
                "of the actions, only DROP, FORW, BUFF, NOCP and DUPL are supported",
            ));
        }
        let notify = flags & 8 != 0;
        self.duplicates = flags & 0x10 != 0;
        self.action = match flags & 7 {
            1 => FarAction::Drop,
            2 => FarAction::Forward,
            4 => FarAction::Buffer { notify },
            _ => {
                return Err(Fault::incorrect(
                    field.kind,
                    "needs one of DROP, FORW, BUFF",
                ));
            }
        };
        Ok(())
    }

    fn read_forwarding(&mut self, group: Group) -> Result<()> {
        // Without a value, these take back what was set.
        if group.has(IeType::OuterHeaderCreation) {
            self.peer = None;
        }
        if group.has(IeType::TransportLevelMarking) {
            self.dscp = None;
        }
        for field in group.fields() {
            match field.kind {
                IeType::DestinationInterface => self.destination = Some(Side::read(field)?),
                IeType::NetworkInstance => {
                    self.network = Some(field.name()?).filter(|name| !name.is_empty());
                }
                IeType::OuterHeaderCreation => self.peer = Some(peer(field)?),
                IeType::TransportLevelMarking => self.dscp = Some(dscp(field)?),
                IeType::PfcpsmReqFlags => self.marks_end = field.flags() & flag::END_MARKER != 0,
                IeType::ForwardingPolicy => no_policy(field)?,
                IeType::Proxying if field.flags() == 0 => {}
                IeType::Proxying
                | IeType::RedirectInformation
                | IeType::HeaderEnrichment
                | IeType::TrafficEndpointId
                | IeType::IpAddressAndPortNumberReplacement => {
                    return Err(Fault::unsupported(field.kind));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// Reads an Outer Header Creation (§8.2.56).
fn peer(mut field: Field) -> Result<Peer> {
    let [description, _] = field.u16()?.to_be_bytes();
    if description & 3 == 0 || description & !3 != 0 {
        return Err(Fault::rule("only GTP-U/UDP/IP headers can be created"));
    }
    Ok(Peer {
        teid: Teid(field.u32()?),
        v4: field.when(description & 1 != 0, Field::ipv4)?,
        v6: field.when(description & 2 != 0, Field::ipv6)?,
    })
}

/// Reads the DSCP of a Transport Level Marking (§8.2.12). The ECN bits are the tunnel's own.
fn dscp(mut field: Field) -> Result<u8> {
    let class = field.u8()?;
    let mask = field.u8().ok().filter(|&mask| mask != 0).unwrap_or(0xff);
    Ok((class & mask) >> 2)
}

fn no_policy(mut field: Field) -> Result<()> {
    match field.u8()? {
        0 => Ok(()),
        _ => Err(Fault::new(
            Cause::InvalidForwardingPolicy,
            "the node has no forwarding policies",
        )),
    }
}

fn copy(group: Group, before: Option<(Peer, Option<u8>)>) -> Result<(Peer, Option<u8>)> {
    group
        .get(IeType::ForwardingPolicy)
        .map_or(Ok(()), no_policy)?;
    let to = group
        .get(IeType::OuterHeaderCreation)
        .map(peer)
        .transpose()?;
    let to = to.or(before.map(|(to, _)| to));
    let mark = group.get(IeType::TransportLevelMarking).map(dscp);
    Ok((
        to.ok_or_else(|| Fault::rule("a copy needs an outer header"))?,
        mark.transpose()?.or(before.and_then(|(_, mark)| mark)),
    ))
}
