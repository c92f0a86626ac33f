//! Publishing slices: tables for every worker, and a plan for the owner of each port.

use std::sync::Arc;

use pipeline_spec::{
    self as spec, BitRate, ClassStatistics, PortId, Slicing, Speed, Stamp, limits,
};

use super::check::{self, at_most, below, ensure};
use crate::publish::{Guard, Retired};
use crate::scheduler::{Bypass, Planner, Policers};
use crate::selectors::Selectors;
use crate::shared::Shared;
use crate::tables::slices::{PortSlices, Selection, Slices};
use crate::tables::{Tables, View};

/// The speed that is assumed for a port whose own is unknown. It is so high that only peak rates
/// and the transmit ring hold the port back.
const UNLIMITED: Speed = Speed {
    rate: BitRate(u64::MAX),
    of_link: false,
};

pub(super) fn check(tables: &Tables, slicing: &Slicing) -> Result<Selectors, String> {
    at_most(
        slicing.selectors.len(),
        limits::SELECTORS,
        "slice selectors",
    )?;
    slicing
        .selectors
        .iter()
        .try_for_each(|selector| check::slice(selector.slice))?;
    for (at, port) in slicing.ports.iter().enumerate() {
        below(port.port.0, tables.links.ports.len(), "port")?;
        ensure(
            slicing.ports[..at]
                .iter()
                .all(|other| other.port != port.port),
            || format!("port {} is given twice", port.port),
        )?;
        Planner::check(port)?;
        port.slices
            .iter()
            .filter_map(|slice| slice.stamp.label)
            .try_for_each(|(label, _)| check::labels(&[label]))?;
    }
    Selectors::compile(&slicing.selectors)
}

pub(super) struct SlicePlanner {
    /// Each port's planner, with the slices that it was last given.
    ports: Vec<(Planner, Option<spec::PortSlices>)>,
    capacity: usize,
}

impl SlicePlanner {
    pub fn new(tables: &Tables, capacity: usize) -> Self {
        let ports =
            (0..tables.links.ports.len() as u8).map(|port| (Planner::new(PortId(port)), None));
        Self {
            ports: ports.collect(),
            capacity,
        }
    }

    pub fn publish(
        &mut self,
        shared: &Shared,
        guard: &Guard<'_>,
        retired: &mut Retired,
        slicing: &Slicing,
        selectors: Selectors,
    ) {
        let (tables, old) = (&*shared.tables, shared.tables.slices.load(guard));
        let mut ports = Vec::new();
        for (id, (planner, planned)) in (0..).map(PortId).zip(&mut self.ports) {
            let (port, wanted) = (
                tables.links.port(id),
                slicing.ports.iter().find(|port| port.port == id),
            );
            let before = old.and_then(|old| old.port(id));
            let mut bypass = before.and_then(|before| before.bypass.clone());
            if wanted != planned.as_ref() {
                let speed = port.speed.unwrap_or(UNLIMITED);
                let plan = planner.plan(wanted, speed, self.capacity);
                let new =
                    wanted.and_then(|own| Bypass::new(&plan, &own.slices, speed, tables.workers));
                bypass = new.map(Arc::new);
                shared.outboxes[port.owner].lock().post_plan(id, plan);
                *planned = wanted.cloned();
            }
            ports.push(wanted.map(|wanted| PortSlices {
                policers: Policers::new(wanted, tables.workers, before.map(|old| &old.policers)),
                bypass,
                stamps: stamps(wanted),
            }));
        }
        let slices = Slices {
            selection: match () {
                () if selectors.is_empty() => Selection::Nothing,
                () if selectors.needs_only_destination() => Selection::Destination,
                () => Selection::AllFields,
            },
            selectors,
            queued_ports: slicing
                .ports
                .iter()
                .fold(0, |bits, port| bits | 1 << port.port.0),
            policing: ports.iter().flatten().any(|port| !port.policers.is_empty()),
            stamping: ports.iter().flatten().any(|port| !port.stamps.is_empty()),
            ports: ports.into(),
        };
        tables.slices.store(Some(slices), retired);
    }

    pub fn statistics(&self, view: View<'_>) -> Vec<ClassStatistics> {
        let queues = self
            .ports
            .iter()
            .flat_map(|(planner, _)| planner.statistics());
        queues
            .chain(
                view.slices
                    .ports
                    .iter()
                    .flatten()
                    .flat_map(|port| port.policers.statistics()),
            )
            .collect()
    }
}

fn stamps(port: &spec::PortSlices) -> Box<[Stamp]> {
    let mut stamps = Vec::new();
    for slice in port
        .slices
        .iter()
        .filter(|slice| slice.stamp != Stamp::default())
    {
        let at = usize::from(slice.id.0);
        stamps.resize(stamps.len().max(at + 1), Stamp::default());
        stamps[at] = slice.stamp.clone();
    }
    stamps.into()
}
