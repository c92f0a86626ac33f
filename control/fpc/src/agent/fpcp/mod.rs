//! Draft -01. Its logical ports are kept as the client wrote them, and each change rewrites the
//! entities that the ports concerned stand for.

mod changes;
mod entities;
mod events;
mod flows;
mod properties;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use kedge_core::store::{Class, Slot};
use kedge_model::proto::{EditReply, ErrorType, FpcpPort, Outcome};
use kedge_model::{Encoded, Error, Id, Key, Kind, Result, Serial, limits};
use pipeline_spec::Time;

pub use self::changes::PortChange;
use self::entities::Entities;
pub use self::events::{message, monitor_id};
use super::derive::Work;
use super::{Agent, Serving};
use crate::compile::Way;
use crate::record::Record;

/// By port id.
type Ports = BTreeMap<u32, FpcpPort>;

/// What makes one port's entities depend on another port.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Tie {
    Prefix(IpNet),
    /// Held by the port, and by those that share a rate with it.
    Port(u32),
}

fn ties(port: &FpcpPort, sent: Way) -> Vec<Tie> {
    let prefixes = port.rules.iter().filter_map(|rule| flows::ue(rule, sent));
    let sharers = properties::sharers(port)
        .iter()
        .copied()
        .chain(port.port_id);
    (prefixes
        .map(|(prefix, _)| Tie::Prefix(prefix))
        .chain(sharers.map(Tie::Port)))
    .collect()
}

/// One tenant's logical ports.
#[derive(Default)]
pub struct Table {
    /// With a port's id, it names the port's record.
    serial: Serial,
    ports: HashMap<u32, FpcpPort>,
    holders: HashMap<Tie, BTreeSet<u32>>,
}

impl Table {
    /// The ports that are tied, however indirectly, to one of `ties`.
    fn tied(&self, mut open: Vec<Tie>, sent: Way) -> Ports {
        let (mut found, mut seen) = (Ports::new(), HashSet::default());
        while let Some(tie) = open.pop() {
            let holders = self.holders.get(&tie).filter(|_| seen.insert(tie));
            for id in holders.into_iter().flatten() {
                found.entry(*id).or_insert_with(|| {
                    open.extend(ties(&self.ports[id], sent));
                    self.ports[id].clone()
                });
            }
        }
        found
    }

    fn set(&mut self, id: u32, port: Option<FpcpPort>, sent: Way) {
        for tie in self
            .ports
            .remove(&id)
            .iter()
            .flat_map(|old| ties(old, sent))
        {
            let holders = self.holders.entry(tie).or_default();
            holders.remove(&id);
            if holders.is_empty() {
                self.holders.remove(&tie);
            }
        }
        for tie in port.iter().flat_map(|port| ties(port, sent)) {
            self.holders.entry(tie).or_default().insert(id);
        }
        self.ports.extend(port.map(|port| (id, port)));
    }
}

impl Serving<'_> {
    /// One of draft -01's messages about ports, properties and rules.
    pub fn change_ports(&mut self, now: Time, mut change: PortChange) -> EditReply {
        let checked = change.check().and_then(|()| self.claim(change.client_id()));
        match checked.and_then(|()| self.agent.change_ports(now, change)) {
            Ok(()) => EditReply {
                result: Some(Outcome::Ok.into()),
                ..EditReply::default()
            },
            Err(error) => error.into(),
        }
    }
}

