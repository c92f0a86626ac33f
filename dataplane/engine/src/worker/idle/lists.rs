//! Storage for the packets of idle UEs: one list for each entry, in memory that is set aside once.

use pipeline_spec::Time;

use crate::job::Job;

pub(super) struct Lists<P> {
    nodes: Box<[Node<P>]>,
    free_nodes: Vec<u32>,
    lists: Box<[Option<List>]>,
    free_lists: Vec<u32>,
}

struct Node<P> {
    job: Option<Job<P>>,
    next: u32,
}

#[derive(Clone, Copy)]
pub(super) struct List {
    pub entry: u32,
    /// The idle period of the record that held the packets.
    pub idle_period: u32,
    pub length: u32,
    head: u32,
    tail: u32,
}

impl<P> Lists<P> {
    pub fn new(capacity: usize) -> Self {
        Self {
            nodes: (0..capacity).map(|_| Node { job: None, next: 0 }).collect(),
            free_nodes: (0..capacity as u32).rev().collect(),
            lists: vec![None; capacity].into(),
            free_lists: (0..capacity as u32).rev().collect(),
        }
    }

    pub fn capacity(&self) -> u32 {
        self.lists.len() as u32
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.free_nodes.len() == self.nodes.len()
    }

    pub fn get(&self, list: u32) -> Option<List> {
        *self.lists.get(list as usize)?
    }

    /// Starts an empty list, if there is room for a packet in it.
    pub fn open(&mut self, entry: u32, idle_period: u32) -> Option<u32> {
        self.free_nodes.last()?;
        let list = self.free_lists.pop()?;
        self.lists[list as usize] = Some(List {
            entry,
            idle_period,
            length: 0,
            head: 0,
            tail: 0,
        });
        Some(list)
    }

    /// Frees the list's number. Its packets stay until they are popped from what is returned.
    pub fn close(&mut self, list: u32) -> Option<List> {
        self.lists
            .get_mut(list as usize)?
            .take()
            .inspect(|_| self.free_lists.push(list))
    }

    /// Says whether there was room.
    pub fn push(&mut self, list: u32, job: Job<P>) -> bool {
        let Some(Some(list)) = self.lists.get_mut(list as usize) else {
            return false;
        };
        let Some(node) = self.free_nodes.pop() else {
            return false;
        };
        self.nodes[node as usize].job = Some(job);
        match list.length {
            0 => list.head = node,
            _ => self.nodes[list.tail as usize].next = node,
        }
        (list.tail, list.length) = (node, list.length + 1);
        true
    }

    pub fn pop(&mut self, list: &mut List) -> Option<Job<P>> {
        list.length = list.length.checked_sub(1)?;
        self.free_nodes.push(list.head);
        let node = &mut self.nodes[list.head as usize];
        list.head = node.next;
        node.job.take()
    }

    /// When the first packet of the list was held.
    pub fn oldest(&self, list: u32) -> Option<Time> {
        let list = self.get(list).filter(|list| list.length > 0)?;
        Some(self.nodes[list.head as usize].job.as_ref()?.meta.held_since)
    }

    pub fn take_oldest(&mut self, number: u32) -> Option<Job<P>> {
        let mut list = self.get(number)?;
        let job = self.pop(&mut list);
        self.lists[number as usize] = Some(list);
        job
    }
}
