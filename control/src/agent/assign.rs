//! Command sets (§5.1.1.4): the addresses, endpoints, TEIDs and DPN that the agent assigns. A
//! value that the context already has is kept.
//!
//! Each search goes on from where the last one ended, so what is freed is not used again until
//! the search comes round.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use ipnet::IpNet;
use pipeline_spec::{LocalTunnel, Teid, TunnelKey};

use super::Agent;
use crate::compile::{Way, own_profile, parsed};
use crate::model::{Id, Key, Kind, Link};
use crate::proto::{
    AddressPool, Context, Direction, Dpn, DpnProfile, GtpType, Instruction, Instructions, Profile,
    Tenant, TunnelParameters,
};
use crate::{Error, Result};

#[derive(Default)]
pub struct Cursors {
    last_teid: u32,
    pools: HashMap<Id, HashMap<String, PoolCursor>>,
}

#[derive(Clone, Copy, Default)]
struct PoolCursor {
    next: u128,
    /// The pool, and the count of released claims, when it was last found full.
    full: Option<(Blocks, u64)>,
}

impl Cursors {
    /// Forgets the tenant's other pools.
    pub fn keep_pools(&mut self, tenant: &Id, pools: &[AddressPool]) {
        if let Some(mut cursors) = self.pools.remove(tenant).filter(|_| !pools.is_empty()) {
            cursors.retain(|name, _| pools.iter().any(|pool| pool.name() == name));
            self.pools.insert(tenant.clone(), cursors);
        }
    }
}

/// A pool's prefix, cut into those that are assigned.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Blocks {
    prefix: IpNet,
    length: u8,
}

impl Blocks {
    fn of(pool: &AddressPool) -> Result<Self> {
        let prefix: IpNet =
            parsed(&pool.prefix).ok_or_else(|| Error::missing("a pool needs it").at("prefix"))?;
        let length = pool
            .assigned_length
            .map_or(prefix.max_prefix_len().min(64), |length| length as u8);
        let (shortest, longest) = (prefix.prefix_len(), prefix.max_prefix_len());
        if !(shortest..=longest).contains(&length) {
            let cause = format!("{length} is outside the range {shortest} to {longest}");
            return Err(Error::invalid(cause).at("assigned-length"));
        }
        Ok(Self { prefix, length })
    }

    fn count(self) -> u128 {
        1 << (self.length - self.prefix.prefix_len()).min(127)
    }

    /// `None` for the network and broadcast addresses of a pool of single addresses.
    fn nth(self, position: u128) -> Option<IpNet> {
        let host_bits = self.prefix.max_prefix_len() - self.length;
        if host_bits == 0 && self.count() > 2 && (position == 0 || position == self.count() - 1) {
            return None;
        }
        let offset = position.unbounded_shl(host_bits.into());
        let address: IpAddr = match self.prefix.network() {
            IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() | offset as u32).into(),
            IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() | offset).into(),
        };
        IpNet::new(address, self.length).ok()
    }
}

impl Tenant {
    pub(super) fn check_pools(&self) -> Result<()> {
        let mut ranges = Vec::new();
        for pool in &self.pools {
            let at = |error: Error| error.at_entry("kedge:pools", "name", pool.name());
            ranges.push((
                &pool.instance,
                Blocks::of(pool).map_err(at)?.prefix,
                pool.name(),
            ));
        }
        ranges.sort_unstable();
        let overlap =
            |pair: &&[(_, IpNet, _)]| pair[0].0 == pair[1].0 && pair[0].1.contains(&pair[1].1);
        match ranges.windows(2).find(overlap) {
            Some(pair) => Err(
                Error::invalid(format_args!("it overlaps the pool '{}'", pair[0].2)).at_entry(
                    "kedge:pools",
                    "name",
                    pair[1].2,
                ),
            ),
            None => Ok(()),
        }
    }
}

