//! Carrying one packet from step to step until it is sent, dropped or passed to another thread.

use pipeline_spec::{Check, DropReason, Generated, TraceStep};

use super::Pass;
use crate::job::{Complaint, Errand, Flags, Item, Job, Next, Note, Outcome};
use crate::tables::directory::Door;
use crate::tables::replies::Reply;
use crate::wire::icmp::Problem;
use crate::{Packet, Ports};

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    #[inline(never)]
    pub(super) fn dispatch(&mut self, mut packet: P, item: &mut Item, mut next: Next) {
        loop {
            next = Next::after(match next {
                Next::Session => {
                    item.next = next;
                    self.find_and_serve(&mut packet, item)
                }
                Next::Aimed(prefix) => {
                    item.next = next;
                    match self.view.find_by_prefix(item.door, 0, prefix) {
                        Some(lane) => self.serve_at_owner(&mut packet, item, lane),
                        None => Err(DropReason::NoContext.into()),
                    }
                }
                Next::Ip => self.readmit(&mut packet, item).and(Err(Next::Session)),
                Next::Segment => self.next_segment(&mut packet, item),
                Next::Originate => self.originate(&mut packet, item),
                Next::Echo(path) => self.send_echo(&mut packet, item, path),
                Next::Release(list) => {
                    self.release(list);
                    Err(item.next)
                }
                Next::Transmit(port) => return self.emit(packet, item, port),
                Next::Worker(worker) => return self.hand_off(packet, item, worker.into()),
                Next::Hold { lane, page } => return self.hold(packet, item, lane, page),
                Next::Host(errand) => {
                    item.traced = self.traced(&packet);
                    if !self.ask_host(packet, item, errand) {
                        self.count_drop(item.traced, DropReason::HostBusy);
                    }
                    return;
                }
                Next::Complain(reason, complaint) => {
                    return self.complain(packet, item, reason, complaint);
                }
                Next::Drop(reason) => return self.count_drop(self.traced(&packet), reason),
                Next::Consumed(kind) => {
                    self.trace(&packet, TraceStep::Consumed(kind));
                    return self.state.counts.consumed(kind, 1);
                }
                Next::Done => return self.trace(&packet, TraceStep::Fragmented),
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

    fn originate(&mut self, packet: &mut P, item: &mut Item) -> Outcome {
        if item.flags.contains(Flags::URGENT) {
            return self.transit(packet, item);
        }
        (item.door, item.hash) = (Door::plain(item.instance, Check::Destination), None);
        Err(Next::Session)
    }

    #[inline]
    pub(super) fn hand_off(&mut self, packet: P, item: &Item, worker: usize) {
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
                item: *item,
            })
            .is_ok()
        }) {
            self.state.counts.handed_off.add(1);
        } else {
            self.count_drop(traced, DropReason::HandoffFull);
        }
    }

    fn complain(&mut self, packet: P, item: &Item, reason: DropReason, complaint: Complaint) {
        self.count_drop(self.traced(&packet), reason);
        let kind = match complaint {
            Complaint::Icmp(Problem::TooBig { .. }) => Reply::TooBig,
            Complaint::Icmp(_) => Reply::IcmpError,
            Complaint::UnknownTeid | Complaint::UnknownExtension => Reply::GtpError,
        };
        let is_own = item.flags.intersects(Flags::GENERATED | Flags::COPY);
        if !is_own
            && self
                .view
                .tables
                .replies
                .allow(kind, self.state.id, self.ticks)
        {
            self.ask_host(packet, item, Errand::Complain(complaint));
        }
    }

    fn ask_host(&mut self, packet: P, item: &Item, errand: Errand) -> bool {
        let rings = &mut self.state.rings;
        let is_signal = matches!(errand, Errand::Arp | Errand::Icmp | Errand::Gtpu)
            && !item.flags.contains(Flags::FROM_UE);
        let ring = if is_signal {
            &mut rings.signals
        } else {
            &mut rings.errands
        };
        self.state.host_has_work = true;
        ring.push(Job {
            packet,
            item: Item {
                next: Next::Host(errand),
                ..*item
            },
        })
        .is_ok()
    }

    pub(super) fn tell_host(&mut self, note: Note) -> bool {
        self.state.host_has_work = true;
        self.state.rings.notes.push(note).is_ok()
    }
}
