//! The next hops of Table 19.

use kedge_model::proto::{Nexthop, NexthopType};
use kedge_model::{Error, Result, parsed};
use pipeline_spec::{InterfaceId, Mac, NextHop, Node, Steering, limits};

/// RFC 8300 §2.3: where a classifier starts.
const FIRST_SERVICE_INDEX: u32 = 255;

pub fn compile(hop: &Nexthop, node: &Node) -> Result<NextHop> {
    check_type(hop)?;
    if hop.ip.is_some() && hop.via.is_some() {
        return Err(Error::invalid("it cannot be given together with ip").at("kedge:via"));
    }
    let mac: Option<Mac> = parsed(&hop.macaddress);
    Ok(NextHop {
        address: parsed(&hop.ip).or(parsed(&hop.via)),
        mac,
        interface: interface_id(hop, node)?,
        steering: steering(hop)?,
    })
}

fn check_type(hop: &Nexthop) -> Result<()> {
    let (has_value, value) = match hop.nexthop_type() {
        NexthopType::Unspecified => return Ok(()),
        NexthopType::Ip => (hop.ip.is_some(), "ip"),
        NexthopType::ServicePath => (hop.servicepath.is_some(), "servicepath"),
        NexthopType::Mac => (hop.macaddress.is_some(), "macaddress"),
        NexthopType::Mpls => (hop.lsp.is_some() || !hop.labels.is_empty(), "lsp"),
        NexthopType::Interface => (
            hop.if_index.is_some() || hop.interface.is_some(),
            "if-index",
        ),
        NexthopType::Segments => (!hop.segments.is_empty(), "kedge:segments"),
    };
    match has_value {
        true => Ok(()),
        false => Err(Error::missing("this nexthop-type needs it").at(value)),
    }
}

fn interface_id(hop: &Nexthop, node: &Node) -> Result<Option<InterfaceId>> {
    let count = node.interfaces.len();
    let position = match (hop.if_index, &hop.interface) {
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

fn steering(hop: &Nexthop) -> Result<Option<Steering>> {
    if hop.labels.len() > limits::LABELS {
        return Err(Error::limit(limits::LABELS, "labels").at("kedge:labels"));
    }
    if hop.segments.len() > limits::SEGMENTS {
        return Err(Error::limit(limits::SEGMENTS, "segments").at("kedge:segments"));
    }
    Ok(if let Some(path) = hop.servicepath {
        let index = hop.service_index.unwrap_or(FIRST_SERVICE_INDEX) as u8;
        Some(Steering::ServicePath { path, index })
    } else if hop.service_index.is_some() {
        return Err(Error::missing("a service index needs it").at("servicepath"));
    } else if !hop.segments.is_empty() {
        let segments = hop.segments.iter().flat_map(|segment| segment.parse());
        Some(Steering::Segments(segments.collect()))
    } else {
        let labels: Vec<u32> = hop.lsp.iter().chain(&hop.labels).copied().collect();
        (!labels.is_empty()).then_some(Steering::Labels(labels))
    })
}
