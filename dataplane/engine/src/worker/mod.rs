//! A worker: one core's share of the packet path, run to completion in bursts.
//!
//! `burst` leads packets through the stages together. The other files follow one packet:
//! `screen` (rule tables, slice selectors), `ingress` (parsing),
//! `lookup`, `session` (rules), `policy`, `metering`, then `encapsulate` or `route`, `framing`
//! and `output`. `dispatch` carries a packet that leaves that way.
//!
//! `usual` is a short form of the same steps for the packets that make up nearly all traffic.

mod burst;
mod dispatch;
mod encapsulate;
mod flows;
mod fragments;
mod framing;
mod hold;
mod idle;
mod ingress;
mod labels;
mod lookup;
mod metering;
mod output;
mod policy;
mod relay;
mod route;
mod screen;
mod session;
mod usual;

use std::sync::Arc;
use std::sync::atomic::{Ordering::Release, fence};
use std::thread::Thread;

use pipeline_spec::{DropReason, PortId, Time, TraceStep};
use rtrb::{Consumer, Producer};

use self::burst::Scratch;
use self::flows::FirstFragments;
use self::hold::Holds;
use self::output::Output;
use crate::budget::Budget;
use crate::counts::Counts;
use crate::job::{HostNotice, Job};
use crate::meter::Ticks;
use crate::notices::{Inbox, Notice};
use crate::publish::Reader;
use crate::tables::{Tables, View};
use crate::{BURST, Burst, Packet, Ports};

/// A worker's ends of the rings between threads.
pub struct Rings<P> {
    /// From the other workers, and from the host thread.
    pub incoming: Vec<Consumer<Job<P>>>,
    /// By worker. There is none to itself.
    pub to_workers: Vec<Option<Producer<Job<P>>>>,
    /// Neighbour discovery and GTP-U echo have their own ring, so that floods leave them be.
    pub signals: crate::host::SignalQueue<P>,
    pub tasks: Producer<Job<P>>,
    pub notes: Producer<HostNotice>,
    pub inbox: Inbox,
}

pub struct Worker<P> {
    tables: Arc<Tables>,
    reader: Reader,
    scratch: Box<Scratch>,
    state: State<P>,
}

struct State<P> {
    id: usize,
    counts: Arc<Counts>,
    rings: Rings<P>,
    host: Option<Thread>,
    host_has_work: bool,
    output: Output<P>,
    holds: Holds<P>,
    first_fragments: FirstFragments,
    /// For outer IPv4 headers and IPv6 fragments.
    packet_id: u32,
    forgoes_short_way: bool,
}

/// A worker at one moment, with one view of the tables.
struct Pass<'a, P, Io> {
    view: View<'a>,
    state: &'a mut State<P>,
    io: &'a mut Io,
    now: Time,
    ticks: Ticks,
    /// A trace follows some packet of the burst.
    is_followed: bool,
}

impl<P: Packet> Worker<P> {
    pub(crate) fn new(
        id: usize,
        tables: Arc<Tables>,
        counts: Arc<Counts>,
        rings: Rings<P>,
        budget: &Budget,
    ) -> Self {
        let state = State {
            id,
            rings,
            host: None,
            host_has_work: false,
            output: Output::new(id, &tables, &counts, budget),
            counts,
            holds: Holds::new(budget.held),
            first_fragments: FirstFragments::new(),
            // Far apart, so that two workers seldom give one peer the same id at the same time.
            packet_id: (id as u32).wrapping_mul(0x9e37_79b9),
            forgoes_short_way: false,
        };
        Self {
            tables,
            reader: Reader::new(),
            scratch: Scratch::new(),
            state,
        }
    }

    /// Takes all of `packets`, which arrived on `port`, and transmits what comes of them.
    pub fn receive(
        &mut self,
        now: Time,
        port: PortId,
        packets: &mut Burst<P>,
        io: &mut impl Ports<Packet = P>,
    ) {
        let guard = self.reader.pin();
        let mut pass = Pass::start(self.tables.view(&guard), &mut self.state, io, now);
        pass.receive(port, packets, &mut self.scratch);
        pass.finish();
    }

