//! Command sets (§5.1.1.4): the addresses, endpoints, TEIDs and DPN that the agent assigns. A
//! value that the context already has is kept.

use std::net::IpAddr;

use kedge_core::cluster::Member;
use kedge_model::proto::{
    AddressPool, Context, Dpn, DpnProfile, FpcDirection, GtpType, Instruction, Instructions,
    Profile, Tenant, TunnelParameters,
};
use kedge_model::{Direction, Error, Id, Key, Kind, Result, parsed};

use super::Edit;
use super::pools::{free_prefix, free_teid, worker_of};
use crate::compile::own_profile;

fn profile_mut(context: &mut Context, dir: Direction) -> &mut Profile {
    match dir {
        Direction::Uplink => context.ul.get_or_insert_default(),
        Direction::Downlink => context.dl.get_or_insert_default(),
    }
}

fn has_bit(set: Option<&Instructions>, bit: Instruction) -> bool {
    set.is_some_and(|set| {
        set.instr_3gpp_mob()
            .chain(set.instr_pmip())
            .any(|own| own == bit)
    })
}

/// Carries out the context's `own` command set and the operation's. Returns what the reply is
/// to show, if they ask for anything.
pub fn assign(
    edit: &mut Edit,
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
    let mut context: Context = edit.state.get(key).unwrap_or_default();
    let parent = edit
        .state
        .parent_of(key)
        .and_then(|parent| edit.state.get::<Context>(&parent));
    let named = [Uplink, Downlink].map(asks);
    let dirs = Direction::BOTH
        .into_iter()
        .filter(|&dir| named[dir as usize] || named == [false; 2]);

    // A child has its parent's addresses, unless it asks for more itself.
    if has_bit(own, AssignIp) || asks(AssignIp) && parent.is_none() {
        let assigned = assign_prefixes(edit, key, &mut context, parent.as_ref());
        assigned.map_err(|error| error.at("delegated-ip-prefixes"))?;
    }
    if asks(AssignDpn) {
        assign_dpn(edit, key, &mut context, dirs.clone())?;
    }
    let other = other_node(edit, key, parent.as_ref().unwrap_or(&context));
    let received = Direction::received(other.as_ref().map_or(edit.tx.node().role, |own| own.role));
    let is_relayed = |context: &Context, dir| own_profile(context, dir).relay.is_some();
    let relayed = Some(received.other()).filter(|&dir| is_relayed(&context, dir));
    // Without a relay the node receives one tunnel, whichever direction the bits name.
    let ends = std::iter::once(received).chain(relayed);
    for dir in ends.filter(|dir| relayed.is_none() || dirs.clone().any(|own| own == *dir)) {
        let at = |error: Error| error.at(dir.name());
        if asks(AssignFteidIp) {
            assign_endpoint(
                edit,
                key,
                &mut context,
                parent.as_ref(),
                dir,
                other.as_ref(),
            )
            .map_err(at)?;
        }
        if asks(AssignFteidTeid) {
            let worker = worker_of(edit, &key.tenant, parent.as_ref().unwrap_or(&context));
            assign_teid(edit, &mut context, dir, dir == received, worker).map_err(at)?;
        }
    }
    edit.put(key.clone(), &context);
    Ok(Some(assigned_values(
        &edit.view().with_derived(key, context),
    )))
}

