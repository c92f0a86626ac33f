//! A worker: one core's share of the packet path, run to completion in bursts.
//!
//! A burst is a [`vector`] of packets, and [`path`] leads it through the stages: [`parse`],
//! [`filter`], [`lookup`], [`classify`], [`resolve`], [`meter`], [`rewrite`] and [`transmit`]. Each
//! stage is a few small loops, and a [`mask`] says which packets a loop is for. A packet that needs
//! more is handled out of line within the stage, or leaves the burst with a verdict.

mod classify;
mod context;
mod counting;
mod dispatch;
mod filter;
mod flows;
mod handoff;
mod host;
mod idle;
mod intake;
mod lookup;
mod mask;
mod matches;
mod meter;
mod parse;
mod path;
mod pending;
mod resolve;
mod rewrite;
mod slices;
mod transmit;
mod vector;

use std::sync::Arc;
use std::sync::atomic::{Ordering::Release, fence};
use std::thread::Thread;

use pipeline_spec::{DropReason, Generated, PortId, Time};
use rtrb::Consumer;

use self::context::Context;
use self::dispatch::Dispatcher;
use self::flows::FirstFragments;
pub use self::handoff::Handoff;
pub use self::host::HostQueue;
use self::idle::IdleBuffer;
use self::path::PacketPath;
use self::pending::Pending;
use self::rewrite::PacketIds;
use self::transmit::Transmitter;
use crate::budget::Budget;
use crate::counts::Counts;
use crate::job::{Flags, Job, JobMeta, Verdict};
use crate::notices::{Inbox, Notice};
use crate::publish::Reader;
use crate::tables::Tables;
use crate::wire::gtpu;
use crate::{BURST, Burst, Packet, Ports};

/// A worker's ends of the rings between threads.
pub struct Rings<P> {
    pub handoff: Handoff<P>,
    pub to_host: HostQueue<P>,
    pub from_host: Consumer<Job<P>>,
    pub inbox: Inbox,
}

pub struct Worker<P> {
    id: usize,
    tables: Arc<Tables>,
    reader: Reader,
    counts: Arc<Counts>,
    first_fragments: FirstFragments,
    mail: Mail<P>,
    path: PacketPath<P>,
}

/// What the host thread and the publisher send.
struct Mail<P> {
    from_host: Consumer<Job<P>>,
    inbox: Inbox,
}

impl<P: Packet> Worker<P> {
    pub(crate) fn new(
        id: usize,
        tables: Arc<Tables>,
        counts: Arc<Counts>,
        rings: Rings<P>,
        budget: &Budget,
    ) -> Self {
        let dispatcher = Dispatcher {
            transmitter: Transmitter::new(id, &tables, budget),
            handoff: rings.handoff,
            host: rings.to_host,
            ids: PacketIds::new(id),
        };
        Self {
            id,
            tables,
            reader: Reader::new(),
            counts,
            first_fragments: FirstFragments::new(),
            mail: Mail {
                from_host: rings.from_host,
                inbox: rings.inbox,
            },
            path: PacketPath {
                idle: IdleBuffer::new(budget.held),
                pending: Pending::new(),
                dispatcher,
            },
        }
    }

    /// Does `work` with one view of the tables.
    #[inline(always)]
    fn at(&mut self, now: Time, work: impl FnOnce(&Context<'_>, &mut PacketPath<P>, &mut Mail<P>)) {
        let guard = self.reader.pin();
        let cx = Context {
            view: self.tables.view(&guard),
            worker: self.id,
            now,
            ticks: now.into(),
            counts: &self.counts,
            first_fragments: &self.first_fragments,
        };
        while let Ok((port, plan)) = self.mail.inbox.plans.pop() {
            let old = self.path.dispatcher.transmitter.adopt(now, port, plan);
            // The publisher sends no more plans than this ring can take back.
            _ = self.mail.inbox.old_plans.push(old);
        }
        self.tables.tracer.set_time(now);
        work(&cx, &mut self.path, &mut self.mail);
    }

    /// Takes all of `packets`, which arrived on `port`, and transmits what comes of them.
    pub fn receive(
        &mut self,
        now: Time,
        port: PortId,
        packets: &mut Burst<P>,
        io: &mut impl Ports<Packet = P>,
    ) {
        self.at(now, |cx, path, _| {
            path.receive(cx, port, packets, io);
            path.dispatcher.flush(cx, io);
        });
    }

    /// Takes packets from other threads, and runs queues and timers. Says whether it did work.
    pub fn poll(&mut self, now: Time, io: &mut impl Ports<Packet = P>) -> bool {
        let Mail { from_host, inbox } = &self.mail;
        let has_mail =
            !inbox.notices.is_empty() || !inbox.plans.is_empty() || !from_host.is_empty();
        if !has_mail
            && !self.path.dispatcher.handoff.has_mail()
            && self.deadline().is_none_or(|due| due > now)
        {
            return false;
        }
        self.at(now, |cx, path, mail| {
            mail.read(cx, path, io);
            for sender in 0..path.dispatcher.handoff.senders() {
                path.take_handoffs(cx, sender, io);
            }
            path.idle.expire(cx);
            path.dispatcher.transmitter.wake_queues();
            path.dispatcher.flush(cx, io);
        });
        true
    }

    /// When [`Self::poll`] next has work without a new packet.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let queues = self.path.dispatcher.transmitter.deadline();
        queues.into_iter().chain(self.path.idle.deadline()).min()
    }

    /// Names the thread to unpark when the host has been given a packet.
    pub fn wake_with(&mut self, host: Thread) {
        self.path.dispatcher.host.wake_with(host);
    }

    /// Drops and counts every packet that it holds.
    pub fn shut_down(&mut self) {
        self.at(Time(0), |cx, path, mail| {
            let from_host = std::iter::from_fn(|| mail.from_host.pop().ok()).count();
            (cx.counts).dropped(
                DropReason::Shutdown,
                from_host + path.dispatcher.handoff.clear(),
            );
            path.idle.clear(cx);
            path.dispatcher.transmitter.clear(cx);
        });
    }
}

impl<P: Packet> Mail<P> {
    /// Takes up to a burst of notices, and as many of the host thread's packets.
    fn read(
        &mut self,
        cx: &Context<'_>,
        path: &mut PacketPath<P>,
        io: &mut impl Ports<Packet = P>,
    ) {
        let mut done = 0;
        for notice in std::iter::from_fn(|| self.inbox.notices.pop().ok()).take(BURST) {
            match notice {
                Notice::Resume { list } => {
                    path.run_pending(cx, 0, io);
                    path.release(cx, list, io);
                }
                Notice::Lost(receipt) => counting::redeem(cx, receipt, false),
                Notice::EndMarker {
                    path: id,
                    teid,
                    queued_in,
                } => {
                    let mut meta =
                        JobMeta::new(Default::default(), Verdict::Signal(id, gtpu::END_MARKER));
                    (meta.id, meta.flags) = (teid, Flags::GENERATED);
                    meta.leave_after(queued_in);
                    if let Some(packet) = cx.make(io, Generated::GtpSignalling, 0) {
                        path.pending.push(cx, packet, meta);
                    }
                }
            }
            done += 1;
        }
        for job in std::iter::from_fn(|| self.from_host.pop().ok()).take(BURST) {
            path.pending.push(cx, job.packet, job.meta);
        }
        path.run_pending(cx, 0, io);
        fence(Release);
        self.inbox.done.add(done);
    }
}
