//! Per-hop behaviours, with their percentages worked out for each port.

use foldhash::HashMap;
use kedge_model::proto::{ClassDropProbability, NetworkSlicing, Phb, PhbClass};
use kedge_model::{Error, Result};
use pipeline_spec::{
    BitRate, Class, ClassMatch, DropProbability, Node, Policer, Port, PortId, Slice, SliceId,
    Stamp, limits,
};

use super::classes::{in_class, is_policer, is_queue, is_strict_high};
use super::{Ids, classes, profiles};

pub fn all(tree: &NetworkSlicing) -> &[Phb] {
    tree.phbs.as_ref().map_or(&[], |all| &all.phb)
}

/// The leaf `name` if it is given, else its twin in percent of `whole`. A port without a speed
/// has no whole.
pub fn amount(
    name: &str,
    (absolute, percent): (Option<u64>, Option<u32>),
    whole: Option<u64>,
    port: &Port,
) -> Result<Option<u64>> {
    let Some(percent) = percent else {
        return Ok(absolute);
    };
    let whole = whole.ok_or_else(|| {
        let port = &port.name;
        let cause = format!("a percentage needs a speed in the configuration of port {port}");
        Error::unsupported(cause).at(format_args!("{name}-percent"))
    })?;
    Ok(Some((u128::from(whole) * u128::from(percent) / 100) as u64))
}

pub fn speed(port: &Port) -> Option<u64> {
    port.speed.map(|speed| speed.rate.0)
}

/// The PHBs of a tree, checked.
pub struct Behaviours<'a> {
    node: &'a Node,
    ids: &'a Ids,
    by_id: HashMap<u32, (&'a Phb, Vec<ClassMatch>)>,
}

fn in_phb(id: u32) -> impl Fn(Error) -> Error + Copy {
    move |error| error.at_entry("phbs/phb", "id", id)
}

impl<'a> Behaviours<'a> {
    pub fn check(node: &'a Node, tree: &'a NetworkSlicing, ids: &'a Ids) -> Result<Self> {
        let mut by_id = HashMap::default();
        for given in all(tree) {
            let here = in_phb(given.id());
            let phb = profiles::expand(given).map_err(here)?;
            let matches = classes::matches(classes::all(phb)).map_err(here)?;
            // One that no slice uses yet must be of use on some port.
            let mut tries = (node.ports.iter()).map(|port| resolve(phb, &matches, port, ids));
            if let Some(Err(error)) = tries.next()
                && !tries.any(|result| result.is_ok())
            {
                return Err(here(error));
            }
            by_id.insert(given.id(), (phb, matches));
        }
        Ok(Self { node, ids, by_id })
    }

    /// Checks the reference in the leaf `name`.
    pub fn refer(&self, name: &str, id: Option<u32>) -> Result<Option<u32>> {
        match id {
            Some(id) if !self.by_id.contains_key(&id) => {
                Err(Error::missing(format_args!("no PHB has the id {id}")).at(name))
            }
            _ => Ok(id),
        }
    }

    /// The rates and classes that the PHB `id` gives a slice on `port`.
    pub fn on(&self, port: PortId, id: Option<u32>) -> Result<Slice> {
        let port = &self.node.ports[usize::from(port.0)];
        let Some(id) = id else {
            return resolve(&Phb::default(), &[], port, self.ids);
        };
        let (phb, matches) = &self.by_id[&id];
        resolve(phb, matches, port, self.ids).map_err(in_phb(id))
    }
}

