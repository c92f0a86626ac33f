//! Finding neighbours' MAC addresses and keeping them true, for both families.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use pipeline_spec::{DropReason, Mac, PortId, Time, TraceStep, Wait, limits};

use super::context::{HostContext, Outgoing};
use super::timers::Timers;
use super::{arp, discovery, icmp};
use crate::job::{Extent, Flags, JobMeta, Verdict};
use crate::tables::neighbors::{Neighbor, NeighborKey};
use crate::tables::replies::Reply;
use crate::wire::ethernet;
use crate::wire::icmp::Problem;

const ATTEMPTS: u8 = 3;
const RETRY: Duration = Duration::from_secs(1);
/// A neighbour that nothing is sent to is forgotten after this many lifetimes.
const IDLE_LIFETIMES: u32 = 10;
const ANNOUNCEMENTS: u8 = 3;

/// The most addresses that are resolved on demand at once. The next hops of routes and tunnels do
/// not count, so a scan of a subnet cannot crowd them out.
const UNRESOLVED: usize = 1024;
const HELD_PER_NEIGHBOR: usize = 256;
const HELD: usize = 8192;

#[derive(Default)]
pub(super) struct Resolver {
    entries: BTreeMap<NeighborKey, Entry>,
    timers: Timers<NeighborKey>,
    held: usize,
    on_demand: usize,
    /// The ports to announce on (`None` is all), with the rounds that are left.
    announcements: BTreeMap<Option<PortId>, u8>,
    next_announcement: Time,
    /// Once the node has announced itself, it asks for next hops before any packet needs them.
    has_announced: bool,
}

struct Entry {
    neighbor: Arc<Neighbor>,
    state: State,
    held: VecDeque<Outgoing>,
    /// No route or tunnel names this neighbour. Such entries count towards [`UNRESOLVED`].
    is_on_demand: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Asking { sent: u8 },
    Reachable,
    Stale,
}

impl Resolver {
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn deadline(&self) -> Option<Time> {
        let announcement = (!self.announcements.is_empty()).then_some(self.next_announcement);
        self.timers.next().into_iter().chain(announcement).min()
    }

    /// A link that comes up is announced on only once the node has announced itself at all.
    pub fn announce(&mut self, port: Option<PortId>) {
        self.has_announced |= port.is_none();
        if self.has_announced {
            self.announcements.insert(port, ANNOUNCEMENTS);
            self.next_announcement = Time(0);
        }
    }

    /// Keeps a frame until its neighbour's MAC is known.
    pub fn hold(
        &mut self,
        context: &mut HostContext<'_>,
        key: NeighborKey,
        frame: &[u8],
        meta: &JobMeta,
    ) -> Result<(), DropReason> {
        let port = context.view.tables.links.interface(key.interface).port;
        let waiting = Outgoing {
            bytes: frame.to_vec(),
            meta: JobMeta {
                next: Verdict::Transmit(port),
                ..*meta
            },
            worker: context.worker,
        };
        let mut registry = context.shared.neighbors.lock();
        let known = registry.get(key);
        let is_on_demand = known.is_none();
        if is_on_demand && (self.on_demand >= UNRESOLVED || self.entries.len() >= limits::NEIGHBORS)
        {
            return Err(DropReason::NoNeighbor);
        }
        let neighbor = known.unwrap_or_else(|| registry.hold(key));
        drop(registry);
        if let Some(mac) = neighbor.mac() {
            release(context, waiting, mac);
            return Ok(());
        }
        self.ask(context, neighbor, is_on_demand);
        let entry = self.entries.get_mut(&key).ok_or(DropReason::NoNeighbor)?;
        let share = if entry.is_on_demand { HELD / 2 } else { HELD };
        if entry.held.len() >= HELD_PER_NEIGHBOR || self.held >= share {
            return Err(DropReason::NoNeighbor);
        }
        context.trace(meta.traced, TraceStep::Waiting(Wait::Neighbor));
        entry.held.push_back(waiting);
        self.held += 1;
        Ok(())
    }

    /// Asks a neighbour that is in use whether it is still there.
    pub fn confirm(&mut self, context: &mut HostContext<'_>, key: NeighborKey) {
        let neighbor = context.shared.neighbors.lock().get(key);
        if let Some(neighbor) = neighbor.filter(|neighbor| !neighbor.is_static()) {
            self.ask(context, neighbor, false);
        }
    }

    fn ask(&mut self, context: &mut HostContext<'_>, neighbor: Arc<Neighbor>, is_on_demand: bool) {
        let key = neighbor.key;
        let entry = self.entries.entry(key).or_insert_with(|| {
            self.on_demand += usize::from(is_on_demand);
            Entry {
                neighbor,
                state: State::Stale,
                held: VecDeque::new(),
                is_on_demand,
            }
        });
        if !matches!(entry.state, State::Asking { .. }) {
            entry.state = State::Asking { sent: 0 };
            self.expire(context, key);
        }
    }

    /// Takes a neighbour's word for its MAC. It is added only if `add`, and if it is on the link.
    pub fn learn(&mut self, context: &mut HostContext<'_>, key: NeighborKey, mac: Mac, add: bool) {
        let interface = context.view.tables.links.interface(key.interface);
        let is_link_local =
            matches!(key.address, IpAddr::V6(address) if address.is_unicast_link_local());
        let add = add
            && (interface.is_on_link(key.address) || is_link_local)
            && self.entries.len() < limits::NEIGHBORS / 2;
        let mut registry = context.shared.neighbors.lock();
        let neighbor = if add && !interface.has_address(key.address) {
            Some(registry.hold(key))
        } else {
            registry.get(key)
        };
        drop(registry);
        let Some(neighbor) = neighbor.filter(|neighbor| !neighbor.is_static()) else {
            return;
        };
        let held = self.remove(key).map(|entry| entry.held).unwrap_or_default();
        held.into_iter()
            .for_each(|waiting| release(context, waiting, mac));
        neighbor.set(Some(mac));
        self.entries.insert(
            key,
            Entry {
                neighbor,
                state: State::Reachable,
                held: VecDeque::new(),
                is_on_demand: false,
            },
        );
        self.timers.set(
            key,
            context.now + context.view.tables.settings.neighbor_lifetime,
        );
    }

