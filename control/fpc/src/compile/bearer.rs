//! One context with all that it inherits and derives: in each direction, how its packets arrive,
//! which filters they must match, and how they leave.

use std::borrow::Cow;

use ipnet::IpNet;
use kedge_model::proto::{
    Context, Descriptor, DpnGroup, FpcDirection, MobilityProfile, Profile, RelayType,
    TunnelParameters,
};
use kedge_model::{Direction, Error, Key, Result, Serial, parsed, yang};
use pipeline_spec::{Action, Check, Filter, Ingress, LocalTunnel, Marking, NextHop, TunnelKey};

use super::filters::{applies, oriented, packet_filter};
use super::rates::BearerRates;
use super::tunnel::Tunnel;
use super::{Compiler, descriptor_filters, group_peer, nexthop, selector};
use crate::state::Administered;

/// The precedence of a filter that states none, and of a traffic selector.
const LAST: u32 = 256;

/// Lists of filters, each with its precedence.
type Filters = Vec<(u32, Vec<Filter>)>;

pub struct Bearer {
    pub key: Key,
    pub serial: Serial,
    pub is_enabled: bool,
    /// The UE prefixes that the context itself states, without those of its parent.
    pub prefixes: Vec<IpNet>,
    pub vports: Vec<String>,
    pub legs: [Leg; 2],
}

/// A bearer in one direction.
pub struct Leg {
    pub ingress: Option<Ingress>,
    /// The tunnel that `ingress` is, if it is one.
    pub arrival: Tunnel,
    /// `None` takes every packet, and an empty list none.
    pub filters: Option<Filters>,
    pub rates: BearerRates,
    pub marking: Marking,
    pub mtu: Option<u16>,
    pub is_relayed: bool,
    pub action: Action,
}

/// What a context itself states for one direction: `ul` or `dl`, and over it its `dpns` entries.
pub fn own_profile(context: &Context, dir: Direction) -> Cow<'_, Profile> {
    let plain = [&context.ul, &context.dl][dir as usize].as_deref();
    let listed = [FpcDirection::Both, dir.to_fpc()].map(|direction| {
        let mut entries = context.dpns.iter();
        entries
            .find(|dpn| dpn.direction() == direction)?
            .profile
            .as_ref()
    });
    let layers = plain.into_iter().chain(listed.into_iter().flatten());
    let merged = layers
        .map(Cow::Borrowed)
        .reduce(|under, over| Cow::Owned(yang::merge(&*under, &over)));
    merged.unwrap_or_default()
}

/// A child takes what it does not state from its parent, except filters and bearer rates.
fn inherited(parent: &Profile, own: &Profile) -> Profile {
    let mut base = parent.clone();
    if let Some(tunnel) = &mut base.mobility_tunnel_parameters {
        tunnel.packet_filters.clear();
        (tunnel.tft_reference, tunnel.selector_reference) = (None, None);
        tunnel.selector = None;
    }
    if let Some(qos) = &mut base.qos_profile_parameters {
        super::rates::drop_rates(qos);
    }
    yang::merge(&base, own)
}

/// A profile with its tunnel and MTU, after the topology has filled in what the client left out.
struct Side<'a> {
    profile: &'a Profile,
    tunnel: Tunnel,
    mtu: Option<u16>,
}

impl<'a> Side<'a> {
    fn new(profile: &'a Profile, group: Option<&DpnGroup>) -> Result<Self> {
        if !profile.vendor_parameters.is_empty() {
            let error = Error::unsupported("kedge knows no vendor's parameters");
            return Err(error.at("vendor-parameters"));
        }
        let peer =
            group.and_then(|group| group_peer(group, parsed(&profile.tunnel_remote_address)));
        let is_pmip = group.is_some_and(|group| group.mobility_profile() == MobilityProfile::Pmip);
        let mut tunnel = Tunnel::of_profile(profile, is_pmip.then_some(RelayType::Ipinip))?;
        let mut mtu = profile.mtu_size;
        if let Some(peer) = peer {
            tunnel.local = tunnel.local.or(parsed(&peer.local_endpoint_address));
            tunnel.remote = tunnel.remote.or(parsed(&peer.remote_endpoint_address));
            mtu = mtu.or(peer.mtu_size);
        }
        let mtu = mtu.map(|mtu| mtu as u16);
        Ok(Self {
            profile,
            tunnel,
            mtu,
        })
    }

