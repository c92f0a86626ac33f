//! A port's properties, as the parts of a context and as actions.

use kedge_model::proto::fpcp_property::Kind;
use kedge_model::proto::{
    Action, FpcpPort, FpcpQos, FpcpRange, FpcpRate, FpcpRewrite, FpcpRule, FpcpTunnel,
    FpcpTunnelType, HeaderRewrite, Nexthop, PmipTunnelType, Profile, QosAction, QosProfile,
    TunnelParameters,
};
use kedge_model::{Direction, Error, Result};

#[derive(Default)]
pub struct Properties<'a> {
    pub tunnel: Option<&'a FpcpTunnel>,
    pub rewrite: Option<&'a FpcpRewrite>,
    pub qos: Option<&'a FpcpQos>,
    pub gateway: Option<&'a String>,
}

/// A port's MBR, if it names other ports to share that with.
pub(super) fn shared_rate(port: &FpcpPort) -> Option<&FpcpRate> {
    let rate = port
        .properties
        .iter()
        .find_map(|property| match &property.kind {
            Some(Kind::Qos(qos)) => qos.mbr.as_ref(),
            _ => None,
        });
    rate.filter(|rate| rate.port_ids.iter().any(|&id| id != port.port_id()))
}

pub(super) fn sharers(port: &FpcpPort) -> &[u32] {
    shared_rate(port).map_or(&[], |rate| &rate.port_ids)
}

fn next_hop(gateway: &str) -> Nexthop {
    Nexthop {
        ip: Some(gateway.into()),
        ..Nexthop::default()
    }
}

/// The profiles of the received and of the sent direction, for a port without a tunnel.
pub fn untunnelled(next_hop: Nexthop) -> [Profile; 2] {
    let mut profiles = <[Profile; 2]>::default();
    profiles[0]
        .mobility_tunnel_parameters
        .get_or_insert_default()
        .none = Some(true);
    profiles[1].nexthop = Some(next_hop.into());
    profiles
}

/// The profiles of the received and of the sent direction of a tunnel.
fn tunnel_profiles(tunnel: &FpcpTunnel) -> Result<[Profile; 2]> {
    use FpcpTunnelType::{Gre, Gtp, IpInIp, Unspecified};
    let has_teid = tunnel.local_teid.or(tunnel.remote_teid).is_some();
    let has_key = tunnel.key.or(tunnel.local_key).is_some();
    let (kind, identifiers) = match tunnel.tunnel_type() {
        Unspecified => return Err(Error::missing("it is needed").at("tunnel-type")),
        kind if has_teid && kind != Gtp => return Err(Error::invalid("only GTP has TEIDs")),
        kind if has_key && kind != Gre => return Err(Error::invalid("only GRE has keys")),
        Gtp => (None, [tunnel.local_teid, tunnel.remote_teid]),
        Gre => (
            Some(PmipTunnelType::Grev1),
            [tunnel.local_key.or(tunnel.key), tunnel.key],
        ),
        IpInIp => (Some(PmipTunnelType::Ipinip), [None; 2]),
    };
    let mut profiles = identifiers.map(|identifier| Profile {
        tunnel_local_address: tunnel.local_address.clone(),
        tunnel_remote_address: tunnel.remote_address.clone(),
        mobility_tunnel_parameters: Some(TunnelParameters {
            tunnel_identifier: kind.is_none().then_some(identifier.unwrap_or(0)),
            r#type: kind.map(Into::into),
            key: kind.and(identifier),
            ..TunnelParameters::default()
        }),
        ..Profile::default()
    });
    let sent = profiles[1]
        .mobility_tunnel_parameters
        .get_or_insert_default();
    sent.sequence_numbers = tunnel.sequence_numbers;
    Ok(profiles)
}

/// The packets that a rewrite applies to. `None` means all packets.
pub(super) fn rewrite_condition(rewrite: &FpcpRewrite) -> Option<FpcpRule> {
    let host = |address: &Option<String>| {
        let length = |text: &String| if text.contains(':') { 128 } else { 32 };
        address
            .as_ref()
            .map(|text| format!("{text}/{}", length(text)))
    };
    let only = |port: Option<u32>| {
        port.map(|_| FpcpRange {
            start: port,
            end: None,
        })
    };
    let rule = FpcpRule {
        source_ip: host(&rewrite.in_src_ip),
        destination_ip: host(&rewrite.in_dst_ip),
        source_port: only(rewrite.in_src_port),
        destination_port: only(rewrite.in_dst_port),
        ..FpcpRule::default()
    };
    (rule != FpcpRule::default()).then_some(rule)
}

