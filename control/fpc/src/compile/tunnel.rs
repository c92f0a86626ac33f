//! A profile's tunnel, as one that is received or one that is sent.

use std::net::IpAddr;

use kedge_model::proto::{GtpType, PmipTunnelType, Profile, Relay, RelayType};
use kedge_model::{Direction, Error, Result, parsed};
use pipeline_spec::{
    GTPU_PORT, LocalTunnel, NextHop, PMIP_UDP_PORT, PduContainer, RemoteTunnel, Teid, TunnelFormat,
    TunnelKey,
};

use super::Compiler;

const LOCAL: &str = "tunnel-local-address";
const REMOTE: &str = "tunnel-remote-address";

/// A tunnel as far as a context states it. Without a `kind`, the context states no tunnel.
#[derive(Clone, Copy, Default)]
pub struct Tunnel {
    pub local: Option<IpAddr>,
    pub remote: Option<IpAddr>,
    pub kind: Option<RelayType>,
    pub identifier: Option<u32>,
    pub qfi: Option<u8>,
    sequenced: bool,
    port: Option<u16>,
    is_relay: bool,
}

impl Tunnel {
    /// `fallback` is the kind of a tunnel whose parameters do not show one.
    pub fn of_profile(profile: &Profile, fallback: Option<RelayType>) -> Result<Self> {
        let mut tunnel = Self {
            local: parsed(&profile.tunnel_local_address),
            remote: parsed(&profile.tunnel_remote_address),
            kind: fallback,
            ..Self::default()
        };
        let Some(given) = &profile.mobility_tunnel_parameters else {
            return Ok(tunnel);
        };
        let no_format = |name: &str, leaf: &str| {
            let error = Error::unsupported(format_args!("{name} names no user-plane format"));
            Err(error.at(leaf).at("mobility-tunnel-parameters"))
        };
        tunnel.kind = match (given.tunnel_type(), given.r#type()) {
            (GtpType::Gtpv2, _) => return no_format("gtpv2", "ietf-dmm-threegpp:tunnel-type"),
            (_, PmipTunnelType::Grev2) => return no_format("grev2", "ietf-dmm-fpc-pmip:type"),
            (GtpType::Gtpv1, _) => Some(RelayType::Gtpu),
            (_, PmipTunnelType::Grev1) => Some(RelayType::Gre),
            (_, PmipTunnelType::Ipinip) => Some(RelayType::Ipinip),
            (_, PmipTunnelType::Udp) => Some(RelayType::Udp),
            _ if given.tunnel_identifier.is_some() => Some(RelayType::Gtpu),
            _ if given.key.is_some() => Some(RelayType::Gre),
            _ => fallback.filter(|_| !given.none()),
        };
        tunnel.identifier = given.tunnel_identifier.or(given.key);
        tunnel.with_options(given.qfi, given.sequence_numbers(), given.remote_port)
    }

    pub fn of_relay(relay: &Relay) -> Result<Self> {
        let tunnel = Self {
            local: parsed(&relay.tunnel_local_address),
            remote: parsed(&relay.tunnel_remote_address),
            kind: Some(
                relay
                    .tunnel_type
                    .map_or(RelayType::Gtpu, |_| relay.tunnel_type()),
            ),
            identifier: relay.tunnel_identifier,
            is_relay: true,
            ..Self::default()
        };
        tunnel.with_options(relay.qfi, relay.sequence_numbers(), relay.remote_port)
    }

    fn with_options(
        mut self,
        qfi: Option<u32>,
        sequenced: bool,
        port: Option<u32>,
    ) -> Result<Self> {
        use RelayType::{Gre, Gtpu, Udp};
        let options: [(bool, &[RelayType], &str); 4] = [
            (self.identifier.is_some(), &[Gtpu, Gre], "a key"),
            (qfi.is_some(), &[Gtpu], "a QFI"),
            (sequenced, &[Gtpu, Gre], "sequence numbers"),
            (port.is_some(), &[Gtpu, Udp], "a port"),
        ];
        for (is_given, kinds, what) in options {
            if is_given && self.kind.is_some_and(|kind| !kinds.contains(&kind)) {
                let cause = format!("this type of tunnel has no room for {what}");
                return Err(Error::unsupported(cause).at(self.parameters()));
            }
        }
        self.qfi = qfi.map(|qfi| qfi as u8);
        self.sequenced = sequenced;
        self.port = port.map(|port| port as u16);
        Ok(self)
    }

