//! Writing messages.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pipeline_spec::Teid;
use rs_pfcp::ie::fseid::Fseid;
use rs_pfcp::message::header::Header;

use super::{IeType, MsgType};
use crate::fault::{Cause, Fault, RuleKind};
use crate::settings::NodeId;

/// A message, or a run of IEs.
#[derive(Clone, Default)]
pub struct Writer(pub Vec<u8>);

fn by_family(address: IpAddr) -> (Option<Ipv4Addr>, Option<Ipv6Addr>) {
    match address {
        IpAddr::V4(address) => (Some(address), None),
        IpAddr::V6(address) => (None, Some(address)),
    }
}

impl Writer {
    /// The message that has these IEs.
    pub fn message(&self, kind: MsgType, seid: Option<u64>, sequence: u32) -> Vec<u8> {
        let mut header = Header::new(kind, seid.is_some(), seid.unwrap_or(0), sequence);
        let length = usize::from(header.len()) + self.0.len();
        header.length = (length - 4) as u16;
        let mut bytes = Vec::with_capacity(length);
        header.marshal_into(&mut bytes);
        bytes.extend(&self.0);
        bytes
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.bytes(&address.octets()),
            IpAddr::V6(address) => self.bytes(&address.octets()),
        }
    }

    /// An IE whose value `fill` writes.
    pub fn with(&mut self, kind: IeType, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let start = self
            .bytes(&(kind as u16).to_be_bytes())
            .bytes(&[0; 2])
            .0
            .len();
        let length = (fill(self).0.len() - start) as u16;
        self.0[start - 2..start].copy_from_slice(&length.to_be_bytes());
        self
    }

    pub fn ie(&mut self, kind: IeType, value: &[u8]) -> &mut Self {
        self.with(kind, |ie| ie.bytes(value))
    }

    pub fn u32(&mut self, kind: IeType, value: u32) -> &mut Self {
        self.ie(kind, &value.to_be_bytes())
    }

    pub fn accepted(&mut self) -> &mut Self {
        self.ie(IeType::Cause, &[Cause::RequestAccepted as u8])
    }

    pub fn fault(&mut self, fault: &Fault) -> &mut Self {
        self.ie(IeType::Cause, &[fault.cause as u8]);
        if let Some(kind) = fault.offending {
            self.ie(IeType::OffendingIe, &(kind as u16).to_be_bytes());
        }
        let is_of_rule = fault.cause == Cause::RuleCreationModificationFailure;
        let Some((kind, id)) = fault.rule.filter(|_| is_of_rule) else {
            return self;
        };
        let unused = match kind {
            RuleKind::Pdr => 2,
            RuleKind::Bar => 3,
            _ => 0,
        };
        self.with(IeType::FailedRuleId, |ie| {
            ie.bytes(&[kind as u8]).bytes(&id.to_be_bytes()[unused..])
        })
    }

    pub fn node_id(&mut self, id: &NodeId) -> &mut Self {
        self.with(IeType::NodeId, |ie| match id {
            NodeId::Address(address) => ie.bytes(&[address.is_ipv6().into()]).address(*address),
            NodeId::Name(name) => name.split('.').fold(ie.bytes(&[2]), |ie, label| {
                ie.bytes(&[label.len() as u8]).bytes(label.as_bytes())
            }),
        })
    }

    pub fn fseid(&mut self, seid: u64, address: IpAddr) -> &mut Self {
        let (v4, v6) = by_family(address);
        self.ie(IeType::Fseid, &Fseid::new(seid, v4, v6).marshal())
    }

    /// An IE of flags in which 1 is IPv4 and 2 is IPv6, then `middle`, then the addresses.
    /// `addresses` has at most one of each family, IPv4 first.
    pub fn addressed(&mut self, kind: IeType, middle: &[u8], addresses: &[IpAddr]) -> &mut Self {
        let flags = addresses.iter().map(|own| 1 << u8::from(own.is_ipv6()));
        self.with(kind, |ie| {
            let ie = ie.bytes(&[flags.sum()]).bytes(middle);
            addresses.iter().fold(ie, |ie, &own| ie.address(own))
        })
    }

    pub fn fteid(&mut self, teid: Teid, addresses: &[IpAddr]) -> &mut Self {
        self.addressed(IeType::Fteid, &teid.0.to_be_bytes(), addresses)
    }
}
