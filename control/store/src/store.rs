//! A running store, and the messages that pass between its thread and its user.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use tokio::sync::oneshot;

use crate::cluster::{Details, HandoverId, Member};
use crate::replica::SharedReplica;
use crate::{Group, Key, Write};

/// Commands are carried out in order. A disk ignores all but `Write` and `Stop`.
pub enum Command {
    /// It is answered by [`Event::Stored`] or [`Event::Failed`].
    Write(Group),
    /// Asks for the lock that a node must hold to write shared records.
    Lock,
    Unlock,
    /// Sends a message to every other node. It is lost if etcd is out of reach.
    Broadcast(Vec<u8>),
    /// Leaves messages for the DPN's active node. Each is stored exactly once, as soon as etcd can
    /// be reached.
    HandOver(Vec<Vec<u8>>),
    /// Answers once this node has every shared record that was stored before.
    CatchUp(oneshot::Sender<()>),
    /// Lets the standby take over.
    StepDown,
    /// Says that the node has become a standby without being told to.
    GaveWay,
    /// Replaces what the other nodes know about this one.
    Describe(Details),
    Stop,
}

pub enum Event {
    Stored,
    Failed(String),
    /// The failure that follows is that shared records would grow past the size limit.
    Full,
    /// Nothing can be stored until [`Event::Available`], and the lock is lost.
    Unavailable(String),
    Available,
    /// The node holds the lock, and has every record that earlier holders wrote.
    Locked,
    /// Another node waits for the lock.
    LockWanted,
    /// The node is its DPN's active node, and has every record that its predecessors wrote.
    Active,
    /// Another node is active. This event comes before any of that node's records.
    Standby,
    Members(Vec<Member>),
    /// Another node's broadcast. It comes after the records that were stored before it was sent.
    Broadcast(Vec<u8>),
    /// A former active node's message. It may come again until a write has deleted it.
    Handover(HandoverId, Vec<u8>),
}

/// Sends a command to the store's thread, and never waits.
pub type Commands = Arc<dyn Fn(Command) + Send + Sync>;

pub struct Store {
    pub(crate) replica: SharedReplica,
    pub(crate) commands: Commands,
    pub(crate) thread: JoinHandle<()>,
}

impl Store {
    pub fn send(&self, command: Command) {
        (self.commands)(command);
    }

    pub fn commands(&self) -> Commands {
        self.commands.clone()
    }

    /// Has `wake` called whenever there are new events or changed records.
    pub fn set_waker(&self, wake: impl Fn() + Send + 'static) {
        wake();
        self.replica.lock().set_waker(Box::new(wake));
    }

    pub fn take_events(&self) -> Vec<Event> {
        self.replica.lock().take_events()
    }

    /// Gives, in order, the present value of `keys` and of every record that the user has not yet
    /// seen. It gives `None` while events wait, since they may say how the records are to be taken.
    pub fn take_changes(&self, keys: &[Key]) -> Option<Vec<Write>> {
        self.replica.lock().take_changes(keys)
    }

    /// The size of all records together.
    pub fn bytes(&self) -> usize {
        self.replica.lock().bytes()
    }

    /// When etcd was last known to hold the node's lease.
    pub fn lease_confirmed(&self) -> Option<Instant> {
        self.replica.lock().lease_confirmed
    }

    /// Returns once the commands so far are carried out and the node has left its cluster.
    pub fn stop(self) {
        self.send(Command::Stop);
        _ = self.thread.join();
    }
}
