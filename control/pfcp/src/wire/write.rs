//! Writing IEs.

use std::net::IpAddr;

use pipeline_spec::Teid;

use super::IeType;
use crate::settings::NodeId;
use crate::wire::fault::{Cause, Fault, RuleKind};

/// A run of IEs.
#[derive(Clone, Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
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
        let family = if address.is_ipv4() { 2 } else { 1 };
        self.with(IeType::Fseid, |ie| {
            ie.bytes(&[family])
                .bytes(&seid.to_be_bytes())
                .address(address)
        })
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
