//! Making the parts of an engine, and the rings between them.

use std::sync::Arc;

use parking_lot::Mutex;
use pipeline_spec::Node;
use rtrb::RingBuffer;

use crate::budget::Budget;
use crate::counts::Counts;
use crate::publisher::{BadNode, Publisher, check_node};
use crate::shared::Shared;
use crate::tables::Tables;
use crate::tables::neighbors::Registry;
use crate::{Host, Packet, Resources, Worker, host, notices, worker};

/// Notes from one worker that may wait for the host thread.
const NOTES: usize = 8192;

/// Each part is driven by a thread of its own, or all by one.
pub struct Engine<P> {
    pub publisher: Publisher,
    pub workers: Vec<Worker<P>>,
    pub host: Host<P>,
}

pub fn assemble<P: Packet>(node: &Node, resources: &Resources) -> Result<Engine<P>, BadNode> {
    check_node(node, resources)?;
    let (tables, budget) = (
        Arc::new(Tables::new(node, resources)),
        Budget::new(node, resources),
    );
    let workers = resources.workers;
    let mut handoffs: Vec<(Vec<_>, Vec<_>)> = (0..workers).map(|_| Default::default()).collect();
    for (from, to) in (0..workers).flat_map(|from| (0..workers).map(move |to| (from, to))) {
        let ring = (from != to).then(|| RingBuffer::new(budget.handoff_ring));
        let (producer, consumer) = ring.unzip();
        handoffs[to].0.extend(consumer);
        handoffs[from].1.push(producer);
    }
    let (mut outboxes, mut host_rings, mut worker_rings) = (Vec::new(), Vec::new(), Vec::new());
    for (incoming, outgoing) in handoffs {
        let [signals, tasks, from_host] =
            std::array::from_fn(|_| RingBuffer::new(budget.host_ring));
        let (notes, (outbox, inbox)) = (RingBuffer::new(NOTES), notices::mailbox());
        outboxes.push(Mutex::new(outbox));
        host_rings.push(host::Rings {
            signals: signals.1,
            tasks: tasks.1,
            notes: notes.1,
            to_worker: from_host.0,
        });
        worker_rings.push(worker::Rings {
            handoff: worker::Handoff::new(incoming, outgoing),
            to_host: worker::HostQueue::new(signals.0, tasks.0, notes.0),
            from_host: from_host.1,
            inbox,
        });
    }
    let shared = Arc::new(Shared {
        neighbors: Mutex::new(Registry::new(tables.clone(), node)),
        peers: Mutex::default(),
        outboxes: outboxes.into(),
        counts: (0..=resources.workers)
            .map(|_| Arc::new(Counts::new()))
            .collect(),
        events: Mutex::default(),
        event_waker: Mutex::default(),
        events_lost: Default::default(),
        injected: Mutex::default(),
        tables: tables.clone(),
    });
    let worker = |(id, rings)| {
        Worker::new(
            id,
            tables.clone(),
            Arc::clone(&shared.counts[id]),
            rings,
            &budget,
        )
    };
    Ok(Engine {
        publisher: Publisher::new(shared.clone(), node, &budget)?,
        workers: worker_rings.into_iter().enumerate().map(worker).collect(),
        host: Host::new(shared.clone(), host_rings),
    })
}
