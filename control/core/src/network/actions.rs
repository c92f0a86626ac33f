//! What a rule of a filter-based RIB does.

use std::net::IpAddr;

use kedge_model::proto::{FbActions, FbEncapsulate, FbForward, FbTunnelType};
use kedge_model::{Error, Result};
use pipeline_spec::{
    BitRate, GTPU_PORT, InstanceId, NextHop, PMIP_UDP_PORT, PduContainer, RemoteTunnel, Steering,
    Step, Teid, TunnelFormat, limits,
};

use super::routes::check_stack;
use super::scope::{Scope, peer_address};
use super::{Within, parse, parse_given, required};

/// `home` is the FB-RIB's instance.
pub fn steps(given: &FbActions, home: InstanceId, scope: &Scope) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    steps.extend(given.rate_limit.map(|rate| Step::Limit(BitRate(rate))));
    steps.extend(given.set_dscp.map(|dscp| Step::SetDscp(dscp as u8)));
    if let Some(nrp_id) = given.set_slice {
        steps.push(Step::SetSlice(scope.slice(nrp_id).within("set-slice")?));
    }
    if given.drop {
        if !steps.is_empty() {
            return Err(Error::invalid("a dropped packet can only be counted").at("drop"));
        }
        steps.push(Step::Drop);
    }
    steps.extend(given.permit.then_some(Step::Permit));
    if let Some(given) = &given.forward {
        steps.extend(forward(given, scope).within("forward")?);
    }
    if let Some(given) = &given.encapsulate {
        steps.push(Step::Encapsulate(
            tunnel(given, home, scope).within("encapsulate")?,
        ));
    }
    if steps.is_empty() && !given.count {
        return Err(Error::invalid("a rule needs an action"));
    }
    Ok(steps)
}

fn instance(name: &Option<String>, scope: &Scope) -> Result<Option<InstanceId>> {
    let found = name.as_ref().map(|name| scope.instance(name));
    found.transpose().within("instance")
}

fn forward(given: &FbForward, scope: &Scope) -> Result<Vec<Step>> {
    let instance = instance(&given.instance, scope)?;
    let interface = given.interface.as_ref().map(|name| match instance {
        Some(instance) => scope.interface_in(instance, name),
        None => scope.interfaces.find(name),
    });
    let address = given
        .next_hop
        .as_ref()
        .map(|text| peer_address(text, "next-hop"));
    let hop = NextHop {
        address: address.transpose()?,
        mac: None,
        interface: interface.transpose().within("interface")?,
        steering: steering(given)?,
    };
    let hop = (hop != NextHop::default()).then_some(Step::Forward(hop));
    let steps: Vec<_> = instance
        .map(Step::Instance)
        .into_iter()
        .chain(hop)
        .collect();
    if steps.is_empty() {
        return Err(Error::invalid(
            "this needs next-hop, interface, instance, label or segment",
        ));
    }
    Ok(steps)
}

fn steering(given: &FbForward) -> Result<Option<Steering>> {
    if !given.label.is_empty() {
        check_stack(&given.label).within("label")?;
        return Ok(Some(Steering::Labels(given.label.clone())));
    }
    if given.segment.len() > limits::SEGMENTS {
        return Err(Error::limit(limits::SEGMENTS, "segments").at("segment"));
    }
    let segments = given.segment.iter().map(|text| parse(text, "segment"));
    let segments: Vec<_> = segments.collect::<Result<_>>()?;
    Ok((!segments.is_empty()).then_some(Steering::Segments(segments)))
}

fn tunnel(given: &FbEncapsulate, home: InstanceId, scope: &Scope) -> Result<RemoteTunnel> {
    let destination = required(given.destination.as_ref(), "destination")?;
    let destination = peer_address(destination, "destination")?;
    let source: Option<IpAddr> = parse_given(&given.source, "source")?;
    if let Some(source) = source {
        let refuse =
            |cause: &str| Err(Error::invalid(format_args!("{source} {cause}")).at("source"));
        if source.is_ipv6() != destination.is_ipv6() {
            return refuse("is not of the destination's IP version");
        }
        if !scope.node.addresses().any(|own| own == source) {
            return refuse("is not an address of this node");
        }
    }
    Ok(RemoteTunnel {
        source,
        destination,
        format: format(given)?,
        instance: instance(&given.instance, scope)?.unwrap_or(home),
        next_hop: NextHop::default(),
    })
}

fn format(given: &FbEncapsulate) -> Result<TunnelFormat> {
    // What the type has not taken from this is of no use to it.
    let mut left = given.clone();
    let mut port = |default| left.port.take().map_or(default, |port| port as u16);
    let format = match given.r#type() {
        FbTunnelType::Unspecified => return required(None, "type"),
        FbTunnelType::Gtpu => TunnelFormat::Gtpu {
            port: port(GTPU_PORT),
            teid: Teid(required(left.teid.take(), "teid")?),
            sequenced: false,
            container: (left.qfi.take()).map(|qfi| PduContainer {
                qfi: qfi as u8,
                uplink: false,
            }),
        },
        FbTunnelType::Gre => TunnelFormat::Gre {
            key: left.key.take(),
            sequenced: false,
        },
        FbTunnelType::IpInIp => TunnelFormat::IpInIp,
        FbTunnelType::Udp => TunnelFormat::Udp {
            port: port(PMIP_UDP_PORT),
        },
    };
    let leaves = [
        ("teid", left.teid),
        ("qfi", left.qfi),
        ("key", left.key),
        ("port", left.port),
    ];
    match leaves.into_iter().find(|leaf| leaf.1.is_some()) {
        Some((leaf, _)) => Err(Error::invalid("this type of tunnel has no such field").at(leaf)),
        None => Ok(format),
    }
}