fn profile_mut(context: &mut Context, way: Way) -> &mut Profile {
    match way {
        Way::Up => context.ul.get_or_insert_default(),
        Way::Down => context.dl.get_or_insert_default(),
    }
}

fn has_bit(set: Option<&Instructions>, bit: Instruction) -> bool {
    set.is_some_and(|set| {
        set.instr_3gpp_mob()
            .chain(set.instr_pmip())
            .any(|own| own == bit)
    })
}

impl Agent {
    /// Carries out the context's `own` command set and the operation's. Returns what the reply is
    /// to show, if they ask for anything.
    pub(super) fn assign(
        &mut self,
        key: &Key,
        own: Option<&Instructions>,
        of_operation: Option<&Instructions>,
    ) -> Result<Option<Context>> {
        use Instruction::{AssignDpn, AssignFteidIp, AssignFteidTeid, AssignIp, Downlink, Uplink};
        let mut pmip = own
            .into_iter()
            .chain(of_operation)
            .flat_map(|set| set.instr_pmip());
        if pmip.any(|bit| matches!(bit, AssignFteidIp | AssignFteidTeid)) {
            return Err(Error::invalid("instr-pmip has no bits for an F-TEID").at("instructions"));
        }
        let asks = |bit| has_bit(own, bit) || has_bit(of_operation, bit);
        if ![AssignIp, AssignFteidIp, AssignFteidTeid, AssignDpn]
            .into_iter()
            .any(asks)
        {
            return Ok(None);
        }
        let mut context: Context = self.state.get(key).unwrap_or_default();
        let parent = self
            .parent_of(key)
            .and_then(|parent| self.state.get::<Context>(&parent));
        let named = [Uplink, Downlink].map(asks);
        let ways = Way::BOTH
            .into_iter()
            .filter(|&way| named[way as usize] || named == [false; 2]);

        // A child has its parent's addresses, unless it asks for more itself.
        if has_bit(own, AssignIp) || asks(AssignIp) && parent.is_none() {
            let assigned = self.assign_prefixes(key, &mut context, parent.as_ref());
            assigned.map_err(|error| error.at("delegated-ip-prefixes"))?;
        }
        if asks(AssignDpn) {
            self.assign_dpn(key, &mut context, ways.clone())?;
        }
        let received = Way::received(self.node.role);
        let is_relayed = |context: &Context, way| own_profile(context, way).relay.is_some();
        let relayed = Some(received.other()).filter(|&way| is_relayed(&context, way));
        // Without a relay the node receives one tunnel, whichever direction the bits name.
        let ends = std::iter::once(received).chain(relayed);
        for way in ends.filter(|way| relayed.is_none() || ways.clone().any(|own| own == *way)) {
            let at = |error: Error| error.at(way.name());
            if asks(AssignFteidIp) {
                self.assign_endpoint(key, &mut context, parent.as_ref(), way)
                    .map_err(at)?;
            }
            if asks(AssignFteidTeid) {
                self.assign_teid(&mut context, way).map_err(at)?;
            }
        }
        self.state.put(key.clone(), &context);
        Ok(Some(assigned_values(&self.with_derived(key, context))))
    }