    fn parameters(&self) -> &'static str {
        match self.is_relay {
            true => "kedge:relay",
            false => "mobility-tunnel-parameters",
        }
    }

    /// The path of an address leaf within the profile.
    fn leaf(&self, name: &str) -> String {
        match self.is_relay {
            true => format!("kedge:relay/{name}"),
            false => name.to_owned(),
        }
    }

    /// The path within the profile of what tells this tunnel from others.
    pub fn identifier_path(&self) -> String {
        let leaf = match self.kind {
            _ if self.is_relay => "tunnel-identifier",
            Some(RelayType::Gre) => "ietf-dmm-fpc-pmip:key",
            _ => "ietf-dmm-threegpp:tunnel-identifier",
        };
        format!("{}/{leaf}", self.parameters())
    }

    fn check_local(&self, compiler: &Compiler<'_>) -> Result<()> {
        match self.local {
            Some(local) if !compiler.addresses.contains(&local) => {
                let cause = format!("{local} is not an address of this node");
                Err(Error::invalid(cause).at(self.leaf(LOCAL)))
            }
            _ => Ok(()),
        }
    }

    fn checked_remote(&self) -> Result<Option<IpAddr>> {
        let Some(remote) = self.remote else {
            return Ok(None);
        };
        let cause = match self.local {
            _ if remote.is_unspecified() => return Ok(None),
            _ if remote.is_multicast() => format!("{remote} is a multicast address"),
            Some(local) if local.is_ipv4() != remote.is_ipv4() => {
                format!("{remote} and the local address {local} are of different families")
            }
            _ => return Ok(Some(remote)),
        };
        Err(Error::invalid(cause).at(self.leaf(REMOTE)))
    }

    pub fn received(&self, compiler: &Compiler<'_>) -> Result<Option<LocalTunnel>> {
        let needed = |path: String| Error::missing("a received tunnel needs it").at(path);
        let from = || {
            self.checked_remote()?
                .ok_or_else(|| needed(self.leaf(REMOTE)))
        };
        let key = match (self.kind, self.identifier) {
            (None | Some(RelayType::Unspecified), _) => return Ok(None),
            (Some(RelayType::Gtpu), Some(0)) => return Ok(None),
            (Some(RelayType::Gtpu), Some(teid)) => TunnelKey::Gtpu(Teid(teid)),
            (Some(RelayType::Gtpu), None) => return Err(needed(self.identifier_path())),
            (Some(RelayType::Gre), Some(key)) => TunnelKey::Gre { key },
            (Some(RelayType::Gre), None) => TunnelKey::KeylessGre { from: from()? },
            (Some(RelayType::Ipinip), _) => TunnelKey::IpInIp { from: from()? },
            (Some(RelayType::Udp), _) => TunnelKey::Udp { from: from()? },
        };
        self.check_local(compiler)?;
        let address = self.local.ok_or_else(|| needed(self.leaf(LOCAL)))?;
        Ok(Some(LocalTunnel { address, key }))
    }

    /// `None` while its far end is not known.
    pub fn sent(
        &self,
        compiler: &Compiler<'_>,
        dir: Direction,
        profile: &Profile,
        next_hop: NextHop,
    ) -> Result<Option<RemoteTunnel>> {
        self.check_local(compiler)?;
        let Some(destination) = self.checked_remote()? else {
            return Ok(None);
        };
        let (sequenced, uplink) = (self.sequenced, dir == Direction::Uplink);
        let format = match (self.kind, self.identifier) {
            (None | Some(RelayType::Unspecified), _) => return Ok(None),
            (Some(RelayType::Gtpu), None | Some(0)) => return Ok(None),
            (Some(RelayType::Gtpu), Some(teid)) => TunnelFormat::Gtpu {
                teid: Teid(teid),
                port: self.port.unwrap_or(GTPU_PORT),
                sequenced,
                container: self.qfi.map(|qfi| PduContainer { qfi, uplink }),
            },
            (Some(RelayType::Gre), key) => TunnelFormat::Gre { key, sequenced },
            (Some(RelayType::Ipinip), _) => TunnelFormat::IpInIp,
            (Some(RelayType::Udp), _) => TunnelFormat::Udp {
                port: self.port.unwrap_or(PMIP_UDP_PORT),
            },
        };
        Ok(Some(RemoteTunnel {
            source: self.local,
            destination,
            format,
            instance: compiler.instance(profile.transport_instance.as_deref())?,
            next_hop,
        }))
    }
}
