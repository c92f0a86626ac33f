//! The F-TEIDs and UE addresses that the node chooses (TS 29.244 §5.5.3, §5.21.3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_core::Claim;
use pipeline_spec::{InstanceId, LocalTunnel, Teid, Time, TunnelKey};

use super::fault::{Cause, Fault, Result, RuleKind};
use super::networks::Networks;
use super::rules::{Choice, Endpoint, Rules, Side, find};
use super::sessions::Session;
use super::wire::{IeType, Writer};
use super::{Pfcp, Plane, Pool, Settings, kernel};

/// Each search goes on from where the last one ended, so what is freed rests for a while.
pub struct Cursors {
    pub last_teid: u32,
    /// For each pool: the next position, and until when it counts as used up.
    pub pools: Vec<(u64, Time)>,
}

impl Cursors {
    /// A control plane restores its sessions with their old TEIDs while new ones are being
    /// chosen, so each run of the node starts somewhere else.
    pub fn new(started: u32, settings: &Settings) -> Self {
        Self {
            last_teid: started.wrapping_mul(0x9e37_79b9) >> 1 | 1 << 30,
            pools: vec![Default::default(); settings.pools.len()],
        }
    }

    pub fn note_free_address(&mut self) {
        self.pools
            .iter_mut()
            .for_each(|pool| pool.1 = Default::default());
    }
}

impl Pfcp {
    /// A pool that stays goes on from where it was.
    pub fn set_pools(&mut self, pools: Vec<Pool>) {
        let prefixes = self.settings.pools.iter().map(|pool| pool.prefix);
        let old: HashMap<_, _> = prefixes.zip(self.cursors.pools.drain(..)).collect();
        let cursor = |pool: &Pool| old.get(&pool.prefix).copied().unwrap_or_default();
        self.cursors.pools = pools.iter().map(cursor).collect();
        self.settings.pools = pools;
    }

    /// At most one of each family, IPv4 first. Unless the settings say otherwise, they are the
    /// node's first ones, but for the core side those on the link of the default route.
    pub(super) fn tunnel_addresses(&self, plane: &Plane, side: Side) -> Vec<IpAddr> {
        let (settings, node) = (&self.settings, plane.node);
        let stated = match side {
            Side::Core if !settings.core_tunnel_addresses.is_empty() => {
                &settings.core_tunnel_addresses
            }
            _ => &settings.tunnel_addresses,
        };
        let defaults = node
            .routes
            .iter()
            .filter(|own| side == Side::Core && own.prefix.prefix_len() == 0);
        let mut gateways = defaults
            .flat_map(|own| &own.gateways)
            .filter_map(|own| own.address);
        let on_link = |gateway| {
            let mut links = node.interfaces.iter();
            links.find(|link| link.addresses.iter().any(|own| own.contains(&gateway)))
        };
        let mut links = node.interfaces.iter();
        let link = (gateways.find_map(|own: IpAddr| on_link(own)))
            .or_else(|| links.find(|link| !link.addresses.is_empty()));
        let is_global =
            |own: &IpAddr| !matches!(own, IpAddr::V6(own) if own.is_unicast_link_local());
        let of_link = link
            .iter()
            .flat_map(|link| &link.addresses)
            .map(IpNet::addr);
        let first = |v4: bool| match stated.is_empty() {
            true => of_link
                .clone()
                .filter(is_global)
                .find(|own| own.is_ipv4() == v4),
            false => stated.iter().copied().find(|own| own.is_ipv4() == v4),
        };
        [true, false].into_iter().filter_map(first).collect()
    }

    /// Fills in what the PDRs leave to the node. Gives the Created PDRs that tell the peer.
    pub(super) fn choose(
        &mut self,
        plane: &Plane,
        session: &Session,
        rules: &mut Rules,
    ) -> Result<Writer> {
        let (mut created, mut addresses) = (Writer::default(), [None; 2]);
        let mut order: Vec<_> = (0..rules.pdrs.len()).collect();
        order.sort_by_key(|&at| rules.pdrs[at].id);
        for at in order {
            let (id, mut ies) = (rules.pdrs[at].id, Writer::default());
            let in_pdr = |fault: Fault| fault.in_rule(RuleKind::Pdr, id);
            let is_new = find(&session.rules.pdrs, id.into()).is_none();
            if let Some(choice) = rules.pdrs[at].choice {
                let end = self
                    .endpoint(plane, session, rules, at, choice)
                    .map_err(in_pdr)?;
                ies.fteid(end.teid, &end.addresses);
                (rules.pdrs[at].tunnel, rules.pdrs[at].choice) = (Some(end), None);
            }
            let wanted = std::mem::take(&mut rules.pdrs[at].wants_address);
            for v6 in [0, 1].into_iter().filter(|&v6| wanted[v6]) {
                let prefix = match addresses[v6] {
                    Some(prefix) => prefix,
                    None => self.ue_address(plane, session, rules, v6 == 1)?,
                };
                addresses[v6] = Some(prefix);
                rules.pdrs[at].ue.push(prefix);
            }
            if wanted != [false; 2] {
                let given = addresses
                    .iter()
                    .zip(wanted)
                    .filter_map(|(own, is)| own.filter(|_| is));
                let flags = u8::from(wanted[0]) << 1 | u8::from(wanted[1]);
                ies.with(IeType::UeIpAddress, |ie| {
                    given.fold(ie.bytes(&[flags]), |ie, own| ie.address(own.addr()))
                });
            }
            if !ies.0.is_empty() {
                let kind = if is_new {
                    IeType::CreatedPdr
                } else {
                    IeType::UpdatedPdr
                };
                created.with(kind, |pdr| {
                    pdr.ie(IeType::PdrId, &id.to_be_bytes()).bytes(&ies.0)
                });
            }
        }
        Ok(created)
    }

