//! Draft -01. Its logical ports are kept as the client wrote them, and each change rewrites the
//! entities that the ports concerned stand for.

mod changes;
mod entities;

mod flows;
mod properties;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use kedge_core::store::{Class, Slot};
use kedge_model::proto::FpcpPort;
use kedge_model::{Direction, Encoded, Error, Id, Result, Serial, limits};
use pipeline_spec::Role;

pub use self::changes::PortChange;
pub use self::entities::{Entities, PORT, SESSION};
use crate::record::Record;

/// Logical ports by their ids.
type Ports = BTreeMap<u32, FpcpPort>;

/// What makes one port's entities depend on another port.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Dependency {
    Prefix(IpNet),
    /// Held by the port, and by those that share a rate with it.
    Port(u32),
}

fn dependencies(port: &FpcpPort, sent: Direction) -> Vec<Dependency> {
    let prefixes = port.rules.iter().filter_map(|rule| flows::ue(rule, sent));
    let sharers = properties::sharers(port)
        .iter()
        .copied()
        .chain(port.port_id);
    (prefixes
        .map(|(prefix, _)| Dependency::Prefix(prefix))
        .chain(sharers.map(Dependency::Port)))
    .collect()
}

/// One tenant's logical ports.
#[derive(Default)]
struct Table {
    /// The table's number. Together with a port's id, it names the slot of that port's record.
    serial: Serial,
    ports: HashMap<u32, FpcpPort>,
    holders: HashMap<Dependency, BTreeSet<u32>>,
}

impl Table {
    /// The ports that are tied, however indirectly, to one of `dependencies`.
    fn dependents(&self, mut open: Vec<Dependency>, sent: Direction) -> Ports {
        let (mut found, mut seen) = (Ports::new(), HashSet::default());
        while let Some(dependency) = open.pop() {
            let holders = self
                .holders
                .get(&dependency)
                .filter(|_| seen.insert(dependency));
            for id in holders.into_iter().flatten() {
                found.entry(*id).or_insert_with(|| {
                    open.extend(dependencies(&self.ports[id], sent));
                    self.ports[id].clone()
                });
            }
        }
        found
    }

    fn set(&mut self, id: u32, port: Option<FpcpPort>, sent: Direction) {
        for dependency in self
            .ports
            .remove(&id)
            .iter()
            .flat_map(|old| dependencies(old, sent))
        {
            let holders = self.holders.entry(dependency).or_default();
            holders.remove(&id);
            if holders.is_empty() {
                self.holders.remove(&dependency);
            }
        }
        for dependency in port.iter().flat_map(|port| dependencies(port, sent)) {
            self.holders.entry(dependency).or_default().insert(id);
        }
        self.ports.extend(port.map(|port| (id, port)));
    }
}

/// Every tenant's logical ports.
pub struct LogicalPorts {
    tables: HashMap<Id, Table>,
    /// The direction whose tunnel this node sends.
    sent: Direction,
}

/// What a message does: the ports that it changes, and the entities that it replaces.
pub struct Plan {
    pub ports: Vec<(u32, Option<FpcpPort>)>,
    pub old: Entities,
    pub new: Entities,
}

impl LogicalPorts {
    pub fn new(role: Role) -> Self {
        Self {
            tables: HashMap::default(),
            sent: Direction::received(role).other(),
        }
    }

    pub fn entries(&self) -> usize {
        self.tables.len()
    }

    /// Whether the port has a rule for packets that arrive in a tunnel.
    pub fn has_received_rule(&self, tenant: &Id, id: u32) -> bool {
        let port = self.tables.get(tenant).and_then(|own| own.ports.get(&id));
        let mut rules = port.iter().flat_map(|port| &port.rules);
        rules.any(|rule| flows::ue(rule, self.sent).is_some_and(|(_, dir)| dir != self.sent))
    }

    pub fn plan(&self, tenant: &Id, change: &PortChange) -> Result<Plan> {
        let (none, sent) = (Table::default(), self.sent);
        let table = self.tables.get(tenant).unwrap_or(&none);
        let ports = change.applied(|id| table.ports.get(&id))?;

        let own = ports.iter().map(|(id, _)| Dependency::Port(*id));
        let new = ports.iter().flat_map(|(_, port)| port);
        let new = new.flat_map(|port| dependencies(port, sent));
        let before = table.dependents(own.chain(new).collect(), sent);
        let mut after = before.clone();
        for (id, port) in &ports {
            after.remove(id);
            after.extend(port.clone().map(|port| (*id, port)));
        }
        if after.len() > limits::TIED_PORTS {
            return Err(Error::limit(
                limits::TIED_PORTS,
                "ports that one request concerns",
            ));
        }
        let old = Entities::of(&before, tenant, sent)?;
        let new = Entities::of(&after, tenant, sent)?;
        Ok(Plan { ports, old, new })
    }

    /// The number under which the tenant's ports are stored, if it has any.
    pub fn serial(&self, tenant: &Id) -> Option<Serial> {
        self.tables.get(tenant).map(|table| table.serial)
    }

    /// The slot has the tenant's [`serial`](Self::serial) and the port's id. `None` deletes the port.
    pub fn set(&mut self, Slot(_, serial, id): Slot, port: Option<(Id, FpcpPort)>) {
        let (tenant, port) = port.unzip();
        let Some(tenant) = tenant.or_else(|| Some(self.stored_as(serial)?.0.clone())) else {
            return;
        };
        let table = self.tables.entry(tenant.clone()).or_default();
        table.serial = serial;
        table.set(id, port, self.sent);
        if table.ports.is_empty() {
            self.tables.remove(&tenant);
        }
    }

    fn stored_as(&self, serial: Serial) -> Option<(&Id, &Table)> {
        self.tables.iter().find(|(_, own)| own.serial == serial)
    }

    pub fn record(&self, Slot(_, serial, id): Slot) -> Option<Record> {
        let (tenant, table) = self.stored_as(serial)?;
        Some(Record::LogicalPort {
            tenant: tenant.clone(),
            port: Encoded::new(table.ports.get(&id)?),
        })
    }

    /// A tenant's ports go with it, and this returns their slots. A port whose context alone was
    /// deleted by other means stays, and gets its context back when it is next changed.
    pub fn remove_tenant(&mut self, tenant: &Id) -> impl Iterator<Item = Slot> + use<> {
        let table = self.tables.remove(tenant).unwrap_or_default();
        (table.ports.into_keys()).map(move |id| Slot(Class::LogicalPort, table.serial, id))
    }
}