fn resolve(phb: &Phb, matches: &[ClassMatch], port: &Port, ids: &Ids) -> Result<Slice> {
    let cir = (phb.guaranteed_rate, phb.guaranteed_rate_percent);
    let cir = amount("guaranteed-rate", cir, speed(port), port)?.unwrap_or(0);
    let pir = (phb.shaping_rate, phb.shaping_rate_percent);
    let pir = amount("shaping-rate", pir, speed(port), port)?;
    check_rates(cir, pir, "shaping-rate", phb.shaping_rate_percent)?;
    let peak = pir.or(speed(port));
    let wholes = BaseRates {
        // Without a guarantee to divide, the classes' guarantees still say how they share.
        committed: if cir > 0 { Some(cir) } else { peak },
        peak,
    };
    let mut slice = Slice {
        id: SliceId::NONE,
        cir: BitRate(cir),
        pir: pir.map(BitRate),
        classes: Vec::new(),
        policers: Vec::new(),
        stamp: Stamp::default(),
    };
    for (given, matches) in classes::all(phb).iter().zip(matches) {
        let class = resolve_class(given, matches, wholes, port, ids).map_err(in_class(given))?;
        if is_policer(given) {
            slice.policers.push(policer(&class, is_queue(given)));
        }
        if is_queue(given) {
            slice.classes.push(class);
        }
    }
    let promised = slice.classes.iter().map(|class| u128::from(class.cir.0));
    let promised: u128 = promised.sum();
    match wholes.committed.map(u128::from) {
        Some(whole) if promised > whole => Err(Error::full(format_args!(
            "the classes' guarantees add up to {promised} bit/s, but the slice has {whole} bit/s \
             on port {}: it is {} bit/s short",
            port.name,
            promised - whole
        ))
        .at("classes")),
        _ => Ok(slice),
    }
}

/// The rates that a class's percentages refer to.
#[derive(Clone, Copy)]
struct BaseRates {
    committed: Option<u64>,
    peak: Option<u64>,
}

fn resolve_class(
    class: &PhbClass,
    matches: &ClassMatch,
    wholes: BaseRates,
    port: &Port,
    ids: &Ids,
) -> Result<Class> {
    let cir = (class.guaranteed_rate, class.guaranteed_rate_percent);
    let cir = amount("guaranteed-rate", cir, wholes.committed, port)?.unwrap_or(0);
    let pir = (class.maximum_bandwidth, class.maximum_bandwidth_percent);
    let pir = amount("maximum-bandwidth", pir, wholes.peak, port)?;
    check_rates(
        cir,
        pir,
        "maximum-bandwidth",
        class.maximum_bandwidth_percent,
    )?;
    let buffer = (class.delay_buffer_size, class.delay_buffer_size_percent);
    let bytes_of_100_ms = wholes.committed.map(|rate| rate / 80);
    Ok(Class {
        key: ids.class(class.class_id()),
        matches: matches.clone(),
        strict_high: is_strict_high(class),
        cir: BitRate(cir),
        pir: pir.map(BitRate),
        drop_probability: match class.drop_probability() {
            ClassDropProbability::Unspecified => None,
            ClassDropProbability::Low => Some(DropProbability::Low),
            ClassDropProbability::Medium => Some(DropProbability::Medium),
            ClassDropProbability::High => Some(DropProbability::High),
        },
        buffer: amount("delay-buffer-size", buffer, bytes_of_100_ms, port)?,
    })
}

fn policer(class: &Class, queues_too: bool) -> Policer {
    // Otherwise the CIR of a class that only polices would have no effect.
    let least = (class.cir.0 > 0 && !queues_too).then_some(DropProbability::Low);
    Policer {
        key: class.key,
        matches: class.matches.clone(),
        cir: class.cir,
        pir: class.pir,
        drop_probability: class.drop_probability.or(least),
        burst: class.buffer,
    }
}

/// `name` is that of the PIR's leaf, unless it was given in `percent`.
fn check_rates(cir: u64, pir: Option<u64>, name: &str, percent: Option<u32>) -> Result<()> {
    let least = limits::MIN_PIR;
    let cause = match pir {
        Some(pir) if pir < cir => {
            format!("the guaranteed rate (CIR) of {cir} bit/s is above this PIR of {pir} bit/s")
        }
        Some(pir) if pir < least.0 => format!("{pir} bit/s is below the least PIR, {least}"),
        _ => return Ok(()),
    };
    let suffix = percent.map_or("", |_| "-percent");
    Err(Error::invalid(cause).at(format_args!("{name}{suffix}")))
}
