//! The contexts and policy that a set of logical ports stands for.
//!
//! Ports with a UE prefix in common are one session. Those whose packets go the way that this node
//! sends tunnels are its bearers, under the parent `ports-N` unless one takes all. Those of the
//! other way are rules of its policy.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use ipnet::IpNet;
use kedge_model::proto::{
    Action, AdminState, Context, Descriptor, FpcpPort, FpcpRule, Nexthop, PacketFilter,
    PmipAttribute, PmipAttributeType, Policy, PolicyGroup, PolicyRule, Profile, RuleAction,
    RuleDescriptor, Vport,
};
use kedge_model::{Direction, Error, Id, Key, Result, yang};

use super::changes::at_port;
use super::properties::{Properties, rewrite_action, rewrite_condition, shared_rate, untunnelled};
use super::{Ports, flows};
use crate::compile::{action_kind, descriptor_kind};
use crate::state::Entity;

pub const PORT: &str = "port-";
pub const SESSION: &str = "ports-";
/// The most rules in a session, since each becomes a packet filter whose precedence has eight bits.
const RULES: usize = 256;

struct Port<'a> {
    given: &'a FpcpPort,
    name: String,
    properties: Properties<'a>,
    /// `None` without rules.
    dir: Option<Direction>,
    prefixes: BTreeSet<IpNet>,
}

impl<'a> Port<'a> {
    fn new(given: &'a FpcpPort, sent: Direction) -> Result<Self> {
        let (mut dirs, mut prefixes) = (None, BTreeSet::new());
        for rule in &given.rules {
            let at = |error: Error| error.at_entry("rules", "rule-id", rule.rule_id());
            let missing = || at(Error::missing("it needs a destination-ip or a source-ip"));
            let (prefix, dir) = flows::ue(rule, sent).ok_or_else(missing)?;
            if *dirs.get_or_insert(dir) != dir {
                return Err(at(Error::invalid(
                    "a port's rules must all be for the uplink, or all for the downlink",
                )));
            }
            prefixes.insert(prefix);
        }
        Ok(Self {
            given,
            name: format!("{PORT}{}", given.port_id()),
            properties: Properties::of(given)?,
            dir: dirs,
            prefixes,
        })
    }
}

