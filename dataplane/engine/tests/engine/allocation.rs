//! A worker neither allocates nor frees, on the common way or off it.

use kedge_engine::{
    Burst, Checksums, Engine, HeapPacket, Packet, Pool, Ports, Resources, assemble,
};
use pipeline_spec::{Action, Change, Filter, MeterId, Pipeline, PortId, SessionId, Span, Time};

use kedge_reference::rig::{self, CORE, Rig, gtpu, put, session};

/// Stands for an mbuf, whose memory is not the heap's: dropping it frees nothing.
struct Pooled(&'static mut HeapPacket);

fn pooled(frame: &[u8]) -> Pooled {
    Pooled(Box::leak(Box::new(HeapPacket::new(frame))))
}

impl Packet for Pooled {
    fn bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.bytes_mut()
    }

    fn reframe(&mut self, start: usize, length: usize, front: usize) -> Option<&mut [u8]> {
        self.0.reframe(start, length, front)
    }

    fn checksums(&self) -> Checksums {
        self.0.checksums()
    }

    fn offload_udp6_checksum(&mut self, offset: usize) {
        self.0.offload_udp6_checksum(offset);
    }

    fn mark(&self) -> u32 {
        self.0.mark()
    }

    fn set_mark(&mut self, mark: u32) {
        self.0.set_mark(mark);
    }
}

struct Device(Vec<Pooled>);

impl Pool for Device {
    type Packet = Pooled;

    fn allocate(&mut self, length: usize) -> Option<Pooled> {
        let mut packet = self.0.pop()?;
        packet.reframe(0, length, 0)?;
        Some(packet)
    }
}

impl Ports for Device {
    fn transmit(&mut self, _: PortId, packets: &mut Burst<Pooled>) {
        packets.clear();
    }
}

#[test]
fn a_burst_allocates_nothing() {
    let resources = Resources {
        workers: 2,
        spare_buffers: 8192,
        udp6_offload: Vec::new(),
        promiscuous: true,
    };
    let Engine {
        mut publisher,
        mut workers,
        ..
    } = assemble::<Pooled>(&rig::node(), &resources).unwrap();
    let mut device = Device((0..64).map(|_| pooled(&[0; 2048])).collect());
    let tunnel = |peer| Action::Tunnel(gtpu(peer, 1));
    let mut filtered = session(2, tunnel("2001:db8:a::2"));
    filtered.rules[0].filters = vec![Filter {
        source_port: Some(Span::only(443)),
        ..Filter::default()
    }];
    filtered.rules[0].meters = vec![rig::meter(MeterId::Session(0), 1_000_000)];
    let unresolved = session(4, tunnel("192.0.2.77"));
    let first = vec![
        put(1, session(1, tunnel("192.0.2.2"))),
        put(2, filtered),
        put(3, session(3, Action::Buffer { notify: true })),
        put(4, unresolved),
        rig::slicing(1_000_000),
    ];
    let marker = Change::EndMarker(SessionId(1), gtpu("192.0.2.2", 1));
    let second = vec![
        put(1, session(1, tunnel("192.0.2.3"))),
        marker,
        put(3, session(3, tunnel("192.0.2.2"))),
        rig::slicing(2_000_000),
    ];
    let mut fragmentable = rig::ip(rig::parse(rig::SERVER), rig::ue(2));
    if let etherparse::IpHeaders::Ipv4(header, _) = &mut fragmentable {
        header.dont_fragment = false;
    }
    let mut frames: Vec<_> = (1..=5)
        .flat_map(|number| [rig::downlink(number, &[0; 900]), rig::uplink(number, &[])])
        .collect();
    frames.extend([
        rig::frame(&rig::udp(fragmentable, [443, 1], &[0; 1472])),
        rig::downlink(1, &[0; 1472]),
        vec![0; 9],
    ]);
    frames.push(rig::in_tunnel(
        1,
        &rig::udp(rig::ip(rig::ue(1), rig::ue(2)), [443, 1], &[]),
    ));
    let mut now = 0;
    for changes in [first, second] {
        publisher.commit(changes).unwrap();
        publisher.settle();
        let mut bursts: Vec<Burst<Pooled>> = (0..4)
            .map(|_| frames.iter().map(|frame| pooled(frame)).collect())
            .collect();
        let heap = allocation_counter::measure(|| {
            for round in 0..100 {
                now += 1_000_000;
                if let Some(burst) = bursts.get_mut(round) {
                    workers[round % 2].receive(Time(now), CORE, burst, &mut device);
                }
                workers
                    .iter_mut()
                    .for_each(|worker| _ = worker.poll(Time(now), &mut device));
            }
        });
        assert_eq!(
            (heap.count_total, heap.count_current),
            (0, 0),
            "allocations, and allocations less frees"
        );
    }
    let counts = publisher.statistics();
    let generated = counts.generated.iter().filter(|count| count.1 > 0).count();
    assert!(
        counts.ports[0].sent.packets > 30 && counts.handed_off > 0 && generated == 2,
        "{counts:?}"
    );
}

#[test]
fn subscribers_who_differ_in_rates_and_ports_share_their_rules() {
    let bytes_held = |variety: u32| {
        let subscriber = |number: u32| {
            let mut session = session(number, Action::Tunnel(gtpu("192.0.2.2", number)));
            let own = 1000 + number % variety;
            let mut voice = session.rules[0].clone();
            voice.meters = vec![rig::meter(MeterId::Session(1), 64 * u64::from(own))];
            voice.filters = vec![Filter {
                destination_port: Some(Span::only(own as u16)),
                ..Filter::default()
            }];
            session.rules.insert(0, voice);
            put(number, session)
        };
        let mut rig = Rig::new(&rig::node(), 1);
        let commit = || rig.commit((1..=500).map(subscriber).collect()).unwrap();
        allocation_counter::measure(commit).bytes_current
    };
    // Rules of its own would add more than half to what each subscriber takes.
    let (varied, alike) = (bytes_held(500), bytes_held(1));
    assert!(varied < alike + alike / 10, "{varied} beside {alike}");
}
