//! The routing instances and the slice that a session's names mean.

use std::net::IpAddr;

use kedge_core::{Core, Resource};
use pipeline_spec::{InstanceId, SliceId};

use super::Settings;
use super::rules::{Rules, Side};
use crate::wire::fault::{Fault, Result, RuleKind};

#[derive(Default)]
pub struct Networks {
    /// The routing instance of the UE's addresses.
    pub instance: InstanceId,
    pub slice: Option<SliceId>,
    /// The routing instance of the node's own ends of the tunnels.
    transport: InstanceId,
    /// The FARs whose tunnels name another instance.
    of_fars: Vec<(u32, InstanceId)>,
    pub resources: Vec<Resource>,
}

impl Networks {
    pub fn of(settings: &Settings, core: &Core, rules: &Rules) -> Result<Self> {
        let mut networks = Self::default();
        networks.find_slice(settings, core, rules)?;
        let routing = core.trees().routing.iter().flat_map(|tree| &tree.instance);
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
            let fault = match networks.instance(settings, core, name, has_instances) {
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
        let mut links = core.node().interfaces.iter();
        let link = links.find(|link| link.addresses.iter().any(|own| ends.contains(&own.addr())));
        let holder = link.and_then(|link| {
            routing
                .clone()
                .find(|own| own.interface.contains(&link.name))
        });
        networks.transport =
            (holder.and_then(|own| networks.named(core, own.name()))).unwrap_or_default();
        // Open5GS and free5GC put the DNN on the access side too, where it names no transport.
        for far in rules.fars.iter().filter(|far| far.peer.is_some()) {
            let name = far.network.as_deref();
            let is_dnn = |name: &&str| rules.dnn.as_deref() == Some(name);
            let named = (name.filter(|name| !is_dnn(name)))
                .and_then(|name| networks.instance(settings, core, name, true));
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
        core: &Core,
        name: &str,
        must_exist: bool,
    ) -> Option<InstanceId> {
        let routing = core.trees().routing.iter().flat_map(|tree| &tree.instance);
        let own_names = routing.map(|own| (own.name(), own.name()));
        let aliases = settings.network_instances.iter();
        let mut names = (aliases.map(|(from, to)| (&**from, &**to)))
            .chain(own_names)
            .chain([("default", "default")]);
        // A DNN has no letter case (TS 23.003 §9.1).
        let exact = names.clone().find(|(from, _)| *from == name);
        match exact.or_else(|| names.find(|(from, _)| from.eq_ignore_ascii_case(name))) {
            Some((_, instance)) => self.named(core, instance),
            None => (!must_exist).then_some(InstanceId::DEFAULT),
        }
    }

    fn named(&mut self, core: &Core, name: &str) -> Option<InstanceId> {
        let (instance, own) = (
            core.compiled().instance(name)?,
            Resource::Instance(name.into()),
        );
        if instance != InstanceId::DEFAULT && !self.resources.contains(&own) {
            self.resources.push(own);
        }
        Some(instance)
    }

    fn find_slice(&mut self, settings: &Settings, core: &Core, rules: &Rules) -> Result<()> {
        let (sst, sd) = rules.snssai.unzip();
        let mapping = settings.slices.iter().find(|own| {
            (own.sst.is_none() || own.sst == sst)
                && (own.sd.is_none() || own.sd == sd.flatten())
                && rules.is_of(own.dnn.as_deref())
        });
        if let Some(id) = mapping.map(|own| own.nrp_id) {
            let missing = || Fault::full(format_args!("no slice has the nrp-id {id}"));
            self.slice = Some(core.compiled().slice(id).ok_or_else(missing)?);
            self.resources.push(Resource::Slice(id));
        }
        Ok(())
    }
}
