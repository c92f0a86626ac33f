//! The F-TEIDs and UE addresses that the node chooses (TS 29.244 §5.5.3, §5.21.3).

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_core::{AddressPool, Core, Protocol};
use kedge_model::Id;
use pipeline_spec::{Node, SubscriberId};

use super::compile::correlated_subscriber;
use super::networks::Networks;
use super::rules::{Choice, Endpoint, Pdr, Rules, Side, find};
use super::sessions::Session;
use super::wire::{IeType, Writer};
use super::{Path, Settings, kernel, session_id};
use crate::wire::fault::{Cause, Fault, Result, RuleKind};

pub struct Chooser<'a> {
    pub core: &'a mut Core,
    pub settings: &'a Settings,
    pub tenant: &'a Id,
    /// It still has the rules from before the request.
    pub session: &'a Session,
    /// The path of its association, if the kernel receives GTP-U at the node's end of that.
    pub kernel_path: Option<Path>,
}

impl Chooser<'_> {
    /// Fills in what the PDRs leave to the node. Gives the Created PDRs that tell the peer.
    pub fn choose(&mut self, rules: &mut Rules) -> Result<Writer> {
        // The addresses come first, since they decide the worker that the TEIDs are chosen for.
        let mut addresses = [None; 2];
        for v6 in [0, 1] {
            if rules.pdrs.iter().any(|pdr| pdr.wants_address[v6]) {
                let prefix = self.ue_address(rules, v6 == 1)?;
                let wanting = rules.pdrs.iter_mut().filter(|pdr| pdr.wants_address[v6]);
                wanting.for_each(|pdr| pdr.ue.push(prefix));
                addresses[v6] = Some(prefix);
            }
        }
        let mut order = Vec::from_iter(0..rules.pdrs.len());
        order.sort_by_key(|&at| rules.pdrs[at].id);
        let mut created = Writer::default();
        for at in order {
            let (id, mut ies) = (rules.pdrs[at].id, Writer::default());
            if let Some(choice) = rules.pdrs[at].choice {
                let end = self.endpoint(rules, rules.pdrs[at].source, choice);
                let end = end.map_err(|fault| fault.in_rule(RuleKind::Pdr, id))?;
                ies.fteid(end.teid, &end.addresses);
                (rules.pdrs[at].tunnel, rules.pdrs[at].choice) = (Some(end), None);
            }
            let wanted = std::mem::take(&mut rules.pdrs[at].wants_address);
            if wanted != [false; 2] {
                let given = [0, 1].map(|v6| addresses[v6].filter(|_| wanted[v6]));
                let flags = u8::from(wanted[0]) << 1 | u8::from(wanted[1]);
                ies.with(IeType::UeIpAddress, |ie| {
                    (given.iter().flatten())
                        .fold(ie.bytes(&[flags]), |ie, own| ie.address(own.addr()))
                });
            }
            if !ies.0.is_empty() {
                let was = find(&self.session.rules.pdrs, id.into());
                created.with(
                    was.map_or(IeType::CreatedPdr, |_| IeType::UpdatedPdr),
                    |pdr| pdr.ie(IeType::PdrId, &id.to_be_bytes()).bytes(&ies.0),
                );
            }
        }
        Ok(created)
    }

    /// The worker that owns the session's subscriber, or that its addresses or TEIDs give it to.
    fn worker(&mut self, rules: &Rules) -> Option<usize> {
        let subscriber = match rules.qers.iter().find_map(|qer| qer.correlation) {
            None => SubscriberId(session_id(self.session.seid).0),
            correlation => correlated_subscriber(self.session.peer, correlation),
        };
        let prefixes = rules.pdrs.iter().flat_map(Pdr::prefixes).copied();
        let first_teid = rules
            .pdrs
            .iter()
            .find_map(|pdr| Some(pdr.tunnel.as_ref()?.teid));
        (self.core.pipeline().owner(subscriber))
            .or_else(|| self.core.allocator(Protocol::Pfcp).worker_of(prefixes))
            .or_else(|| Some(self.core.pipeline().rss().worker_of_teid(first_teid?)))
    }

    fn endpoint(&mut self, rules: &mut Rules, source: Side, choice: Choice) -> Result<Endpoint> {
        if let Some((_, known)) = rules.chosen.iter().find(|(id, _)| Some(*id) == choice.id) {
            return Ok(known.clone());
        }
        // Open5GS restores a session without its CHOOSE ID, and then uses that for new flows.
        let lacks_id = self.session.is_restored && choice.id.is_some() && rules.chosen.is_empty();
        let mut before =
            (self.session.rules.pdrs.iter()).filter(|pdr| lacks_id && pdr.source == source);
        let restored = before.find_map(|pdr| pdr.tunnel.clone());

        let node = self.core.node();
        let by_kernel = |path: &Path| {
            source == Side::ControlPlane && kernel::carries(node, *path, path.remote.ip())
        };
        let mut addresses = match self.kernel_path.filter(by_kernel) {
            Some(path) => vec![path.local.ip()],
            None => tunnel_addresses(self.settings, node, source),
        };
        let is_open = choice.families == [false; 2];
        addresses.retain(|own| is_open || choice.families[usize::from(own.is_ipv6())]);
        if addresses.is_empty() {
            return Err(Fault::rule(
                "the node has no tunnel address of that IP version",
            ));
        }
        let received_at = Vec::from_iter(addresses.iter().copied().chain(kernel::anchor(node)));
        let end = restored.unwrap_or_else(|| {
            let worker = self.worker(rules);
            loop {
                let teid = (self.core.allocator(Protocol::Pfcp)).teid(&received_at, worker);
                if !(rules.pdrs.iter().flat_map(|pdr| &pdr.tunnel)).any(|own| own.teid == teid) {
                    break Endpoint { teid, addresses };
                }
            }
        });
        rules.chosen.extend(choice.id.map(|id| (id, end.clone())));
        Ok(end)
    }

    /// The address that the session has from a pool, or else a free one.
    fn ue_address(&mut self, rules: &Rules, v6: bool) -> Result<IpNet> {
        let instance = Networks::of(self.settings, self.core, rules)?.instance;
        let worker = self.worker(rules);
        let mut pools = (self.settings.pools.iter())
            .filter(|pool| pool.prefix.addr().is_ipv6() == v6 && rules.is_of(pool.dnn.as_deref()));
        let found = pools.find_map(|pool| {
            let mut own = self.session.rules.pdrs.iter().flat_map(|pdr| &pdr.ue);
            own.find(|own| pool.prefix.contains(*own))
                .copied()
                .or_else(|| {
                    let (name, pool) = (pool.prefix.to_string(), AddressPool::new(pool.prefix));
                    let mut allocator = self.core.allocator(Protocol::Pfcp);
                    allocator.prefix((self.tenant, &name), pool, instance, worker)
                })
        });
        found.ok_or_else(|| {
            let version = if v6 { 6 } else { 4 };
            let why = format!("no pool has a free IPv{version} address for it");
            Fault::new(Cause::AllDynamicAddressesOccupied, why)
        })
    }
}

/// The addresses of the F-TEIDs that the node chooses for one side: at most one of each family, IPv4
/// first. Unless the settings name them, they are those of the node's first link, or for the core
/// side those of the link that has the default route.
pub fn tunnel_addresses(settings: &Settings, node: &Node, side: Side) -> Vec<IpAddr> {
    let stated = match side {
        Side::Core if !settings.core_tunnel_addresses.is_empty() => &settings.core_tunnel_addresses,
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
    let is_global = |own: &IpAddr| !matches!(own, IpAddr::V6(own) if own.is_unicast_link_local());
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