/// Groups the ports that have prefixes in common, and sorts the groups by their lowest port id.
fn sessions(ports: Vec<Port<'_>>) -> Vec<Vec<Port<'_>>> {
    let mut firsts: Vec<usize> = (0..ports.len()).collect();
    let root = |firsts: &[usize], mut index: usize| {
        while firsts[index] != index {
            index = firsts[index];
        }
        index
    };
    let mut holders = HashMap::default();
    for (index, port) in ports.iter().enumerate() {
        for prefix in &port.prefixes {
            let roots =
                [*holders.entry(*prefix).or_insert(index), index].map(|it| root(&firsts, it));
            firsts[roots[0].max(roots[1])] = roots[0].min(roots[1]);
        }
    }
    let mut sessions = BTreeMap::<_, Vec<_>>::new();
    for (index, port) in ports.into_iter().enumerate() {
        sessions.entry(root(&firsts, index)).or_default().push(port);
    }
    sessions.into_values().collect()
}

/// The lowest id among the ports that share an MBR, and the rate.
type Share = (u32, u64);

fn shares(ports: &Ports) -> Result<HashMap<u32, Share>> {
    let mut shares = HashMap::default();
    for (&id, port) in ports {
        let Some(rate) = shared_rate(port) else {
            continue;
        };
        let members = rate.port_ids.iter().copied().chain([id]);
        let share = (members.clone().min().unwrap_or(id), rate.rate());
        for member in members {
            if *shares.entry(member).or_insert(share) != share {
                let cause = format!("port {member} shares another MBR already");
                return Err(at_port(id)(Error::unsupported(cause)));
            }
        }
    }
    Ok(shares)
}

pub struct Entities {
    pub encoded: BTreeMap<Key, Vec<u8>>,
    tenant: Id,
    sent: Direction,
}

impl Entities {
    pub fn of(ports: &Ports, tenant: &Id, sent: Direction) -> Result<Self> {
        let mut entities = Self {
            encoded: BTreeMap::new(),
            tenant: tenant.clone(),
            sent,
        };
        let shares = shares(ports)?;
        let ports = ports
            .iter()
            .map(|(&id, port)| Port::new(port, sent).map_err(at_port(id)));
        for session in sessions(ports.collect::<Result<_>>()?) {
            entities.session(&session, &shares)?;
        }
        Ok(entities)
    }

    fn put<E: Entity>(&mut self, mut entity: E) -> Result<String> {
        let key = entity.key(&self.tenant);
        let encoded =
            yang::check(&mut entity, kedge_model::FPC).map_err(|error| error.at(key.path()))?;
        self.encoded.insert(key, encoded);
        Ok(entity.id().into())
    }

    fn context(&self, name: &str, [received, sent]: [Profile; 2]) -> Context {
        let (ul, dl) = match self.sent {
            Direction::Downlink => (received, sent),
            Direction::Uplink => (sent, received),
        };
        Context {
            context_id: Some(name.into()),
            ul: Some(ul.into()),
            dl: Some(dl.into()),
            ..Context::default()
        }
    }

    fn session(&mut self, ports: &[Port<'_>], shares: &HashMap<u32, Share>) -> Result<()> {
        let (sent, first) = (self.sent, &ports[0]);
        let name = format!("{SESSION}{}", first.given.port_id());
        let mut rules: Vec<_> = (ports.iter())
            .flat_map(|port| port.given.rules.iter().map(move |rule| (port, rule)))
            .collect();
        rules.sort_by_key(|(_, rule)| flows::rank(rule, sent));
        check_rules(&rules).map_err(at_port(first.given.port_id()))?;
        let numbered = || rules.iter().zip(0..);
        let (returning, bearers): (Vec<_>, Vec<_>) = ports
            .iter()
            .partition(|port| port.dir == Some(sent.other()));

        let mut policy = Vec::new();
        for (&(port, rule), number) in numbered().filter(|((port, _), _)| port.dir != Some(sent)) {
            let id = format!("{}-rule-{}", port.name, rule.rule_id());
            let flow = self.descriptor(id, vec![flows::filter(rule, sent.other(), number)])?;
            let actions = port.properties.actions(port.given, sent.other());
            let actions = actions.map_err(at_port(port.given.port_id()))?;
            policy.extend(self.policy_rules(port, Some(flow), actions)?);
        }
        for port in returning {
            let mut placeholder = self.context(&port.name, Default::default());
            placeholder.set_admin_state(AdminState::Virtual);
            self.put(placeholder)?;
        }
        let common = self.vport(&name, policy)?;

        let is_whole = |port: &Port<'_>| {
            port.given
                .rules
                .iter()
                .all(|rule| flows::narrowing(rule) == 0)
                && ports
                    .iter()
                    .all(|other| other.prefixes.is_subset(&port.prefixes))
        };
        let is_single = matches!(bearers[..], [only] if is_whole(only));
        let mut contexts = Vec::new();
        if !is_single {
            let profiles = if bearers.is_empty() {
                untunnelled(Nexthop::default())
            } else {
                Default::default()
            };
            contexts.push(self.context(&name, profiles));
            contexts[0].vports.extend(common.clone());
        }
        for port in &bearers {
            let mut profiles = port.properties.profiles(port.given)?;
            if !is_single {
                let own = numbered().filter(|((other, _), _)| other.name == port.name);
                let filters = own
                    .map(|((_, rule), number)| flows::filter(rule, sent, number))
                    .collect();
                let flows = Some(self.descriptor(port.name.clone(), filters)?);
                let tunnel = profiles[1]
                    .mobility_tunnel_parameters
                    .get_or_insert_default();
                match tunnel.r#type {
                    Some(_) => tunnel.selector_reference = flows,
                    None => tunnel.tft_reference = flows,
                }
            }
            let mut context = self.context(&port.name, profiles);
            let rewriting = match port.properties.rewrite.and(port.dir) {
                Some(_) => self.policy_rules(port, None, Vec::new())?,
                None => Vec::new(),
            };
            context.vports.extend(
                common
                    .clone()
                    .into_iter()
                    .chain(self.vport(&port.name, rewriting)?),
            );
            context.parent_context = (!is_single).then(|| name.clone());
            context.admin_state = port.dir.is_none().then_some(AdminState::Virtual.into());
            contexts.push(context);
        }
        let prefixes: BTreeSet<_> = ports.iter().flat_map(|port| &port.prefixes).collect();
        contexts[0].delegated_ip_prefixes = prefixes.iter().map(|it| it.to_string()).collect();
        self.share(&mut contexts[0], ports, shares)?;
        contexts
            .into_iter()
            .try_for_each(|context| self.put(context).map(drop))
    }

    /// A shared MBR is a subscriber's rate, which spans whole sessions.
    fn share(
        &self,
        parent: &mut Context,
        ports: &[Port<'_>],
        shares: &HashMap<u32, Share>,
    ) -> Result<()> {
        let share_of = |port: &Port<'_>| shares.get(&port.given.port_id());
        let Some(share @ &(first, rate)) = ports.iter().find_map(share_of) else {
            return Ok(());
        };
        for port in ports {
            let cause = match (port.dir == Some(self.sent.other()), share_of(port)) {
                (true, Some(_)) => "a port of this direction cannot share an MBR",
                (false, own) if own != Some(share) => {
                    "a port with the same prefix shares an MBR, so this one must too"
                }
                _ => continue,
            };
            return Err(at_port(port.given.port_id())(Error::unsupported(cause)));
        }
        let mut attribute = PmipAttribute::default();
        let (kind, leaf, profile) = match self.sent {
            Direction::Uplink => (
                PmipAttributeType::PerMnUl,
                &mut attribute.per_mn_agg_max_ul,
                &mut parent.ul,
            ),
            Direction::Downlink => (
                PmipAttributeType::PerMnDl,
                &mut attribute.per_mn_agg_max_dl,
                &mut parent.dl,
            ),
        };
        *leaf = Some(rate);
        attribute.set_attributetype(kind);
        let qos = profile
            .get_or_insert_default()
            .qos_profile_parameters
            .get_or_insert_default();
        qos.attributes.push(attribute);
        parent.mobile_node = Some(format!("{SESSION}{first}"));
        Ok(())
    }

    fn descriptor(&mut self, id: String, packet_filters: Vec<PacketFilter>) -> Result<String> {
        let mut descriptor = Descriptor {
            descriptor_id: Some(id),
            all_traffic: packet_filters.is_empty().then_some(true),
            packet_filters,
            ..Descriptor::default()
        };
        descriptor.descriptor_type = descriptor_kind(&descriptor).map(Into::into);
        self.put(descriptor)
    }

    fn action(&mut self, port: &Port<'_>, (what, mut action): (&str, Action)) -> Result<String> {
        action.action_id = Some(format!("{}-{what}", port.name));
        action.action_type = action_kind(&action).map(Into::into);
        self.put(action)
    }

    /// For the packets of `flow`: a rule with the port's rewrite, and one for those that it is not for.
    fn policy_rules(
        &mut self,
        port: &Port<'_>,
        flow: Option<String>,
        actions: Vec<(&str, Action)>,
    ) -> Result<Vec<PolicyRule>> {
        let dir = port.dir.unwrap_or(self.sent);
        let rule = |descriptors: Vec<String>, actions: Vec<String>| PolicyRule {
            order: None,
            descriptors: Vec::from_iter(descriptors.into_iter().map(|id| RuleDescriptor {
                descriptor_id: Some(id),
                direction: Some(dir.to_fpc().into()),
            })),
            actions: Vec::from_iter(actions.into_iter().zip(1..).map(|(id, order)| RuleAction {
                action_id: Some(id),
                action_order: Some(order),
            })),
        };
        let actions = actions.into_iter().map(|named| self.action(port, named));
        let mut actions = actions.collect::<Result<Vec<_>>>()?;
        let mut rules = Vec::new();
        if let Some(rewrite) = port.properties.rewrite {
            let condition = rewrite_condition(rewrite).map(|rule| flows::filter(&rule, dir, 0));
            let condition =
                self.descriptor(format!("{}-rewrite", port.name), Vec::from_iter(condition))?;
            let rewrite = self.action(port, ("rewrite", rewrite_action(rewrite)))?;
            let descriptors = flow.iter().cloned().chain([condition]).collect();
            rules.push(rule(
                descriptors,
                actions.iter().cloned().chain([rewrite]).collect(),
            ));
        }
        if let Some(flow) = flow {
            if actions.is_empty() {
                let pass = Action {
                    pass: Some(true),
                    ..Action::default()
                };
                actions.push(self.action(port, ("pass", pass))?);
            }
            rules.push(rule(vec![flow], actions));
        }
        Ok(rules)
    }

    /// Writes a vport, a policy group and a policy of this name, unless there are no rules.
    fn vport(&mut self, name: &str, mut rules: Vec<PolicyRule>) -> Result<Option<String>> {
        if rules.is_empty() {
            return Ok(None);
        }
        rules
            .iter_mut()
            .zip(1..)
            .for_each(|(rule, order)| rule.order = Some(order));
        let (id, admin_state) = (Some(name.to_owned()), None);
        let policies = vec![self.put(Policy {
            policy_id: id.clone(),
            rules,
            admin_state,
        })?];
        let policy_groups = vec![self.put(PolicyGroup {
            policy_group_id: id.clone(),
            policies,
            admin_state,
        })?];
        self.put(Vport {
            vport_id: id,
            policy_groups,
            admin_state,
        })
        .map(Some)
    }
}

fn check_rules(rules: &[(&Port<'_>, &FpcpRule)]) -> Result<()> {
    if rules.len() > RULES {
        return Err(Error::limit(
            RULES,
            "rules in ports that have a prefix in common",
        ));
    }
    let mut seen = HashMap::default();
    for (port, rule) in rules {
        let flow = FpcpRule {
            rule_id: None,
            ..(*rule).clone()
        };
        let id = port.given.port_id();
        if let Some(other) = seen.insert(flow, id).filter(|&other| other != id) {
            return Err(Error::in_use(format_args!(
                "ports {other} and {id} have the same rule"
            )));
        }
    }
    Ok(())
}
