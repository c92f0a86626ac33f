//! A worker's side of the rings to the host thread, which does the rare work that needs the heap.

use std::thread::Thread;

use pipeline_spec::DropReason;
use rtrb::Producer;

use super::context::Context;
use crate::Packet;
use crate::host::{Requester, SignalQueue};
use crate::job::{ErrorReply, Flags, HostNotice, HostTask, Job, JobMeta, PacketMeta, Verdict};
use crate::tables::replies::Reply;
use crate::wire::icmp::Problem;

pub struct HostQueue<P> {
    /// Neighbour discovery and GTP-U echo have their own ring, so that floods leave them be.
    signals: SignalQueue<P>,
    tasks: Producer<Job<P>>,
    notices: Producer<HostNotice>,
    thread: Option<Thread>,
    has_work: bool,
}

impl<P> HostQueue<P> {
    pub fn new(
        signals: Producer<Job<P>>,
        tasks: Producer<Job<P>>,
        notices: Producer<HostNotice>,
    ) -> Self {
        Self {
            signals: SignalQueue::new(signals),
            tasks,
            notices,
            thread: None,
            has_work: false,
        }
    }

    pub(super) fn wake_with(&mut self, thread: Thread) {
        self.thread = Some(thread);
    }

    /// Says whether there was room.
    pub(super) fn notify(&mut self, notice: HostNotice) -> bool {
        self.has_work = true;
        self.notices.push(notice).is_ok()
    }

    /// Unparks the host thread if it has been given anything.
    #[inline]
    pub(super) fn wake(&mut self) {
        if std::mem::take(&mut self.has_work)
            && let Some(thread) = &self.thread
        {
            thread.unpark();
        }
    }
}

impl<P: Packet> HostQueue<P> {
    /// Gives the host thread a packet, or counts its drop. Says whether there was room.
    pub(super) fn give(
        &mut self,
        cx: &Context<'_>,
        packet: P,
        mut meta: JobMeta,
        task: HostTask,
    ) -> bool {
        meta.traced = cx.trace_number(&packet);
        let is_taken = self.push(packet, meta, task);
        if !is_taken {
            cx.count_drop(meta.traced, DropReason::HostBusy);
        }
        is_taken
    }

    /// Drops a packet, and has its sender told if the node's allowance of replies permits.
    pub(super) fn reject(
        &mut self,
        cx: &Context<'_>,
        packet: P,
        meta: PacketMeta,
        reason: DropReason,
        reply: ErrorReply,
    ) {
        cx.count_drop(cx.trace_number(&packet), reason);
        let kind = match reply {
            ErrorReply::Icmp(Problem::TooBig { .. }) => Reply::TooBig,
            ErrorReply::Icmp(_) => Reply::IcmpError,
            ErrorReply::UnknownTeid | ErrorReply::UnknownExtension => Reply::GtpError,
        };
        let task = HostTask::Reject(reply);
        let sender = Requester::of(packet.bytes(), &meta, task);
        if !meta.flags.intersects(Flags::GENERATED | Flags::COPY)
            && cx.view.tables.replies.allow(kind, sender, cx.now)
        {
            self.push(packet, JobMeta::new(meta, Verdict::Host(task)), task);
        }
    }

    fn push(&mut self, packet: P, mut meta: JobMeta, task: HostTask) -> bool {
        (meta.next, self.has_work) = (Verdict::Host(task), true);
        if matches!(task, HostTask::Arp | HostTask::Icmp | HostTask::Gtpu)
            && !meta.flags.contains(Flags::FROM_UE)
        {
            let sender = Requester::of(packet.bytes(), &meta, task);
            return self.signals.push(Job { packet, meta }, sender);
        }
        self.tasks.push(Job { packet, meta }).is_ok()
    }
}
