//! What can be read of a frame without judging it, so that malformed ones can be followed too.

use std::net::IpAddr;

use arrayvec::ArrayVec;
use ipnet::IpNet;
use pipeline_spec::{GTPU_PORT, PMIP_UDP_PORT, TraceFilter};

use crate::wire::ip::{self, Header, by_family};
use crate::wire::{be16, be32, ethernet, gre, gtpu, steering, transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layer {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ports: Option<[u16; 2]>,
    /// Of the tunnel that it carries: the TEID or GRE key.
    pub tunnel_id: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Outline {
    pub ether_type: Option<u16>,
    /// The packet's IP layers, the outermost first.
    pub layers: ArrayVec<Layer, 3>,
}

impl Outline {
    pub fn of(frame: &[u8]) -> Self {
        let mut outline = Self::default();
        let Ok(link) = ethernet::parse(frame) else {
            return outline;
        };
        outline.ether_type = Some(link.ether_type);
        let payload = &frame[link.payload..];
        let skip = match link.ether_type {
            ethernet::IPV4 | ethernet::IPV6 => Some(0),
            ethernet::MPLS => steering::label_stack(payload).ok().map(|all| 4 * all.len()),
            ethernet::NSH => steering::parse_nsh(payload).ok().map(|(skip, _)| skip),
            _ => None,
        };
        let mut rest = skip.and_then(|skip| payload.get(skip..));
        while let Some(bytes) = rest.filter(|_| !outline.layers.is_full()) {
            let v6 = ip::is_v6(bytes).ok();
            rest = v6.and_then(|v6| by_family!(v6, |H| outline.add::<H>(bytes)));
        }
        outline
    }

    /// Gives the packet within, if it is a tunnel's.
    fn add<'a, H: Header>(&mut self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let header = H::view(bytes).ok()?;
        self.layers.push(Layer {
            source: H::address(header.source()),
            destination: H::address(header.destination()),
            protocol: header.protocol(),
            ports: None,
            tunnel_id: None,
        });
        let (layer, upper) = (self.layers.last_mut()?, header.upper(bytes).ok()?);
        layer.protocol = upper.protocol;
        if upper.fragment.is_some_and(|part| part.offset != 0) {
            return None;
        }
        let payload = bytes.get(upper.offset..)?;
        if transport::has_ports(upper.protocol) {
            layer.ports = Some([be16(payload, 0)?, be16(payload, 2)?]);
        }
        match (upper.protocol, layer.ports) {
            (ip::UDP, Some([_, GTPU_PORT])) => {
                let message = payload.get(transport::UDP_LEN..)?;
                layer.tunnel_id = be32(message, 4);
                let parsed = gtpu::parse(message).ok()?;
                (message.get(parsed.payload..)).filter(|_| parsed.kind == gtpu::G_PDU)
            }
            (ip::UDP, Some([_, PMIP_UDP_PORT])) => payload.get(transport::UDP_LEN..),
            (ip::GRE, _) => {
                let parsed = gre::parse(payload).ok()?;
                layer.tunnel_id = parsed.key;
                payload.get(parsed.length..)
            }
            (ip::IP_IN_IP | ip::IPV6_IN_IP, _) => Some(payload),
            _ => None,
        }
    }

    pub(super) fn matches(&self, filter: &TraceFilter) -> bool {
        let any = |holds: &dyn Fn(&Layer) -> bool| self.layers.iter().any(holds);
        let has = |prefix: &IpNet| {
            any(&|own| prefix.contains(&own.source) || prefix.contains(&own.destination))
        };
        let is_in = |id: &u32| any(&|own| own.tunnel_id == Some(*id));
        let has_port = |port: u16| any(&|own| own.ports.is_some_and(|both| both.contains(&port)));
        (filter.subscriber.as_ref())
            .is_none_or(|(prefixes, ids)| prefixes.iter().any(has) || ids.iter().any(is_in))
            && filter.tunnel_id.as_ref().is_none_or(is_in)
            && filter.host.as_ref().is_none_or(has)
            && (filter.protocol).is_none_or(|protocol| any(&|own| own.protocol == protocol))
            && filter.port_number.is_none_or(has_port)
    }
}
