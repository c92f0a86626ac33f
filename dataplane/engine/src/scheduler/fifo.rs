//! Linked queues over one port's fixed store of nodes.

use super::Nanos;

const END: u32 = u32::MAX;

/// What is kept with a queued packet.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub arrival: Nanos,
    pub length: u16,
    /// Once queued it is never dropped: it is within its GBR, or it outlived its own queue.
    pub assured: bool,
    pub ecn_capable: bool,
}

#[repr(align(32))]
struct Node<P> {
    packet: Option<P>,
    entry: Entry,
    next: u32,
}

#[derive(Clone, Copy)]
pub struct Fifo {
    head: u32,
    tail: u32,
}

impl Default for Fifo {
    fn default() -> Self {
        Self {
            head: END,
            tail: END,
        }
    }
}

impl Fifo {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head == END
    }
}

pub struct Nodes<P> {
    nodes: Box<[Node<P>]>,
    /// A stack, so that a port with short queues keeps to a few warm nodes.
    first_free: u32,
    free: u32,
}

impl<P> Nodes<P> {
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.min(1 << 24) as u32;
        let node = |at| Node {
            packet: None,
            entry: Entry::default(),
            next: at + 1,
        };
        Self {
            nodes: (0..capacity).map(node).collect(),
            first_free: 0,
            free: capacity,
        }
    }

    #[inline]
    pub fn capacity(&self) -> u32 {
        self.nodes.len() as u32
    }

    #[inline]
    pub fn free(&self) -> u32 {
        self.free
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.free == self.capacity()
    }

    #[inline]
    pub fn head(&self, fifo: &Fifo) -> Option<&Entry> {
        self.nodes.get(fifo.head as usize).map(|node| &node.entry)
    }

    /// The caller has seen that a node is free.
    #[inline]
    pub fn push(&mut self, fifo: &mut Fifo, packet: P, entry: Entry) {
        let at = self.first_free;
        // An empty queue links the new node to itself, to save a branch that is hard to predict.
        let (head, before) = if fifo.is_empty() {
            (at, at)
        } else {
            (fifo.head, fifo.tail)
        };
        self.first_free = self.nodes[at as usize].next;
        self.free -= 1;
        self.nodes[before as usize].next = at;
        self.nodes[at as usize] = Node {
            packet: Some(packet),
            entry,
            next: END,
        };
        *fifo = Fifo { head, tail: at };
    }

    #[inline]
    pub fn pop(&mut self, fifo: &mut Fifo) -> Option<(P, Entry)> {
        let at = fifo.head;
        let node = self.nodes.get_mut(at as usize)?;
        fifo.head = std::mem::replace(&mut node.next, self.first_free);
        self.first_free = at;
        self.free += 1;
        Some((node.packet.take()?, node.entry))
    }

    /// Puts all of `front` before what `fifo` holds, and assures it. No packet of `front` counts
    /// as younger than those behind it, so a head is still its queue's oldest. Returns how many
    /// were not assured before.
    pub fn prepend(&mut self, fifo: &mut Fifo, front: Fifo) -> u32 {
        let latest = self.head(fifo).map_or(Nanos::MAX, |head| head.arrival);
        let (mut at, mut promoted) = (front.head, 0);
        while let Some(node) = self.nodes.get_mut(at as usize) {
            node.entry.arrival = node.entry.arrival.min(latest);
            promoted += u32::from(!std::mem::replace(&mut node.entry.assured, true));
            at = node.next;
        }
        if fifo.is_empty() {
            *fifo = front;
        } else if !front.is_empty() {
            self.nodes[front.tail as usize].next = std::mem::replace(&mut fifo.head, front.head);
        }
        promoted
    }
}