    fn remove(&mut self, key: NeighborKey) -> Option<Entry> {
        let entry = self.entries.remove(&key)?;
        self.held -= entry.held.len();
        self.on_demand -= usize::from(entry.is_on_demand);
        Some(entry)
    }

    pub fn run_timers(&mut self, context: &mut HostContext<'_>) {
        while let Some(key) = self.timers.pop(context.now) {
            self.expire(context, key);
        }
        if !self.announcements.is_empty() && self.next_announcement <= context.now {
            self.send_announcements(context);
        }
        let wanted = std::mem::take(&mut context.shared.neighbors.lock().wanted);
        for key in wanted {
            if self.has_announced && !self.entries.contains_key(&key) {
                self.confirm(context, key);
            }
        }
    }

    fn expire(&mut self, context: &mut HostContext<'_>, key: NeighborKey) {
        let Some(entry) = self.entries.get_mut(&key) else {
            return;
        };
        if let Some(mac) = entry.neighbor.mac().filter(|_| entry.neighbor.is_static()) {
            // A reload has answered the question.
            let held = self.remove(key).into_iter().flat_map(|entry| entry.held);
            return held.for_each(|waiting| release(context, waiting, mac));
        }
        match entry.state {
            State::Asking { sent } if sent < ATTEMPTS => {
                entry.state = State::Asking { sent: sent + 1 };
                if !entry.is_on_demand || context.allow(Reply::Solicitation).is_ok() {
                    // The last attempt goes to everyone, in case the address has moved.
                    solicit(
                        context,
                        key,
                        entry.neighbor.mac().filter(|_| sent + 1 < ATTEMPTS),
                    );
                }
                return self.timers.set(key, context.now + RETRY);
            }
            State::Reachable => {
                entry.state = State::Stale;
                entry.neighbor.set_trusted(false);
                let lifetime = context.view.tables.settings.neighbor_lifetime;
                return self
                    .timers
                    .set(key, context.now + lifetime.saturating_mul(IDLE_LIFETIMES));
            }
            State::Asking { .. } => entry.neighbor.set(None),
            State::Stale => {}
        }
        let held = self.remove(key).map(|entry| entry.held).unwrap_or_default();
        for waiting in &held {
            context.count_loss(&waiting.meta, DropReason::NoNeighbor);
            _ = report_unreachable(context, waiting);
        }
        context.shared.neighbors.lock().release(key);
    }

    fn send_announcements(&mut self, context: &mut HostContext<'_>) {
        let is_wanted = |port| {
            self.announcements.contains_key(&None) || self.announcements.contains_key(&Some(port))
        };
        for interface in context
            .view
            .tables
            .links
            .interfaces
            .iter()
            .filter(|interface| is_wanted(interface.port))
        {
            for address in &interface.addresses {
                match address.addr() {
                    IpAddr::V4(address) => arp::request(context, interface, None, address, address),
                    IpAddr::V6(address) => discovery::announce(context, interface, address),
                }
            }
        }
        self.announcements.retain(|_, rounds| {
            *rounds -= 1;
            *rounds > 0
        });
        self.next_announcement = context.now + RETRY;
    }
}

fn solicit(context: &mut HostContext<'_>, key: NeighborKey, known: Option<Mac>) {
    let links = &context.view.tables.links;
    let interface = links.interface(key.interface);
    match (
        key.address,
        interface.address_for(key.address),
        links.source_for(key.interface, key.address),
    ) {
        (IpAddr::V4(target), _, Some(IpAddr::V4(source))) => {
            arp::request(context, interface, known, source, target)
        }
        (IpAddr::V4(target), ..) => {
            arp::request(context, interface, known, Ipv4Addr::UNSPECIFIED, target)
        }
        (IpAddr::V6(target), Some(IpAddr::V6(source)), _) => {
            discovery::solicit(context, interface, known, source, target)
        }
        (IpAddr::V6(target), ..) => {
            discovery::solicit(context, interface, known, interface.link_local, target)
        }
    }
}

fn release(context: &mut HostContext<'_>, mut waiting: Outgoing, mac: Mac) {
    waiting.bytes[..6].copy_from_slice(&mac.0);
    context.outgoing.push_back(waiting);
}

fn report_unreachable(
    context: &mut HostContext<'_>,
    Outgoing { bytes, meta, .. }: &Outgoing,
) -> Result<(), DropReason> {
    let frame = ethernet::parse(bytes)?;
    if !matches!(frame.ether_type, ethernet::IPV4 | ethernet::IPV6)
        || meta.flags.intersects(Flags::GENERATED | Flags::COPY)
    {
        return Ok(());
    }
    context.allow(Reply::IcmpError)?;
    let ip = Extent::new(
        frame.payload,
        bytes.len() - frame.payload,
        frame.ether_type == ethernet::IPV6,
    );
    let mut meta = *meta;
    meta.ip = ip;
    icmp::send_error(context, bytes, &meta, Problem::NoHost)
}