/// Assigns one prefix of each IP version that the context lacks and that the tenant has a pool for.
fn assign_prefixes(
    edit: &mut Edit,
    key: &Key,
    context: &mut Context,
    parent: Option<&Context>,
) -> Result<()> {
    let tenant: Tenant = edit
        .state
        .get(&Key::of_tenant(&key.tenant))
        .unwrap_or_default();
    let root = parent.unwrap_or(context);
    let instance = root.instance.clone();
    let group = context.dpn_group.as_ref().or(root.dpn_group.as_ref());
    let fits = |pool: &&AddressPool| {
        pool.instance.as_deref().unwrap_or("default") == instance.as_deref().unwrap_or("default")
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
        let worker = worker_of(edit, &key.tenant, parent.unwrap_or(context));
        let free = pools.find_map(|pool| free_prefix(edit, &key.tenant, pool, worker));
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

/// The active node of the context's first DPN, if that is another.
fn other_node(edit: &Edit, key: &Key, parent: &Context) -> Option<Member> {
    let site = edit.compiler().site?;
    let first = edit.compiler().dpns_of(key, parent).into_iter().next()?;
    site.active(&first).filter(|_| first != site.dpn).cloned()
}

/// The active node with the fewest sessions, among those of the context's group, or else among
/// those of this node's role. Contexts are counted in the shared state, which is exact where the
/// nodes' reports lag. Only PFCP's sessions are known from reports.
fn least_loaded(edit: &mut Edit, tenant: &Id, group: Option<&String>) -> Result<String> {
    let is_in = |member: &Member, group: &String| {
        let listed = edit
            .state
            .get::<Dpn>(&Key::new(tenant, Kind::Dpn, &member.dpn));
        member.groups.contains(group) || listed.is_some_and(|own| own.dpn_groups.contains(group))
    };
    let fits = |member: &&Member| {
        member.is_active
            && group.map_or(member.role == edit.tx.node().role, |own| is_in(member, own))
    };
    let roster = edit.site.iter().flat_map(|site| &site.roster);
    let load = |own: &&Member| edit.loads.get(&own.dpn).unwrap_or(&0) + own.pfcp_sessions;
    let chosen = roster.filter(fits).min_by_key(load);
    let chosen = chosen.ok_or_else(|| Error::missing("no active node is in it").at("dpn-group"))?;
    *edit.loads.entry(chosen.dpn.clone()).or_default() += 1;
    Ok(chosen.dpn.to_string())
}

fn assign_dpn(
    edit: &mut Edit,
    key: &Key,
    context: &mut Context,
    dirs: impl Iterator<Item = Direction>,
) -> Result<()> {
    let local = match (&edit.site, context.dpns.first()) {
        (None, _) => edit.compiler().local_dpn(&key.tenant),
        (_, Some(first)) => first.dpn_id().to_owned(),
        (_, None) => match edit
            .state
            .parent_of(key)
            .and_then(|key| Some((edit.state.get(&key)?, key)))
        {
            Some((parent, key)) => edit.compiler().dpns_of(&key, &parent)[0].to_string(),
            None => least_loaded(edit, &key.tenant, context.dpn_group.as_ref())?,
        },
    };
    let dpn = edit
        .state
        .get::<Dpn>(&Key::new(&key.tenant, Kind::Dpn, &local));
    if let (Some(dpn), Some(group)) = (dpn, &context.dpn_group)
        && !dpn.dpn_groups.contains(group)
        && edit.site.is_none()
    {
        let cause = format!("this node, DPN '{local}', is not in that group");
        return Err(Error::missing(cause).at("dpn-group"));
    }
    for direction in dirs.map(Direction::to_fpc) {
        let covers = |dpn: &DpnProfile| [direction, FpcDirection::Both].contains(&dpn.direction());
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
    edit: &Edit,
    key: &Key,
    context: &mut Context,
    parent: Option<&Context>,
    dir: Direction,
    other: Option<&Member>,
) -> Result<()> {
    let is_main = dir == Direction::received(other.map_or(edit.tx.node().role, |own| own.role));
    let ends = |context: &Context, dir| {
        let profile = own_profile(context, dir);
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
    let derived = edit.view().with_derived(key, context.clone());
    let [local, remote] = ends(&derived, dir);
    if local.is_some() {
        return Ok(());
    }
    let [sent_from, sent_to] = ends(&derived, dir.other());
    let inherited = parent.and_then(|parent| ends(parent, dir)[0]);
    let address = inherited.or(sent_from).or_else(|| match other {
        Some(member) => member.address_towards(remote.or(sent_to)),
        None => edit.compiler().address_towards(remote.or(sent_to)),
    });
    let address =
        address.ok_or_else(|| Error::missing("the node has no address of the peer's family"))?;
    let profile = profile_mut(context, dir);
    *match is_main {
        true => &mut profile.tunnel_local_address,
        false => &mut profile.relay.get_or_insert_default().tunnel_local_address,
    } = Some(address.to_string());
    Ok(())
}

fn assign_teid(
    edit: &mut Edit,
    context: &mut Context,
    dir: Direction,
    is_main: bool,
    worker: Option<usize>,
) -> Result<()> {
    let own = own_profile(context, dir).into_owned();
    if !is_main {
        let relay = own.relay.unwrap_or_default();
        if relay.tunnel_identifier() == 0 {
            let teid = free_teid(edit, parsed(&relay.tunnel_local_address), worker);
            profile_mut(context, dir)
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
        let teid = free_teid(edit, parsed(&own.tunnel_local_address), worker);
        let tunnel = profile_mut(context, dir)
            .mobility_tunnel_parameters
            .get_or_insert_default();
        tunnel.tunnel_type.get_or_insert(GtpType::Gtpv1.into());
        tunnel.tunnel_identifier = Some(teid.0);
    }
    Ok(())
}

/// The leaves that a command set can assign. The draft's output has no place for the others.
fn assigned_values(context: &Context) -> Context {
    let ends = |dir| {
        let profile = own_profile(context, dir);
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
        (ends != Profile::default()).then(|| ends.into())
    };
    let bare = |dpn: &DpnProfile| DpnProfile {
        profile: None,
        ..dpn.clone()
    };
    Context {
        context_id: context.context_id.clone(),
        delegated_ip_prefixes: context.delegated_ip_prefixes.clone(),
        ul: ends(Direction::Uplink),
        dl: ends(Direction::Downlink),
        dpns: context.dpns.iter().map(bare).collect(),
        ..Context::default()
    }
}
