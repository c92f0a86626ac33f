//! The node as an IP host: neighbours, ICMP, reassembly and GTP-U path management.
//!
//! This work is rare and needs the heap, so workers pass it to one thread of its own. That thread
//! copies what it keeps and frees the buffer at once. What it sends goes back through a worker.

mod arp;
mod context;
mod discovery;
mod echo;
mod icmp;
mod path_mtu;
mod reassembly;
mod requester;
mod resolver;
mod signal_queue;
mod signalling;
mod timers;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use pipeline_spec::{Consumed, DropReason, Event, PortId, Time, TraceStep};
use rtrb::{Consumer, Producer};

use self::context::{HostContext, Outgoing};
use self::echo::PathMonitor;
use self::path_mtu::PathMtus;
use self::reassembly::Reassembly;
pub(crate) use self::requester::{LEVELS, Requester};
use self::resolver::Resolver;
pub(crate) use self::signal_queue::SignalQueue;
use crate::job::{ErrorReply, HostNotice, HostTask, Job, JobMeta, Verdict};
use crate::publish::Reader;
use crate::shared::Shared;
use crate::wire::ip::by_family;
use crate::{BURST, Packet, Pool};

/// Once this many packets wait for room in the workers' rings, no more work is taken.
const BACKLOG: usize = 1024;

/// The host thread's ends of the rings to and from one worker.
pub struct Rings<P> {
    pub signals: Consumer<Job<P>>,
    pub tasks: Consumer<Job<P>>,
    pub notes: Consumer<HostNotice>,
    pub to_worker: Producer<Job<P>>,
}

pub struct Host<P> {
    shared: Arc<Shared>,
    reader: Reader,
    rings: Vec<Rings<P>>,
    outgoing: VecDeque<Outgoing>,
    services: Services,
    /// The node was passive when last checked, so it must announce itself once it is active.
    was_passive: bool,
}

#[derive(Default)]
struct Services {
    resolver: Resolver,
    reassembly: Reassembly,
    path_monitor: PathMonitor,
    path_mtus: PathMtus,
}

impl<P: Packet> Host<P> {
    pub(crate) fn new(shared: Arc<Shared>, rings: Vec<Rings<P>>) -> Self {
        Self {
            shared,
            reader: Reader::new(),
            rings,
            outgoing: VecDeque::new(),
            services: Services::default(),
            was_passive: false,
        }
    }

    /// Takes what workers have passed on, and runs timers. Says whether it did work.
    pub fn poll(&mut self, now: Time, pool: &mut impl Pool<Packet = P>) -> bool {
        let mut worked = self
            .shared
            .outboxes
            .iter()
            .fold(false, |worked, outbox| outbox.lock().pump() | worked);
        if self.was_passive != self.shared.tables.is_passive() {
            self.announce();
        }
        let guard = self.reader.pin();
        let mut context = HostContext::new(&self.shared, &guard, now, &mut self.outgoing);
        self.services.run_timers(&mut context);
        if context.outgoing.len() < BACKLOG {
            signalling::inject(&mut context);
        }
        for (worker, rings) in self.rings.iter_mut().enumerate() {
            context.worker = worker;
            for note in std::iter::from_fn(|| rings.notes.pop().ok()).take(BURST) {
                self.services.note(&mut context, note);
                worked = true;
            }
            for ring in [&mut rings.signals, &mut rings.tasks] {
                let room = BACKLOG.saturating_sub(context.outgoing.len()).min(BURST);
                for job in std::iter::from_fn(|| ring.pop().ok()).take(room) {
                    if let Err(reason) =
                        self.services
                            .take(&mut context, job.packet.bytes(), &job.meta)
                    {
                        context.count_loss(&job.meta, reason);
                    }
                    worked = true;
                }
            }
        }
        drop(guard);
        self.send(pool) | worked
    }

    fn send(&mut self, pool: &mut impl Pool<Packet = P>) -> bool {
        let (counts, waiting) = (&self.shared.counts[self.rings.len()], self.outgoing.len());
        while let Some(Outgoing {
            bytes,
            meta,
            worker,
        }) = self.outgoing.front()
        {
            let ring = &mut self.rings[*worker].to_worker;
            if ring.is_full() {
                break;
            }
            match pool.allocate(bytes.len()) {
                Some(mut packet) => {
                    packet.bytes_mut().copy_from_slice(bytes);
                    packet.set_mark(meta.traced);
                    // There is room, and only this thread fills the ring.
                    _ = ring.push(Job {
                        packet,
                        meta: *meta,
                    });
                }
                None => {
                    counts.dropped(DropReason::NoBuffer, 1);
                    let step = TraceStep::Dropped(DropReason::NoBuffer);
                    self.shared.tables.tracer.note_number(meta.traced, step);
                    self.shared.report_loss(meta.receipt);
                }
            }
            self.outgoing.pop_front();
        }
        self.outgoing.len() < waiting
    }

