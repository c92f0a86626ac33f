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
    let (mut outboxes, mut host_rings, mut worker_rings) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..resources.workers {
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
        let (incoming, to_workers) = (vec![from_host.1], Vec::new());
        worker_rings.push(worker::Rings {
            incoming,
            to_workers,
            signals: host::SignalQueue::new(signals.0),
            tasks: tasks.0,
            notes: notes.0,
            inbox,
        });
    }
    for from in 0..resources.workers {
        for to in 0..resources.workers {
            let (producer, consumer) = (from != to)
                .then(|| RingBuffer::new(budget.handoff_ring))
                .unzip();
            worker_rings[from].to_workers.push(producer);
            worker_rings[to].incoming.extend(consumer);
        }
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
