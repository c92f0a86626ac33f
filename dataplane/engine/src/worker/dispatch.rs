//! Carrying one packet from step to step until it is sent, dropped or passed to another thread.

use pipeline_spec::{Check, DropReason, Generated, TraceStep};

use super::Pass;
use crate::host::Requester;
use crate::job::{ErrorReply, Flags, HostNotice, HostTask, Job, Outcome, PacketMeta, Verdict};
use crate::tables::directory::IngressKey;
use crate::tables::replies::Reply;
use crate::wire::icmp::Problem;
use crate::{Packet, Ports};

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    #[inline(never)]
    pub(super) fn dispatch(&mut self, mut packet: P, meta: &mut PacketMeta, mut next: Verdict) {
        loop {
            next = Verdict::after(match next {
                Verdict::Session => {
                    meta.next = next;
                    self.find_and_serve(&mut packet, meta)
                }
                Verdict::Aimed(prefix) => {
                    meta.next = next;
                    match self.view.find_by_prefix(meta.ingress, 0, prefix) {
                        Some(entry) => self.serve_at_owner(&mut packet, meta, entry),
                        None => Err(DropReason::NoContext.into()),
                    }
                }
                Verdict::Ip => self.readmit(&mut packet, meta).and(Err(Verdict::Session)),
                Verdict::Segment => self.next_segment(&mut packet, meta),
                Verdict::Originate => self.originate(&mut packet, meta),
                Verdict::Echo(path) => self.send_echo(&mut packet, meta, path),
                Verdict::Release(list) => {
                    self.release(list);
                    Err(meta.next)
                }
                Verdict::Transmit(port) => return self.emit(packet, meta, port),
                Verdict::Worker(worker) => return self.hand_off(packet, meta, worker.into()),
                Verdict::Hold { entry, page } => return self.hold(packet, meta, entry, page),
                Verdict::Host(task) => {
                    meta.traced = self.traced(&packet);
                    if !self.ask_host(packet, meta, task) {
                        self.count_drop(meta.traced, DropReason::HostBusy);
                    }
                    return;
                }
                Verdict::Reject(reason, reply) => {
                    return self.complain(packet, meta, reason, reply);
                }
                Verdict::Drop(reason) => return self.count_drop(self.traced(&packet), reason),
                Verdict::Consumed(kind) => {
                    self.trace(&packet, TraceStep::Consumed(kind));
                    return self.state.counts.consumed(kind, 1);
                }
                Verdict::Done => return self.trace(&packet, TraceStep::Fragmented),
            });
        }
    }

    /// A buffer for a packet that the worker makes.
    pub(super) fn make(&mut self, kind: Generated, length: usize) -> Option<P> {
        self.state.counts.generated(kind, 1);
        let mut packet = self.io.allocate(length);
        match &mut packet {
            Some(packet) => packet.set_mark(0),
            None => self.state.counts.dropped(DropReason::NoBuffer, 1),
        }
        packet
    }

    fn originate(&mut self, packet: &mut P, meta: &mut PacketMeta) -> Outcome {
        if meta.flags.contains(Flags::URGENT) {
            return self.transit(packet, meta);
        }
        (meta.ingress, meta.hash) = (IngressKey::plain(meta.instance, Check::Destination), None);
        Err(Verdict::Session)
    }

    #[inline]
    pub(super) fn hand_off(&mut self, packet: P, meta: &PacketMeta, worker: usize) {
        let traced = self.traced(&packet);
        (self.view.tables.tracer).note_number(traced, TraceStep::HandedOff(worker as u8));
        let ring = self
            .state
            .rings
            .to_workers
            .get_mut(worker)
            .and_then(Option::as_mut);
        if ring.is_some_and(|ring| {
            ring.push(Job {
                packet,
                meta: *meta,
            })
            .is_ok()
        }) {
            self.state.counts.handed_off.add(1);
        } else {
            self.count_drop(traced, DropReason::HandoffFull);
        }
    }

    fn complain(&mut self, packet: P, meta: &PacketMeta, reason: DropReason, reply: ErrorReply) {
        self.count_drop(self.traced(&packet), reason);
        let kind = match reply {
            ErrorReply::Icmp(Problem::TooBig { .. }) => Reply::TooBig,
            ErrorReply::Icmp(_) => Reply::IcmpError,
            ErrorReply::UnknownTeid | ErrorReply::UnknownExtension => Reply::GtpError,
        };
        let is_own = meta.flags.intersects(Flags::GENERATED | Flags::COPY);
        let sender = Requester::of(packet.bytes(), meta, HostTask::Reject(reply));
        if !is_own && self.view.tables.replies.allow(kind, sender, self.now) {
            self.ask_host(packet, meta, HostTask::Reject(reply));
        }
    }

    fn ask_host(&mut self, packet: P, meta: &PacketMeta, task: HostTask) -> bool {
        let rings = &mut self.state.rings;
        let is_signal = matches!(task, HostTask::Arp | HostTask::Icmp | HostTask::Gtpu)
            && !meta.flags.contains(Flags::FROM_UE);
        self.state.host_has_work = true;
        let sender = is_signal.then(|| Requester::of(packet.bytes(), meta, task));
        let meta = PacketMeta {
            next: Verdict::Host(task),
            ..*meta
        };
        match sender {
            Some(sender) => rings.signals.push(Job { packet, meta }, sender),
            None => rings.tasks.push(Job { packet, meta }).is_ok(),
        }
    }

    pub(super) fn tell_host(&mut self, note: HostNotice) -> bool {
        self.state.host_has_work = true;
        self.state.rings.notes.push(note).is_ok()
    }
}
