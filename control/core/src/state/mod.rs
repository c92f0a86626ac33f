//! The state that the protocols share, and the two handles that change it: the [`Transaction`] and
//! the [`Allocator`].

mod allocator;
mod plan;
mod publish;
mod rejection;
mod transaction;

use std::net::IpAddr;

use foldhash::HashSet;
use kedge_model::limits;
use kedge_model::proto::DataTrees;
use pipeline_spec::{Event, Node, Pipeline};

pub use self::allocator::{AddressPool, Allocator, Cursors};
pub use self::rejection::{Rejection, Subject};
pub use self::transaction::{Pause, STEPS_PER_PAUSE, Transaction};
use crate::slicing::Reservations;
use crate::store::Journal;
use crate::trees::{Compiled, TreeLog};
use crate::usage::Accounts;
use crate::{Claims, Grants, InactiveRecords, Protocol, Sessions};

/// What the node may change without being asked, as a delayed operation or a usage report does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Rights {
    /// It may change the records that the nodes of a cluster share.
    pub shared: bool,
    /// It may change the records of its own DPN.
    pub own: bool,
    /// The store is out of reach, so the node refuses changes.
    pub is_refusing: bool,
}

pub struct Core {
    pub(crate) node: Node,
    addresses: HashSet<IpAddr>,
    pub(crate) pipeline: Box<dyn Pipeline>,
    /// The node's own data trees that are in force: slices, ACLs and routing.
    pub(crate) trees: DataTrees,
    pub(crate) compiled: Compiled,
    pub tree_log: TreeLog,
    pub(crate) reservations: Reservations,
    pub(crate) grants: Grants,
    pub(crate) sessions: Sessions,
    pub claims: Claims,
    cursors: [Cursors; 2],
    pub usage: Accounts,
    pub journal: Journal,
    pub inactive: InactiveRecords,
    pub rights: Rights,
    is_active: bool,
}

impl Core {
    pub fn new(node: Node, pipeline: Box<dyn Pipeline>) -> Self {
        Self {
            addresses: node.addresses().collect(),
            node,
            pipeline,
            trees: DataTrees::default(),
            compiled: Compiled::default(),
            tree_log: TreeLog::default(),
            reservations: Reservations::default(),
            grants: Grants::default(),
            sessions: Sessions::default(),
            claims: Claims::default(),
            cursors: Default::default(),
            usage: Accounts::default(),
            journal: Journal::default(),
            inactive: InactiveRecords::default(),
            rights: Rights {
                shared: true,
                own: true,
                is_refusing: false,
            },
            is_active: true,
        }
    }

    pub fn begin(&mut self) -> Transaction<'_> {
        Transaction::new(self, None)
    }

    pub fn allocator(&mut self, protocol: Protocol) -> Allocator<'_> {
        Allocator {
            core: self,
            protocol,
        }
    }

    /// Where the allocator's next searches for a protocol start.
    pub fn cursors(&self, protocol: Protocol) -> &Cursors {
        &self.cursors[protocol as usize]
    }

    pub fn cursors_mut(&mut self, protocol: Protocol) -> &mut Cursors {
        &mut self.cursors[protocol as usize]
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    /// The node's own IP addresses.
    pub fn addresses(&self) -> &HashSet<IpAddr> {
        &self.addresses
    }

    pub fn pipeline(&self) -> &dyn Pipeline {
        &*self.pipeline
    }

    pub fn trees(&self) -> &DataTrees {
        &self.trees
    }

    /// The node's own trees as their clients wrote them, whether or not they are in force.
    pub fn written_trees(&self) -> &DataTrees {
        self.inactive.trees.as_ref().unwrap_or(&self.trees)
    }

    /// The trees that result when the store's records of them change as `records` say.
    pub fn merge_stored_trees(&mut self, records: Vec<(u64, Option<DataTrees>)>) -> DataTrees {
        let present = self.inactive.trees.as_ref().unwrap_or(&self.trees);
        self.tree_log.adopt(present, records)
    }

    /// What the [`trees`](Self::trees) compiled to.
    pub fn compiled(&self) -> &Compiled {
        &self.compiled
    }

    pub fn grants(&self) -> &Grants {
        &self.grants
    }

    pub fn sessions(&self) -> &Sessions {
        &self.sessions
    }

    /// Waits until every worker uses what was committed. No reply may be sent before that.
    pub fn settle(&mut self) {
        self.pipeline.settle();
    }

    /// The data plane's events. A flood of them comes in parts, so that requests get their turn.
    pub fn take_events(&mut self) -> Vec<Event> {
        let events = std::iter::from_fn(|| self.pipeline.next_event());
        events.take(limits::NOTIFICATIONS / 2).collect()
    }

    /// How many entries the core's tables have for sessions and what they hold.
    pub fn entries(&self) -> usize {
        self.sessions.total() + self.reservations.sessions() + self.claims.entries()
    }

    /// Has the data plane call `waker` when it has an event.
    pub fn wake_on_event(&mut self, waker: pipeline_spec::EventWaker) {
        self.pipeline.wake_on_event(waker);
    }

    /// Whether the node forwards packets. A standby does not.
    pub fn is_active(&self) -> bool {
        self.is_active
    }

    /// Stops forwarding for the last checkpoint. [`set_active`](Self::set_active) starts it again.
    pub fn halt(&mut self) {
        self.pipeline.set_passive(true);
        // The second wait is for the packets that workers had handed to each other.
        self.settle();
        self.settle();
    }

    pub fn set_active(&mut self, is_active: bool) {
        self.is_active = is_active;
        self.pipeline.set_passive(!is_active);
    }
}
