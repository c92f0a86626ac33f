//! The routing instances and the slice that a session's names mean.

use std::collections::BTreeMap;
use std::net::IpAddr;

use kedge_core::trees::Compiled;
use kedge_model::Error;
use pipeline_spec::{InstanceId, SliceId};

use super::fault::{Fault, Result, RuleKind};
use super::rules::{Rules, Side};
use super::{Pfcp, Plane, Settings};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    Instance(String),
    Slice(u32),
}

/// How many sessions need each.
#[derive(Default)]
pub struct Uses(BTreeMap<Use, usize>);

impl Uses {
    pub fn add(&mut self, uses: &[Use]) {
        for own in uses {
            *self.0.entry(own.clone()).or_default() += 1;
        }
    }

    pub fn remove(&mut self, uses: &[Use]) {
        for own in uses {
            match self.0.get_mut(own) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.0.remove(own)),
            }
        }
    }
}

impl Pfcp {
    /// Refuses an edit of the node's trees that takes away what a session needs.
    pub fn check_trees(&self, before: &Compiled, after: &Compiled) -> kedge_model::Result<()> {
        for (own, sessions) in &self.uses.0 {
            let what = match own {
                Use::Instance(name) if before.instance(name) != after.instance(name) => {
                    format!("routing instance '{name}'")
                }
                Use::Slice(id) if before.slice(*id) != after.slice(*id) => {
                    format!("the slice with nrp-id {id}")
                }
                _ => continue,
            };
            let cause = format!("{what} is in use by {sessions} of PFCP's sessions");
            return Err(Error::in_use(cause));
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Networks {
    /// That of the UE's addresses.
    pub instance: InstanceId,
    pub slice: Option<SliceId>,
    /// That of the node's own ends of the tunnels.
    transport: InstanceId,
    /// The FARs whose tunnels name another one.
    of_fars: Vec<(u32, InstanceId)>,
    pub uses: Vec<Use>,
}

impl Networks {
    pub fn of(settings: &Settings, plane: &Plane, rules: &Rules) -> Result<Self> {
        let mut networks = Self::default();
        networks.find_slice(settings, plane, rules)?;
        let routing = plane.trees.routing.iter().flat_map(|tree| &tree.instance);
        let has_instances = routing.clone().any(|own| own.name() != "default");
        if !has_instances && settings.network_instances.is_empty() {
            return Ok(networks);
        }

        let of_pdrs = (rules.pdrs.iter())
            .filter(|pdr| pdr.source == Side::Core && pdr.tunnel.is_none() && pdr.choice.is_none())
            .map(|pdr| (RuleKind::Pdr, u32::from(pdr.id), &pdr.network));
        let of_fars = (rules.fars.iter())
            .filter(|far| far.destination == Some(Side::Core) && far.peer.is_none())
            .map(|far| (RuleKind::Far, far.id, &far.network));
        let mut found = None;
        for (kind, id, name) in of_pdrs.chain(of_fars).filter(|_| !rules.is_relay()) {
            let Some(name) = name else { continue };
            let fault = match networks.instance(settings, plane, name, has_instances) {
                Some(instance) if *found.get_or_insert(instance) == instance => continue,
                Some(_) => Fault::rule("the session's plain IP must be in one routing instance"),
                None => Fault::rule(format_args!("{name:?} names no routing instance")),
            };
            return Err(fault.in_rule(kind, id));
        }
        networks.instance = found.unwrap_or_default();

        let ends = rules.pdrs.iter().filter(|pdr| pdr.source == Side::Access);
        let ends: Vec<IpAddr> = ends
            .flat_map(|pdr| &pdr.tunnel)
            .flat_map(|own| own.addresses.clone())
            .collect();
        let mut links = plane.node.interfaces.iter();
        let link = links.find(|link| link.addresses.iter().any(|own| ends.contains(&own.addr())));
        let holder = link.and_then(|link| {
            routing
                .clone()
                .find(|own| own.interface.contains(&link.name))
        });
        networks.transport =
            (holder.and_then(|own| networks.named(plane, own.name()))).unwrap_or_default();
        // Open5GS and free5GC put the DNN on the access side too, where it names no transport.
        for far in rules.fars.iter().filter(|far| far.peer.is_some()) {
            let name = far.network.as_deref();
            let is_dnn = |name: &&str| rules.dnn.as_deref() == Some(name);
            let named = (name.filter(|name| !is_dnn(name)))
                .and_then(|name| networks.instance(settings, plane, name, true));
            let named = named.filter(|&own| Some(own) != found);
            networks.of_fars.extend(named.map(|own| (far.id, own)));
        }
        Ok(networks)
    }

    /// Where a FAR's outer packets are routed.
    pub fn of_far(&self, far: u32) -> InstanceId {
        let named = self.of_fars.iter().find(|&&(own, _)| own == far);
        named.map_or(self.transport, |&(_, instance)| instance)
    }

    fn instance(
        &mut self,
        settings: &Settings,
        plane: &Plane,
        name: &str,
        must_exist: bool,
    ) -> Option<InstanceId> {
        let routing = plane.trees.routing.iter().flat_map(|tree| &tree.instance);
        let own_names = routing.map(|own| (own.name(), own.name()));
        let aliases = settings.network_instances.iter();
        let mut names = (aliases.map(|(from, to)| (&**from, &**to)))
            .chain(own_names)
            .chain([("default", "default")]);
        // A DNN has no letter case (TS 23.003 §9.1).
        let exact = names.clone().find(|(from, _)| *from == name);
        match exact.or_else(|| names.find(|(from, _)| from.eq_ignore_ascii_case(name))) {
            Some((_, instance)) => self.named(plane, instance),
            None => (!must_exist).then_some(InstanceId::DEFAULT),
        }
    }

    fn named(&mut self, plane: &Plane, name: &str) -> Option<InstanceId> {
        let (instance, own) = (plane.compiled.instance(name)?, Use::Instance(name.into()));
        if instance != InstanceId::DEFAULT && !self.uses.contains(&own) {
            self.uses.push(own);
        }
        Some(instance)
    }

    fn find_slice(&mut self, settings: &Settings, plane: &Plane, rules: &Rules) -> Result<()> {
        let (sst, sd) = rules.snssai.unzip();
        let mapping = settings.slices.iter().find(|own| {
            (own.sst.is_none() || own.sst == sst)
                && (own.sd.is_none() || own.sd == sd.flatten())
                && rules.is_of(own.dnn.as_deref())
        });
        if let Some(id) = mapping.map(|own| own.nrp_id) {
            let missing = || Fault::full(format_args!("no slice has the nrp-id {id}"));
            self.slice = Some(plane.compiled.slice(id).ok_or_else(missing)?);
            self.uses.push(Use::Slice(id));
        }
        Ok(())
    }
}