    fn says_no_tunnel(&self) -> bool {
        let parameters = self.profile.mobility_tunnel_parameters.as_ref();
        parameters.is_some_and(TunnelParameters::none)
    }

    /// Packets leave for its next hop as plain IP, where they would take a tunnel.
    fn is_plain(&self) -> bool {
        let untunnelled = self.tunnel.kind.is_none() && self.tunnel.remote.is_none();
        self.profile.nexthop.is_some() && (untunnelled || self.says_no_tunnel())
    }
}

impl Compiler<'_> {
    pub(super) fn bearer(
        &self,
        key: &Key,
        serial: Serial,
        context: &Context,
        parent: Option<&Context>,
    ) -> Result<Bearer> {
        for dpn in &context.dpns {
            let local = self.check_dpn(&key.tenant, dpn.dpn_id());
            local.map_err(|error| error.at_entry("dpns", "dpn-id", dpn.dpn_id()))?;
        }
        let profiles = Direction::BOTH.map(|dir| match (own_profile(context, dir), parent) {
            (own, Some(parent)) => Cow::Owned(inherited(&own_profile(parent, dir), &own)),
            (own, None) => own,
        });
        let root = parent.unwrap_or(context);
        let group = context.dpn_group.as_ref().or(root.dpn_group.as_ref());
        let group = group.map(|id| self.dpn_group(&key.tenant, id)).transpose();
        let group = group.map_err(|error| error.at("dpn-group"))?;
        let side = |dir: Direction| {
            Side::new(&profiles[dir as usize], group.as_ref()).map_err(|e| e.at(dir.name()))
        };
        let mut sides = [side(Direction::Uplink)?, side(Direction::Downlink)?];
        let received = Direction::received(self.node.role);
        let sent_from = sides[received.other() as usize].tunnel.local;
        let local = &mut sides[received as usize].tunnel.local;
        *local = local.or(sent_from);

        let slice = context
            .nrp_id
            .or(root.nrp_id)
            .map(|id| self.slice(id))
            .transpose()?;
        let leg = |dir: Direction| {
            let rates = BearerRates::new([&profiles[0], &profiles[1]], dir)?;
            let filters = self.bearer_filters(key, &sides, dir)?;
            let mut leg = self.leg(&sides, dir).map_err(|e| e.at(dir.name()))?;
            (leg.rates, leg.filters, leg.marking.slice) = (rates, filters, slice);
            Ok::<_, Error>(leg)
        };
        let prefixes = context.delegated_ip_prefixes.iter();
        let with_vports = if context.vports.is_empty() {
            root
        } else {
            context
        };
        Ok(Bearer {
            key: key.clone(),
            serial,
            is_enabled: context.is_enabled() && root.is_enabled(),
            prefixes: prefixes.flat_map(|prefix| prefix.parse()).collect(),
            vports: with_vports.vports.clone(),
            legs: [leg(Direction::Uplink)?, leg(Direction::Downlink)?],
        })
    }

    fn leg(&self, sides: &[Side<'_>; 2], dir: Direction) -> Result<Leg> {
        let (side, opposite) = (&sides[dir as usize], &sides[dir.other() as usize]);
        let profile = side.profile;
        let is_received = dir == Direction::received(self.node.role);
        let relay = profile.relay.as_deref().map(Tunnel::of_relay).transpose()?;
        let (arrival, departure) = match is_received {
            true => (Some(side.tunnel), relay),
            false => (relay, Some(side.tunnel).filter(|_| !side.is_plain())),
        };

        let plain = [Ingress::FromUe, Ingress::ToUe][dir as usize];
        let ingress = match arrival {
            Some(_) if is_received && side.says_no_tunnel() && opposite.is_plain() => Some(plain),
            Some(tunnel) => tunnel
                .received(self)?
                .map(|local| Ingress::Tunnel(local, check(&local, dir, relay.is_some()))),
            None => Some(plain),
        };

        let next_hop = profile
            .nexthop
            .as_ref()
            .map(|hop| nexthop::compile(hop, self.node));
        let next_hop: Option<NextHop> = next_hop.transpose().map_err(|e| e.at("nexthop"))?;
        let next_hop = next_hop.unwrap_or_default();
        let action = match departure {
            None => Action::Route(next_hop),
            Some(tunnel) => match (tunnel.sent(self, dir, profile, next_hop)?, dir) {
                (Some(remote), _) => Action::Tunnel(remote),
                (None, Direction::Downlink) => Action::Buffer { notify: true },
                (None, Direction::Uplink) => Action::Drop,
            },
        };

        let qos = profile.qos_profile_parameters.as_ref();
        let qci = qos.and_then(|qos| qos.qci).map(|qci| qci as u8);
        let dscp = qos.and_then(|qos| qos.dscp).map(|dscp| dscp as u8);
        let dscp = dscp.or_else(|| self.node.settings.qci_dscp.get(&qci?).copied());
        Ok(Leg {
            ingress,
            arrival: arrival.unwrap_or_default(),
            filters: None,
            rates: BearerRates::default(),
            marking: Marking {
                dscp,
                qci,
                slice: None,
            },
            // The MSS of a SYN that is received bounds the segments that are sent back.
            mtu: match departure {
                None => side.mtu.into_iter().chain(opposite.mtu).min(),
                Some(_) => side.mtu,
            },
            is_relayed: relay.is_some(),
            action,
        })
    }

    /// A packet filter counts for the directions that it names, under `ul` or `dl`. Of two with
    /// one identifier, the one on the direction's own side does.
    fn bearer_filters(
        &self,
        key: &Key,
        sides: &[Side<'_>; 2],
        dir: Direction,
    ) -> Result<Option<Filters>> {
        let (mut found, mut identifiers, mut is_restricted) = (Vec::new(), Vec::new(), false);
        for side in [dir, dir.other()] {
            let Some(given) = &sides[side as usize].profile.mobility_tunnel_parameters else {
                continue;
            };
            let at = |error: Error| error.at("mobility-tunnel-parameters").at(side.name());
            let named = given
                .tft_reference
                .as_ref()
                .or(given.selector_reference.as_ref());
            let named = named.map(|id| self.state.follow::<Descriptor>(&key.tenant, id));
            let named = named
                .transpose()
                .map_err(at)?
                .map(|(_, descriptor)| descriptor);
            is_restricted |= side == dir && named.is_some();
            let named = named.filter(Descriptor::is_enabled);
            let (template, selector) = match &named {
                Some(descriptor) => (&descriptor.packet_filters, descriptor.selector.as_ref()),
                None => (&given.packet_filters, given.selector.as_deref()),
            };
            if !template.is_empty() {
                is_restricted &= side != dir;
            }
            for filter in template.iter().filter(|f| applies(f, dir, Some(side))) {
                if !identifiers.contains(&filter.identifier) {
                    identifiers.push(filter.identifier);
                    let precedence = filter.evaluation_precedence.unwrap_or(LAST);
                    found.push((precedence, packet_filter(filter, dir).map_err(at)?));
                }
            }
            match (selector, &named) {
                _ if side != dir => {}
                // RFC 6088 §3.1: the source is the correspondent, whichever way a packet goes.
                (Some(selector), _) => {
                    found.push((
                        LAST,
                        vec![oriented(selector::compile(selector).map_err(at)?, dir)],
                    ));
                }
                (None, Some(named)) if template.is_empty() => {
                    found.push((LAST, descriptor_filters(named, dir)?))
                }
                (None, _) => {}
            }
        }
        Ok((is_restricted || !found.is_empty()).then_some(found))
    }
}

fn check(tunnel: &LocalTunnel, dir: Direction, is_relayed: bool) -> Check {
    let has_identifier = matches!(tunnel.key, TunnelKey::Gtpu(_) | TunnelKey::Gre { .. });
    match dir {
        _ if is_relayed && has_identifier => Check::Nothing,
        Direction::Uplink => Check::Source,
        Direction::Downlink => Check::Destination,
    }
}
