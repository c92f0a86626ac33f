//! The next hops of Table 19.

use pipeline_spec::{InterfaceId, Mac, NextHop, Node, Steering, limits};

use super::parsed;
use crate::proto::{Nexthop, NexthopType};
use crate::{Error, Result};

/// RFC 8300 §2.3: where a classifier starts.
const FIRST_SERVICE_INDEX: u32 = 255;

impl Nexthop {
    pub(crate) fn compile(&self, node: &Node) -> Result<NextHop> {
        self.check_type()?;
        if self.ip.is_some() && self.via.is_some() {
            return Err(Error::invalid("it cannot be given together with ip").at("kedge:via"));
        }
        let mac: Option<Mac> = parsed(&self.macaddress);
        Ok(NextHop {
            address: parsed(&self.ip).or(parsed(&self.via)),
            mac,
            interface: self.interface_id(node)?,
            steering: self.steering()?,
        })
    }

    fn check_type(&self) -> Result<()> {
        let (has_value, value) = match self.nexthop_type() {
            NexthopType::Unspecified => return Ok(()),
            NexthopType::Ip => (self.ip.is_some(), "ip"),
            NexthopType::ServicePath => (self.servicepath.is_some(), "servicepath"),
            NexthopType::Mac => (self.macaddress.is_some(), "macaddress"),
            NexthopType::Mpls => (self.lsp.is_some() || !self.labels.is_empty(), "lsp"),
            NexthopType::Interface => (
                self.if_index.is_some() || self.interface.is_some(),
                "if-index",
            ),
            NexthopType::Segments => (!self.segments.is_empty(), "kedge:segments"),
        };
        match has_value {
            true => Ok(()),
            false => Err(Error::missing("this nexthop-type needs it").at(value)),
        }
    }

    fn interface_id(&self, node: &Node) -> Result<Option<InterfaceId>> {
        let count = node.interfaces.len();
        let position = match (self.if_index, &self.interface) {
            (None, None) => return Ok(None),
            (Some(index), None) if (1..=count).contains(&(index as usize)) => index as usize - 1,
            (Some(index), None) => {
                let cause = format!("{index} is not an interface; they count from 1 to {count}");
                return Err(Error::missing(cause).at("if-index"));
            }
            (None, Some(name)) => {
                let found = node.interfaces.iter().position(|link| link.name == *name);
                let missing = || Error::missing(format_args!("no interface is named '{name}'"));
                found.ok_or_else(|| missing().at("kedge:interface"))?
            }
            (Some(_), Some(_)) => {
                let error = Error::invalid("it cannot be given together with if-index");
                return Err(error.at("kedge:interface"));
            }
        };
        Ok(Some(InterfaceId(position as u16)))
    }

    fn steering(&self) -> Result<Option<Steering>> {
        if self.labels.len() > limits::LABELS {
            return Err(Error::limit(limits::LABELS, "labels").at("kedge:labels"));
        }
        if self.segments.len() > limits::SEGMENTS {
            return Err(Error::limit(limits::SEGMENTS, "segments").at("kedge:segments"));
        }
        Ok(if let Some(path) = self.servicepath {
            let index = self.service_index.unwrap_or(FIRST_SERVICE_INDEX) as u8;
            Some(Steering::ServicePath { path, index })
        } else if self.service_index.is_some() {
            return Err(Error::missing("a service index needs it").at("servicepath"));
        } else if !self.segments.is_empty() {
            let segments = self.segments.iter().flat_map(|segment| segment.parse());
            Some(Steering::Segments(segments.collect()))
        } else {
            let labels: Vec<u32> = self.lsp.iter().chain(&self.labels).copied().collect();
            (!labels.is_empty()).then_some(Steering::Labels(labels))
        })
    }
}
