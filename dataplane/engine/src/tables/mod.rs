//! Everything that workers read: fixed facts about the node, and records that the control side
//! publishes.

pub mod arena;
pub mod directory;
pub mod endpoints;
pub mod filter;
pub mod index;
pub mod lengths;
pub mod links;
pub mod neighbors;
pub mod network;
pub mod path;
pub mod record;
pub mod replies;
pub mod rule;
pub mod rule_table;
pub mod slices;
pub mod state;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pipeline_spec::{Node, Role, Settings, TableId, limits};

use self::arena::{Arena, segments};
use self::directory::Directory;
use self::index::Slots;
use self::links::{Link, Links};
use self::neighbors::NeighborTable;
use self::network::Network;
use self::path::{Path, PathId};
use self::record::SessionRecord;
use self::replies::ReplyLimits;
use self::rule::Rule;
use self::rule_table::RuleTable;
use self::slices::Slices;
use self::state::SessionState;
use crate::Resources;
use crate::meter::Depth;
use crate::publish::{Guard, Swap};
use crate::trace::Tracer;

pub struct Tables {
    pub role: Role,
    pub settings: Settings,
    pub workers: usize,
    pub promiscuous: bool,
    pub links: Links,
    pub replies: ReplyLimits,
    pub directory: Directory,
    pub network: Swap<Network>,
    pub slices: Swap<Slices>,
    pub paths: Arena<Swap<Path>, { segments(limits::PATHS) }>,
    pub rule_tables: Arena<Swap<RuleTable>, { segments(limits::TABLES) }>,
    pub neighbors: NeighborTable,
    pub passive: AtomicBool,
    /// The depth of the buckets that subscribers are metered with.
    pub meter_depth: Depth,
    pub placeholders: Placeholders,
    pub(crate) tracer: Tracer,
}

/// Empty records that a packet refers to until a stage finds its own, so that no stage has to test
/// whether a reference is there.
#[derive(Default)]
pub struct Placeholders {
    pub state: SessionState,
    pub record: SessionRecord,
    pub rule: Rule,
    pub path: Path,
    pub link: Link,
}

impl Tables {
    pub fn new(node: &Node, resources: &Resources) -> Self {
        Self {
            role: node.role,
            settings: node.settings.clone(),
            workers: resources.workers,
            promiscuous: resources.promiscuous,
            links: Links::new(node, resources),
            replies: ReplyLimits::new(node.settings.replies_per_second),
            directory: Directory::new(),
            network: Swap::default(),
            slices: Swap::default(),
            paths: Arena::new(),
            rule_tables: Arena::new(),
            neighbors: NeighborTable::new(),
            passive: AtomicBool::new(false),
            meter_depth: Depth::for_users(node.settings.meter_burst),
            placeholders: Placeholders::default(),
            tracer: Tracer::default(),
        }
    }

    #[inline(always)]
    pub fn is_passive(&self) -> bool {
        self.passive.load(Relaxed)
    }

    #[inline]
    pub fn view<'a>(&'a self, guard: &'a Guard<'a>) -> View<'a> {
        const PUBLISHED: &str = "the publisher fills these before anything can read them";
        View {
            tables: self,
            guard,
            network: self.network.load(guard).expect(PUBLISHED),
            slices: self.slices.load(guard).expect(PUBLISHED),
            by_id: self.directory.by_id.slots(guard),
            by_prefix: self.directory.by_prefix.slots(guard),
        }
    }
}

/// The tables for the length of one burst.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub tables: &'a Tables,
    pub guard: &'a Guard<'a>,
    pub network: &'a Network,
    pub slices: &'a Slices,
    pub by_id: &'a Slots,
    pub by_prefix: &'a Slots,
}

impl<'a> View<'a> {
    #[inline(always)]
    pub fn path(&self, id: PathId) -> Option<&'a Path> {
        self.tables.paths.get(id.0)?.load(self.guard)
    }

    #[inline]
    pub fn rule_table(&self, id: TableId) -> Option<&'a RuleTable> {
        self.tables.rule_tables.get(id.0)?.load(self.guard)
    }
}

/// Starts to fetch the cache line that `value` begins in.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    safe_arch::prefetch_t0(value);
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}