pub(super) fn rewrite_action(rewrite: &FpcpRewrite) -> Action {
    Action {
        rewrite: Some(HeaderRewrite {
            source_address: rewrite.out_src_ip.clone(),
            destination_address: rewrite.out_dst_ip.clone(),
            source_port: rewrite.out_src_port,
            destination_port: rewrite.out_dst_port,
        }),
        ..Action::default()
    }
}

impl<'a> Properties<'a> {
    pub fn of(port: &'a FpcpPort) -> Result<Self> {
        let mut all = Self::default();
        for property in &port.properties {
            let at =
                |error: Error| error.at_entry("properties", "property-id", property.property_id());
            let is_second = match &property.kind {
                None => return Err(at(Error::missing("it has no value"))),
                Some(Kind::Tunnel(tunnel)) => all.tunnel.replace(tunnel).is_some(),
                Some(Kind::Rewrite(rewrite)) => all.rewrite.replace(rewrite).is_some(),
                Some(Kind::Qos(qos)) => all.qos.replace(qos).is_some(),
                Some(Kind::Gateway(gateway)) => all.gateway.replace(gateway).is_some(),
            };
            if is_second {
                return Err(at(Error::invalid(
                    "the port has another property of this kind",
                )));
            }
            all.check(port.port_id()).map_err(at)?;
        }
        Ok(all)
    }

    fn check(&self, port: u32) -> Result<()> {
        if let Some(tunnel) = self.tunnel {
            tunnel_profiles(tunnel).map_err(|error| error.at("tunnel"))?;
        }
        if self.rewrite.is_some_and(|rewrite| {
            rewrite_action(rewrite).rewrite == Some(HeaderRewrite::default())
        }) {
            return Err(Error::missing("it has no `out` value").at("rewrite"));
        }
        let Some(qos) = self.qos else {
            return Ok(());
        };
        if qos
            .gbr
            .iter()
            .chain(&qos.mbr)
            .any(|rate| rate.rate.is_none())
        {
            return Err(Error::missing("a GBR or MBR needs its rate").at("qos"));
        }
        match qos
            .gbr
            .iter()
            .flat_map(|gbr| &gbr.port_ids)
            .any(|&id| id != port)
        {
            true => {
                Err(Error::unsupported("a guaranteed rate is one port's").at("qos/gbr/port-ids"))
            }
            false => Ok(()),
        }
    }

    /// The port's MBR, unless it shares that with other ports.
    fn own_rate(&self, port: &FpcpPort) -> Option<u64> {
        self.qos?
            .mbr
            .as_ref()
            .filter(|_| shared_rate(port).is_none())?
            .rate
    }

    /// The profiles that are received and sent, for a port whose packets leave towards the tunnel.
    pub fn profiles(&self, port: &FpcpPort) -> Result<[Profile; 2]> {
        let gateway = self.gateway.map(|gateway| next_hop(gateway));
        let mut profiles = match (self.tunnel, gateway) {
            (None, None) => Default::default(),
            (None, Some(gateway)) => untunnelled(gateway),
            (Some(tunnel), gateway) => {
                let mut profiles = tunnel_profiles(tunnel)?;
                profiles[1].nexthop = gateway.map(Into::into);
                profiles
            }
        };
        profiles[1].qos_profile_parameters = self.qos.map(|qos| QosProfile {
            qci: qos.qci,
            dscp: qos.dscp,
            gbr: qos.gbr.as_ref().and_then(|gbr| gbr.rate),
            mbr: self.own_rate(port),
            ..QosProfile::default()
        });
        Ok(profiles)
    }

    /// The gateway and QoS by name, for a port whose packets go `dir`, out of another's tunnel.
    pub fn actions(&self, port: &FpcpPort, dir: Direction) -> Result<Vec<(&'static str, Action)>> {
        let is_bearers =
            |qos: &FpcpQos| qos.qci.is_some() || qos.gbr.is_some() || qos.dscp.is_some();
        if self.tunnel.is_some() || self.qos.is_some_and(is_bearers) {
            return Err(Error::unsupported(format_args!(
                "at this node a port for the {} takes a gateway, a rewrite and an MBR, but no tunnel, QCI, DSCP or GBR",
                ["uplink", "downlink"][dir as usize]
            )));
        }
        let gateway = self.gateway.map(|gateway| Action {
            nexthop: Some(next_hop(gateway)),
            ..Action::default()
        });
        let qos = self.own_rate(port).map(|mbr| Action {
            qos: Some(QosAction {
                mbr: Some(mbr),
                ..QosAction::default()
            }),
            ..Action::default()
        });
        let named = [("gateway", gateway), ("qos", qos)].into_iter();
        Ok(named
            .filter_map(|(name, action)| Some((name, action?)))
            .collect())
    }
}
