//! Workers on threads of their own, while the tables change and grow under them.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread;

use kedge_engine::{Burst, Engine, HeapPacket, Packet, Pool, Ports, Resources, assemble};
use pipeline_spec::{Action, CounterId, Pipeline, PortId, SessionId, Time};

use kedge_reference::rig::{self, CORE, Gtpu, gtpu, put, session};

const HANDOVERS: u32 = 3000;
const IN_FLIGHT: usize = 256;

/// Each handover has its number as its TEID, and its peer by whether that is odd.
fn handover(number: u32) -> pipeline_spec::Change {
    put(
        1,
        session(
            1,
            Action::Tunnel(gtpu(&format!("192.0.2.{}", 2 + number % 2), number)),
        ),
    )
}

struct Judge<'a> {
    /// The last handover that was acknowledged.
    settled: &'a AtomicU32,
    sent: &'a AtomicUsize,
}

impl Pool for Judge<'_> {
    type Packet = HeapPacket;

    fn allocate(&mut self, _: usize) -> Option<HeapPacket> {
        None
    }
}

impl Ports for Judge<'_> {
    fn transmit(&mut self, _: PortId, packets: &mut Burst<HeapPacket>) {
        for packet in packets.drain(..) {
            let Gtpu {
                mac, peer, teid, ..
            } = Gtpu::of(packet.bytes());
            let last = 2 + (teid % 2) as u8;
            assert_eq!(
                (mac, peer),
                (last, [192, 0, 2, last].into()),
                "old and new are mixed"
            );
            assert!(
                teid >= self.settled.load(SeqCst),
                "an acknowledged change is not in use"
            );
            self.sent.fetch_add(1, SeqCst);
        }
    }
}

#[test]
fn swaps_and_growth_lose_no_packet_and_mix_no_header() {
    let resources = Resources {
        workers: 2,
        spare_buffers: 1 << 14,
        udp6_offload: Vec::new(),
        promiscuous: true,
    };
    let Engine {
        mut publisher,
        workers,
        ..
    } = assemble::<HeapPacket>(&rig::node(), &resources).unwrap();
    publisher.commit(vec![handover(0)]).unwrap();
    let (settled, sent, received, is_over) = (
        AtomicU32::new(0),
        AtomicUsize::new(0),
        AtomicUsize::new(0),
        AtomicBool::new(false),
    );
    let frame = rig::downlink(1, &[]);
    thread::scope(|scope| {
        for mut worker in workers {
            let (mut judge, received, is_over, frame) = (
                Judge {
                    settled: &settled,
                    sent: &sent,
                },
                &received,
                &is_over,
                &frame,
            );
            scope.spawn(move || {
                while !is_over.load(SeqCst) {
                    if received.load(SeqCst) < judge.sent.load(SeqCst) + IN_FLIGHT {
                        received.fetch_add(2, SeqCst);
                        worker.receive(
                            Time(1),
                            CORE,
                            &mut (0..2).map(|_| HeapPacket::new(frame)).collect(),
                            &mut judge,
                        );
                    }
                    worker.poll(Time(1), &mut judge);
                    thread::yield_now();
                }
                // The other worker may still be handing packets over.
                let deadline = std::time::Instant::now() + std::time::Duration::from_secs(30);
                while judge.sent.load(SeqCst) < received.load(SeqCst)
                    && std::time::Instant::now() < deadline
                {
                    worker.poll(Time(1), &mut judge);
                }
            });
        }
        for number in 1..=HANDOVERS {
            publisher
                .commit(vec![
                    handover(number),
                    put(number + 1, session(number + 1, Action::Drop)),
                ])
                .unwrap();
            publisher.settle();
            settled.store(number, SeqCst);
            while number % 100 == 0 && received.load(SeqCst) < number as usize {
                thread::yield_now();
            }
        }
        is_over.store(true, SeqCst);
    });
    assert_eq!(sent.load(SeqCst), received.load(SeqCst));
    assert_eq!(
        publisher
            .usage(SessionId(1), CounterId(0))
            .unwrap()
            .passed
            .packets,
        sent.load(SeqCst) as u64
    );
    assert!(publisher.statistics().handed_off > 0);
}