    fn endpoint(
        &mut self,
        plane: &Plane,
        session: &Session,
        rules: &mut Rules,
        position: usize,
        choice: Choice,
    ) -> Result<Endpoint> {
        let source = rules.pdrs[position].source;
        if let Some((_, known)) = rules.chosen.iter().find(|(id, _)| Some(*id) == choice.id) {
            return Ok(known.clone());
        }
        // Open5GS restores a session without its CHOOSE ID, and then uses that for new flows.
        let mut before = session.rules.pdrs.iter().filter(|pdr| pdr.source == source);
        let restored = before.find_map(|pdr| pdr.tunnel.clone());
        let restored = restored
            .filter(|_| session.is_restored && choice.id.is_some() && rules.chosen.is_empty());

        let path = self.associations[&session.peer].path;
        let by_kernel = source == Side::ControlPlane
            && kernel::carries(plane.node, path, path.remote.ip())
            && self
                .kernel_tunnels
                .iter()
                .any(|own| own.ip() == path.local.ip());
        let mut addresses = match by_kernel {
            true => vec![path.local.ip()],
            false => self.tunnel_addresses(plane, source),
        };
        let is_open = choice.families == [false; 2];
        addresses.retain(|own| is_open || choice.families[usize::from(own.is_ipv6())]);
        if addresses.is_empty() {
            return Err(Fault::rule(
                "the node has no tunnel address of that IP version",
            ));
        }
        let end = restored.unwrap_or_else(|| Endpoint {
            teid: self.free_teid(plane, rules, &addresses),
            addresses,
        });
        rules.chosen.extend(choice.id.map(|id| (id, end.clone())));
        Ok(end)
    }

    fn free_teid(&mut self, plane: &Plane, rules: &Rules, addresses: &[IpAddr]) -> Teid {
        loop {
            self.cursors.last_teid = self.cursors.last_teid.checked_add(1).unwrap_or(1);
            let teid = Teid(self.cursors.last_teid);
            let is_received = |address| {
                let key = TunnelKey::Gtpu(teid);
                plane
                    .pipeline
                    .tunnel_holder(&LocalTunnel { address, key })
                    .is_some()
            };
            let mut own = rules.pdrs.iter().flat_map(|pdr| &pdr.tunnel);
            if !(addresses
                .iter()
                .copied()
                .chain(kernel::anchor(plane.node))
                .any(is_received)
                || own.any(|own| own.teid == teid)
                || plane.claims.is_claimed(Claim::teid(teid.0)))
            {
                return teid;
            }
        }
    }

    /// The address that the session has from a pool, or else a free one.
    fn ue_address(
        &mut self,
        plane: &Plane,
        session: &Session,
        rules: &Rules,
        v6: bool,
    ) -> Result<IpNet> {
        let instance = Networks::of(&self.settings, plane, rules)?.instance;
        let pools = self.settings.pools.iter().zip(&mut self.cursors.pools);
        let mut pools = pools.filter(|(pool, _)| {
            pool.prefix.addr().is_ipv6() == v6 && rules.is_of(pool.dnn.as_deref())
        });
        let found = pools.find_map(|(pool, (next, full_until))| {
            let mut own = session.rules.pdrs.iter().flat_map(|pdr| &pdr.ue).copied();
            let found = own.find(|own| pool.prefix.contains(own)).or_else(|| {
                (*full_until <= plane.now).then(|| search(plane, instance, pool.prefix, next))?
            });
            // Nothing tells when an FPC context gives an address up.
            if found.is_none() && *full_until <= plane.now {
                *full_until = plane.now + Duration::from_secs(1);
            }
            found
        });
        found.ok_or_else(|| {
            let why = format!(
                "no pool has a free IPv{} address for it",
                if v6 { 6 } else { 4 }
            );
            Fault::new(Cause::AllDynamicAddressesOccupied, why)
        })
    }
}

fn search(plane: &Plane, instance: InstanceId, pool: IpNet, next: &mut u64) -> Option<IpNet> {
    let length = pool.max_prefix_len().min(64);
    let count = 1u64 << length.checked_sub(pool.prefix_len())?.min(63);
    (0..count).find_map(|_| {
        let position = std::mem::replace(next, (*next + 1) % count);
        let address: IpAddr = match pool.network() {
            IpAddr::V4(_) if count > 2 && (position == 0 || position == count - 1) => return None,
            IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | position as u32).into(),
            IpAddr::V6(first) => {
                Ipv6Addr::from_bits(first.to_bits() | u128::from(position) << 64).into()
            }
        };
        let prefix = IpNet::new(address, length).ok()?;
        let is_free = plane.pipeline.prefix_holder(instance, prefix).is_none()
            && !plane
                .claims
                .is_claimed(Claim::prefix(None, &prefix.to_string()))
            && !plane.node.addresses().any(|own| prefix.contains(&own));
        is_free.then_some(prefix)
    })
}