    /// One prefix of each family that the context lacks and that has a pool.
    fn assign_prefixes(
        &mut self,
        key: &Key,
        context: &mut Context,
        parent: Option<&Context>,
    ) -> Result<()> {
        let tenant: Tenant = self
            .state
            .get(&Key::of_tenant(&key.tenant))
            .unwrap_or_default();
        let root = parent.unwrap_or(context);
        let instance = root.instance.clone();
        let group = context.dpn_group.as_ref().or(root.dpn_group.as_ref());
        let fits = |pool: &&AddressPool| {
            pool.instance.as_deref().unwrap_or("default")
                == instance.as_deref().unwrap_or("default")
                && (pool.dpn_group.is_none() || pool.dpn_group.as_ref() == group)
                && (pool.service.is_none() || pool.service == root.service)
        };
        let pools: Vec<_> = tenant.pools.iter().filter(fits).collect();
        for is_ipv6 in [false, true] {
            let of_family = |prefix: &str| prefix.contains(':') == is_ipv6;
            let mut pools = pools
                .iter()
                .filter(|pool| of_family(pool.prefix()))
                .peekable();
            let has_one = context
                .delegated_ip_prefixes
                .iter()
                .any(|own| of_family(own));
            let Some(first) = pools.peek().filter(|_| !has_one).map(|pool| pool.name()) else {
                continue;
            };
            let free = pools.find_map(|pool| self.free_prefix(&key.tenant, pool));
            let free =
                free.ok_or_else(|| Error::full(format_args!("the pool '{first}' is used up")))?;
            context.delegated_ip_prefixes.push(free.to_string());
        }
        match context.delegated_ip_prefixes.is_empty() {
            true => Err(Error::missing(
                "assign-ip finds no pool for it in the tenant's kedge:pools",
            )),
            false => Ok(()),
        }
    }

    /// A prefix of the pool that no context states and no session has.
    pub(super) fn free_prefix(&mut self, tenant: &Id, pool: &AddressPool) -> Option<IpNet> {
        let blocks = Blocks::of(pool).ok()?;
        let instance = self.compiler().instance(pool.instance.as_deref()).ok()?;
        let cursors = self.cursors.pools.entry(tenant.clone()).or_default();
        let cursor = cursors.entry(pool.name().to_owned()).or_default();
        let mut full = Some((blocks, self.state.index.released()));
        if cursor.full == full {
            return None;
        }
        for _ in 0..blocks.count() {
            let position = cursor.next % blocks.count();
            cursor.next = position + 1;
            let Some(prefix) = blocks.nth(position) else {
                continue;
            };
            let claim = Link::prefix(pool.instance.as_deref(), &prefix.to_string());
            if self.state.index.is_held(&claim) || self.addresses.contains(&prefix.addr()) {
                continue;
            }
            if self.pipeline.prefix_holder(instance, prefix).is_none() {
                return Some(prefix);
            }
            // The index will not show when this one is given up.
            full = None;
        }
        cursor.full = full;
        None
    }

    /// A TEID that no context states and that no session receives at `address`.
    pub(super) fn free_teid(&mut self, address: Option<IpAddr>) -> Teid {
        loop {
            self.cursors.last_teid = self.cursors.last_teid.checked_add(1).unwrap_or(1);
            let teid = Teid(self.cursors.last_teid);
            let is_received = |address| {
                let key = TunnelKey::Gtpu(teid);
                self.pipeline
                    .tunnel_holder(&LocalTunnel { address, key })
                    .is_some()
            };
            let is_taken =
                address.map_or_else(|| self.node.addresses().any(is_received), is_received);
            if !is_taken && !self.state.index.is_held(&Link::teid(teid.0)) {
                return teid;
            }
        }
    }

    fn assign_dpn(
        &self,
        key: &Key,
        context: &mut Context,
        ways: impl Iterator<Item = Way>,
    ) -> Result<()> {
        let local = self.compiler().local_dpn(&key.tenant);
        let dpn = self
            .state
            .get::<Dpn>(&Key::new(&key.tenant, Kind::Dpn, &local));
        if let (Some(dpn), Some(group)) = (dpn, &context.dpn_group)
            && !dpn.dpn_groups.contains(group)
        {
            let cause = format!("this node, DPN '{local}', is not in that group");
            return Err(Error::missing(cause).at("dpn-group"));
        }
        for direction in ways.map(Way::direction) {
            let covers = |dpn: &DpnProfile| [direction, Direction::Both].contains(&dpn.direction());
            if !context.dpns.iter().any(covers) {
                context.dpns.push(DpnProfile {
                    dpn_id: Some(local.clone()),
                    direction: Some(direction.into()),
                    profile: None,
                });
            }
        }
        Ok(())
    }