    /// When [`Self::poll`] next has work without a new packet.
    pub fn deadline(&self) -> Option<Time> {
        let Services {
            resolver,
            reassembly,
            path_monitor,
            path_mtus,
        } = &self.services;
        [
            resolver.deadline(),
            reassembly.deadline(),
            path_monitor.deadline().filter(|_| !self.was_passive),
            path_mtus.deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Whether it holds packets that are yet to be sent or dropped.
    pub fn holds_packets(&self) -> bool {
        self.held() > 0
    }

    fn held(&self) -> usize {
        self.services.resolver.held() + self.services.reassembly.held() + self.outgoing.len()
    }

    /// Announces the node's addresses, and from now on asks for next hops ahead of their packets.
    pub fn announce(&mut self) {
        self.was_passive = self.shared.tables.is_passive();
        if !self.was_passive {
            self.services.resolver.announce(None);
        }
    }

    pub fn set_link(&mut self, port: PortId, up: bool) {
        if self.shared.tables.links.port(port).up.swap(up, Relaxed) != up {
            self.shared.raise(Event::Link { port, up });
            if up {
                self.services.resolver.announce(Some(port));
            }
        }
    }

    /// Drops and counts every packet that it holds.
    pub fn shut_down(&mut self) {
        let rings = self
            .rings
            .iter_mut()
            .flat_map(|rings| [&mut rings.signals, &mut rings.tasks]);
        let jobs = rings.flat_map(|ring| std::iter::from_fn(|| ring.pop().ok()));
        let waiting = jobs
            .filter(|job| !matches!(job.meta.next, Verdict::Host(HostTask::Reject(_))))
            .count();
        self.shared.counts[self.rings.len()].dropped(DropReason::Shutdown, waiting + self.held());
        (self.services, self.outgoing) = Default::default();
    }
}

impl Services {
    fn run_timers(&mut self, context: &mut HostContext<'_>) {
        self.resolver.run_timers(context);
        self.reassembly.run_timers(context);
        if !context.view.tables.is_passive() {
            self.path_monitor.run_timers(context);
        }
        self.path_mtus.run_timers(context);
    }

    fn note(&mut self, context: &mut HostContext<'_>, note: HostNotice) {
        match note {
            HostNotice::DownlinkData(session, rule) => {
                context.shared.raise(Event::DownlinkData { session, rule })
            }
            HostNotice::Stale(key) => self.resolver.confirm(context, key),
        }
    }

    /// Gives a packet to its service. An error is a drop that the caller must count.
    fn take(
        &mut self,
        context: &mut HostContext<'_>,
        frame: &[u8],
        meta: &JobMeta,
    ) -> Result<(), DropReason> {
        let Verdict::Host(task) = meta.next else {
            return Err(DropReason::NoListener);
        };
        context.requester = Requester::of(frame, meta, task);
        let consumed = match task {
            HostTask::Arp => {
                arp::receive(context, &mut self.resolver, frame, meta).and(Ok(Consumed::Neighbor))
            }
            HostTask::Icmp => {
                by_family!(meta.ip.v6, |H| icmp::receive::<H>(
                    context, self, frame, meta
                ))
            }
            HostTask::Solicitation(entry) => {
                discovery::advertise_prefixes(context, frame, meta, entry).and(Ok(Consumed::Icmp))
            }
            HostTask::Gtpu => signalling::receive(context, &mut self.path_monitor, frame, meta)
                .and(Ok(Consumed::GtpSignalling)),
            HostTask::Punt(session, rule) => {
                context.shared.raise(Event::Packet {
                    session,
                    rule,
                    bytes: meta.ip.of(frame)?.to_vec(),
                });
                Ok(Consumed::Punted)
            }
            HostTask::Reassemble => {
                return by_family!(meta.ip.v6, |H| self
                    .reassembly
                    .add::<H>(context, frame, meta));
            }
            HostTask::Resolve(key) => return self.resolver.hold(context, key, frame, meta),
            HostTask::Reject(reply) => {
                // The worker has counted the drop, and a packet that cannot be answered is not.
                _ = match reply {
                    ErrorReply::Icmp(problem) => icmp::send_error(context, frame, meta, problem),
                    ErrorReply::UnknownTeid | ErrorReply::UnknownExtension => {
                        signalling::send_error(context, frame, meta, reply)
                    }
                };
                return Ok(());
            }
        };
        let kind = consumed?;
        context.counts.consumed(kind, 1);
        context.trace(meta.traced, TraceStep::Consumed(kind));
        Ok(())
    }
}