    /// Takes packets from other threads, and runs queues and timers. Says whether it did work.
    pub fn poll(&mut self, now: Time, io: &mut impl Ports<Packet = P>) -> bool {
        if !self.state.has_mail() && self.deadline().is_none_or(|deadline| deadline > now) {
            return false;
        }
        let guard = self.reader.pin();
        let mut pass = Pass::start(self.tables.view(&guard), &mut self.state, io, now);
        pass.read_notices();
        for ring in 0..pass.state.rings.incoming.len() {
            pass.take_jobs(ring, &mut self.scratch);
        }
        pass.expire_held();
        pass.state.output.wake_queues();
        pass.finish();
        true
    }

    /// When [`Self::poll`] next has work without a new packet.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        self.state
            .output
            .deadline()
            .into_iter()
            .chain(self.state.holds.deadline())
            .min()
    }

    /// Names the thread to unpark when the host has been given a packet.
    pub fn wake_with(&mut self, host: Thread) {
        self.state.host = Some(host);
    }

    /// Takes every packet the general way from now on, so that the two ways can be compared.
    pub fn forgo_short_way(&mut self) {
        self.state.forgoes_short_way = true;
    }

    /// Drops and counts every packet that it holds.
    pub fn shut_down(&mut self) {
        let state = &mut self.state;
        let waiting = state
            .rings
            .incoming
            .iter_mut()
            .map(|ring| std::iter::from_fn(|| ring.pop().ok()).count());
        let dropped = waiting.sum::<usize>() + state.holds.clear();
        state.counts.dropped(DropReason::Shutdown, dropped);
        state.output.clear();
    }
}

impl<P> State<P> {
    #[inline]
    fn has_mail(&self) -> bool {
        let Rings {
            incoming, inbox, ..
        } = &self.rings;
        !inbox.notices.is_empty()
            || !inbox.plans.is_empty()
            || incoming.iter().any(|ring| !ring.is_empty())
    }
}

impl<'a, P: Packet, Io: Ports<Packet = P>> Pass<'a, P, Io> {
    #[inline]
    fn start(view: View<'a>, state: &'a mut State<P>, io: &'a mut Io, now: Time) -> Self {
        while let Ok((port, plan)) = state.rings.inbox.plans.pop() {
            let old = state.output.adopt(now, port, plan);
            // The publisher sends no more plans than this ring can take back.
            _ = state.rings.inbox.old_plans.push(old);
        }
        state.output.use_queues(view.slices.queued_ports);
        view.tables.tracer.set_time(now);
        Self {
            view,
            state,
            io,
            now,
            ticks: now.into(),
            is_followed: false,
        }
    }

    #[inline(always)]
    fn trace(&self, packet: &P, step: TraceStep) {
        self.view.tables.tracer.note(packet, step);
    }

    /// Counts the drop of the packet that had this number in the trace.
    fn count_drop(&self, traced: u32, reason: DropReason) {
        self.state.counts.dropped(reason, 1);
        (self.view.tables.tracer).note_number(traced, TraceStep::Dropped(reason));
    }

    #[inline(always)]
    fn traced(&self, packet: &P) -> u32 {
        self.view.tables.tracer.number(packet)
    }

    fn read_notices(&mut self) {
        for _ in 0..BURST {
            match self.state.rings.inbox.notices.pop() {
                Ok(Notice::Resume { list }) => self.resume(list),
                Ok(Notice::EndMarker {
                    path,
                    teid,
                    queued_in,
                }) => self.send_end_marker(path, teid, queued_in),
                Err(_) => return,
            }
            fence(Release);
            self.state.rings.inbox.done.add(1);
        }
    }

    #[inline]
    fn finish(&mut self) {
        self.state.output.flush(self.now, self.io);
        if std::mem::take(&mut self.state.host_has_work)
            && let Some(host) = &self.state.host
        {
            host.unpark();
        }
    }
}