    /// The local address of the tunnel that is received in this direction. One that follows from
    /// the topology is not stored, so that it goes on following it.
    fn assign_endpoint(
        &self,
        key: &Key,
        context: &mut Context,
        parent: Option<&Context>,
        way: Way,
    ) -> Result<()> {
        let is_main = way == Way::received(self.node.role);
        let ends = |context: &Context, way| {
            let profile = own_profile(context, way);
            match profile.relay.as_deref() {
                _ if is_main => [
                    parsed(&profile.tunnel_local_address),
                    parsed(&profile.tunnel_remote_address),
                ],
                Some(relay) => [
                    parsed(&relay.tunnel_local_address),
                    parsed(&relay.tunnel_remote_address),
                ],
                None => [None::<IpAddr>; 2],
            }
        };
        let derived = self.with_derived(key, context.clone());
        let [local, remote] = ends(&derived, way);
        if local.is_some() {
            return Ok(());
        }
        let [sent_from, sent_to] = ends(&derived, way.other());
        let inherited = parent.and_then(|parent| ends(parent, way)[0]);
        let address = inherited
            .or(sent_from)
            .or_else(|| self.compiler().address_towards(remote.or(sent_to)));
        let address = address
            .ok_or_else(|| Error::missing("the node has no address of the peer's family"))?;
        let profile = profile_mut(context, way);
        *match is_main {
            true => &mut profile.tunnel_local_address,
            false => &mut profile.relay.get_or_insert_default().tunnel_local_address,
        } = Some(address.to_string());
        Ok(())
    }

    fn assign_teid(&mut self, context: &mut Context, way: Way) -> Result<()> {
        let own = own_profile(context, way).into_owned();
        if way != Way::received(self.node.role) {
            let relay = own.relay.unwrap_or_default();
            if relay.tunnel_identifier() == 0 {
                let teid = self.free_teid(parsed(&relay.tunnel_local_address));
                profile_mut(context, way)
                    .relay
                    .get_or_insert_default()
                    .tunnel_identifier = Some(teid.0);
            }
            return Ok(());
        }
        let given = own.mobility_tunnel_parameters.unwrap_or_default();
        if given.none() || given.r#type.is_some() || given.key.is_some() {
            return Err(Error::invalid("assign-fteid-teid needs a GTP-U tunnel"));
        }
        if given.tunnel_identifier() == 0 {
            let teid = self.free_teid(parsed(&own.tunnel_local_address));
            let tunnel = profile_mut(context, way)
                .mobility_tunnel_parameters
                .get_or_insert_default();
            tunnel.tunnel_type.get_or_insert(GtpType::Gtpv1.into());
            tunnel.tunnel_identifier = Some(teid.0);
        }
        Ok(())
    }
}

/// The leaves that a command set can assign. The draft's output has no place for the others.
fn assigned_values(context: &Context) -> Context {
    let ends = |way| {
        let profile = own_profile(context, way);
        let tunnel = profile.mobility_tunnel_parameters.as_ref();
        let tunnel = tunnel.filter(|tunnel| tunnel.tunnel_identifier.is_some());
        let ends = Profile {
            tunnel_local_address: profile.tunnel_local_address.clone(),
            tunnel_remote_address: profile.tunnel_remote_address.clone(),
            mobility_tunnel_parameters: tunnel.map(|tunnel| TunnelParameters {
                tunnel_type: tunnel.tunnel_type,
                tunnel_identifier: tunnel.tunnel_identifier,
                ..TunnelParameters::default()
            }),
            relay: profile.relay.clone(),
            ..Profile::default()
        };
        Some(ends).filter(|ends| *ends != Profile::default())
    };
    let bare = |dpn: &DpnProfile| DpnProfile {
        profile: None,
        ..dpn.clone()
    };
    Context {
        context_id: context.context_id.clone(),
        delegated_ip_prefixes: context.delegated_ip_prefixes.clone(),
        ul: ends(Way::Up),
        dl: ends(Way::Down),
        dpns: context.dpns.iter().map(bare).collect(),
        ..Context::default()
    }
}