impl Agent {
    fn change_ports(&mut self, now: Time, mut change: PortChange) -> Result<()> {
        self.run_delayed(now);
        let tenant = self.tenant(change.client_id().as_deref().unwrap_or_default());
        if let Some(dpn) = change.dpn_id() {
            (self.compiler().check_dpn(&tenant, dpn)).map_err(|error| error.at("dpn-id"))?;
            if self.dpn().is_some_and(|own| **own != *dpn) {
                let cause = "draft -01's messages must go to a node of that DPN";
                return Err(Error::unsupported(cause).at("dpn-id"));
            }
        }
        let sent = Way::received(self.core.node.role).other();
        let none = Table::default();
        let table = self.logical_ports.get(&tenant).unwrap_or(&none);
        let changed = change.applied(|id| table.ports.get(&id))?;

        let own = changed.iter().map(|(id, _)| Tie::Port(*id));
        let new = changed
            .iter()
            .flat_map(|(_, port)| port)
            .flat_map(|port| ties(port, sent));
        let before = table.tied(own.chain(new).collect(), sent);
        let mut after = before.clone();
        for (id, port) in &changed {
            after.remove(id);
            after.extend(port.clone().map(|port| (*id, port)));
        }
        if after.len() > limits::TIED_PORTS {
            return Err(Error::limit(
                limits::TIED_PORTS,
                "ports that one request concerns",
            ));
        }
        let old = Entities::of(&before, &tenant, sent)?;
        let new = Entities::of(&after, &tenant, sent)?;
        let replaced = self.transact(|agent| agent.replace_entities(old, new));
        replaced.map_err(|failure| failure.error)?;

        let known = self.logical_ports.get(&tenant).map(|table| table.serial);
        let serial = known.unwrap_or_else(|| self.state.next_serial());
        for (id, port) in changed {
            self.core.journal.mark(Slot(Class::LogicalPort, serial, id));
            self.set_port(&tenant, serial, id, port);
        }
        self.announce_preemptions(now);
        Ok(())
    }

    fn set_port(&mut self, tenant: &Id, serial: Serial, id: u32, port: Option<FpcpPort>) {
        let table = self.logical_ports.entry(tenant.clone()).or_default();
        table.serial = serial;
        table.set(id, port, Way::received(self.core.node.role).other());
        if table.ports.is_empty() {
            self.logical_ports.remove(tenant);
        }
    }

    fn table_of(&self, slot: Slot) -> Option<(&Id, &Table)> {
        self.logical_ports
            .iter()
            .find(|(_, table)| table.serial == slot.1)
    }

    pub(super) fn port_record(&self, slot: Slot) -> Option<Record> {
        let (tenant, table) = self.table_of(slot)?;
        Some(Record::LogicalPort {
            tenant: tenant.clone(),
            port: Encoded::new(table.ports.get(&slot.2)?),
        })
    }

    pub(super) fn adopt_port(&mut self, slot: Slot, stored: Option<(Id, FpcpPort)>) {
        let (tenant, port) = stored.unzip();
        self.state.note_serial(slot.1);
        if let Some(tenant) = tenant.or_else(|| Some(self.table_of(slot)?.0.clone())) {
            self.set_port(&tenant, slot.1, slot.2, port);
        }
    }

    fn replace_entities(&mut self, old: Entities, new: Entities) -> Result<()> {
        for key in old
            .encoded
            .keys()
            .filter(|key| !new.encoded.contains_key(key))
        {
            self.state.remove(key.clone());
        }
        for (key, bytes) in new.encoded {
            match self.state.record(&key) {
                Some(_) if !old.encoded.contains_key(&key) => {
                    return Err(
                        Error::new(ErrorType::AlreadyExists, "it already exists").at(key.path())
                    );
                }
                Some(record) if *record.bytes == *bytes => {}
                _ => self.state.put_encoded(key, bytes),
            }
        }
        self.derive(Work::default())
    }

    /// A tenant's ports go with it. One whose context alone was deleted by other means stays, and
    /// gets its context back when it is next changed.
    pub(super) fn forget_deleted_ports(&mut self, written: &[Key]) {
        let tenants = written.iter().filter(|key| key.kind == Kind::Tenant);
        for key in tenants.filter(|key| self.state.record(key).is_none()) {
            let table = self.logical_ports.remove(&key.tenant).unwrap_or_default();
            for id in table.ports.into_keys() {
                self.core
                    .journal
                    .mark(Slot(Class::LogicalPort, table.serial, id));
            }
        }
    }
}

pub type Tables = HashMap<Id, Table>;
