//! What every service of the host thread works with: the tables, the time and a way to send.

use std::collections::VecDeque;
use std::net::IpAddr;

use pipeline_spec::{DropReason, Event, Generated, Mac, Time, TraceStep};

use super::Requester;
use crate::counts::Counts;
use crate::job::{Extent, Flags, JobMeta, PacketMeta, Verdict};
use crate::publish::Guard;
use crate::shared::Shared;
use crate::tables::View;
use crate::tables::links::Interface;
use crate::tables::path::{Path, PathId};
use crate::tables::replies::Reply;

/// A packet that waits to be given to a worker.
pub(super) struct Outgoing {
    pub bytes: Vec<u8>,
    pub meta: JobMeta,
    pub worker: usize,
}

pub(super) struct HostContext<'a> {
    pub shared: &'a Shared,
    pub view: View<'a>,
    pub counts: &'a Counts,
    pub now: Time,
    pub outgoing: &'a mut VecDeque<Outgoing>,
    /// The worker whose packet is being handled. It sends what comes of it.
    pub worker: usize,
    /// The sender of the packet that is being handled, who is charged for any reply.
    pub requester: Requester,
}

impl<'a> HostContext<'a> {
    pub fn new(
        shared: &'a Shared,
        guard: &'a Guard<'a>,
        now: Time,
        outgoing: &'a mut VecDeque<Outgoing>,
    ) -> Self {
        let (view, counts) = (
            shared.tables.view(guard),
            &shared.counts[shared.tables.workers],
        );
        shared.tables.tracer.set_time(now);
        Self {
            shared,
            view,
            counts,
            now,
            outgoing,
            worker: 0,
            requester: Requester::default(),
        }
    }

    pub fn trace(&self, traced: u32, step: TraceStep) {
        self.view.tables.tracer.note_number(traced, step);
    }

    pub fn count_drop(&self, traced: u32, reason: DropReason) {
        self.counts.dropped(reason, 1);
        self.trace(traced, TraceStep::Dropped(reason));
    }

    /// Counts the drop of a packet that a worker has passed on, for its session too.
    pub fn count_loss(&self, meta: &JobMeta, reason: DropReason) {
        self.count_drop(meta.traced, reason);
        self.shared.report_loss(meta.receipt);
    }

    /// Tells the control side if `mac` claims one of the interface's own addresses.
    pub fn detect_conflict(&self, interface: &Interface, address: IpAddr, mac: Mac) {
        if mac != interface.mac
            && interface.has_address(address)
            && self.allow(Reply::Discovery).is_ok()
        {
            self.shared.raise(Event::Rival { mac });
        }
    }

    /// Takes one reply of this kind from the requester's allowance.
    pub fn allow(&self, kind: Reply) -> Result<(), DropReason> {
        (self.view.tables.replies)
            .allow(kind, self.requester, self.now)
            .then_some(())
            .ok_or(DropReason::ReplyLimit)
    }

    pub fn paths_to(&self, peer: IpAddr) -> impl Iterator<Item = (PathId, &'a Path)> + use<'a> {
        let (view, ids) = (
            self.view,
            self.shared.peers.lock().paths.get(&peer).cloned(),
        );
        let paths = ids
            .into_iter()
            .flatten()
            .filter_map(move |id| Some((id, view.path(id)?)));
        paths.filter(move |(_, path)| path.key.destination == peer)
    }

    /// Gives the worker a packet that is already counted.
    pub fn enqueue(&mut self, bytes: Vec<u8>, meta: JobMeta) {
        self.outgoing.push_back(Outgoing {
            bytes,
            meta,
            worker: self.worker,
        });
    }

    /// Gives the worker a packet that the node made.
    pub fn send(&mut self, kind: Generated, bytes: Vec<u8>, mut meta: JobMeta) {
        meta.ip = Extent::new(
            0,
            bytes.len(),
            bytes.first().is_some_and(|first| first >> 4 == 6),
        );
        meta.flags |= Flags::GENERATED;
        if kind != Generated::Icmp {
            meta.flags |= Flags::URGENT;
        }
        self.counts.generated(kind, 1);
        self.enqueue(bytes, meta);
    }

    /// Routes an IP packet in the instance that `cause` was in.
    pub fn reply(&mut self, kind: Generated, packet: Vec<u8>, cause: &JobMeta) {
        let meta = JobMeta::new(
            PacketMeta {
                interface: cause.interface,
                instance: cause.instance,
                ..PacketMeta::default()
            },
            Verdict::Originate,
        );
        self.send(kind, packet, meta);
    }

    pub fn send_on_link(
        &mut self,
        kind: Generated,
        interface: &Interface,
        to: Mac,
        ether_type: u16,
        payload: &[u8],
    ) {
        let mut frame = vec![0; interface.link.header_length()];
        interface.link.write(&mut frame, to.word(), ether_type);
        frame.extend(payload);
        let mut meta = JobMeta::new(PacketMeta::default(), Verdict::Transmit(interface.port));
        meta.ticket.length = frame.len() as u16;
        self.send(kind, frame, meta);
    }
}
