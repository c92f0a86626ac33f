//! A session's counters agree with the wire, wherever its packets are lost.

use std::time::Duration;

use kedge_reference::rig::{self, CORE, Gtpu, Rig, gtpu, put, session};
use pipeline_spec::{
    Action, BitRate, Change, CounterId, DropReason, Match, Pipeline, Policy, SessionId, Step,
    Table, TableId, TableRule,
};

const PEER: &str = "192.0.2.2";

fn to_peer(peer: &str) -> Change {
    put(1, session(1, Action::Tunnel(gtpu(peer, 7))))
}

/// Sends `count` downlink packets of 1,000 bytes at one instant. The workers take turns to
/// receive them. Each burst also has a damaged frame, so that not all of it goes one way.
fn flood(rig: &mut Rig, count: usize) {
    for burst in vec![rig::downlink(1, &[0; 972]); count].chunks(20) {
        rig.simulation
            .receive_burst(CORE, &[burst, &[vec![0; 5]]].concat());
    }
}

/// The packets that session 1 has counted as passed and as dropped.
fn counted(rig: &Rig) -> (u64, u64) {
    let usage = rig.publisher.usage(SessionId(1), CounterId(0)).unwrap();
    assert_eq!(usage.passed.bytes, 1000 * usage.passed.packets);
    assert_eq!(usage.dropped.bytes, 1000 * usage.dropped.packets);
    (usage.passed.packets, usage.dropped.packets)
}

fn sent(rig: &mut Rig) -> u64 {
    rig.simulation.departures().count() as u64
}

#[test]
fn what_a_queue_drops_counts_as_dropped() {
    for workers in 1..=4 {
        let mut rig = Rig::new(&rig::node(), workers);
        rig.commit(vec![to_peer(PEER), rig::slicing(1_000_000)])
            .unwrap();
        flood(&mut rig, 500);
        let at_once = sent(&mut rig);
        assert_eq!(counted(&rig).0, at_once, "waiting packets have not passed");
        rig.simulation.finish();
        let left = at_once + sent(&mut rig);
        assert!(at_once < left && left < 250, "{at_once}, {left}");
        assert_eq!(counted(&rig), (left, 500 - left), "{workers} workers");
    }
}

#[test]
fn nothing_leaves_for_a_session_that_has_been_deleted() {
    let mut rig = Rig::new(&rig::node(), 2);
    rig.commit(vec![to_peer(PEER), rig::slicing(1_000_000)])
        .unwrap();
    flood(&mut rig, 3);
    let at_once = sent(&mut rig);
    rig.commit(vec![Change::RemoveSession(SessionId(1))])
        .unwrap();
    rig.simulation.finish();
    assert_eq!((at_once, sent(&mut rig)), (1, 0));
    assert_eq!(rig.drops(DropReason::NoContext), 2);
}

#[test]
fn packets_whose_neighbour_never_answers_count_as_dropped() {
    for workers in [1, 3] {
        let mut rig = Rig::new(&rig::node(), workers);
        rig.commit(vec![to_peer("192.0.2.99")]).unwrap();
        flood(&mut rig, 200);
        rig.simulation.finish();
        assert_eq!(counted(&rig), (0, 200));
    }
}

#[test]
fn an_idle_ue_counts_what_is_delivered_and_what_overflows() {
    let node = rig::node();
    let room = u64::from(node.settings.buffering.packets_per_session);
    let mut rig = Rig::new(&node, 2);
    let idle = session(1, Action::Buffer { notify: false });
    rig.commit(vec![put(1, idle)]).unwrap();
    flood(&mut rig, 200);
    assert_eq!(counted(&rig), (0, 200 - room));
    rig.commit(vec![to_peer(PEER)]).unwrap();
    assert_eq!(sent(&mut rig), room);
    assert_eq!(counted(&rig), (room, 200 - room));
}

#[test]
fn a_mirrored_copy_is_not_counted() {
    let mirror = TableRule {
        key: 0,
        order: 0,
        matches: vec![Match::default()],
        steps: vec![Step::Mirror {
            tunnel: gtpu("192.0.2.3", 9),
            dscp: Some(10),
        }],
    };
    let mut mirrored = session(1, Action::Tunnel(gtpu(PEER, 7)));
    mirrored.rules[0].policy = Some(Policy {
        table: TableId(0),
        meters: Vec::new(),
    });
    let mut rig = Rig::new(&rig::node(), 1);
    let table = Change::PutTable(
        TableId(0),
        Table {
            rules: vec![mirror],
        },
    );
    rig.commit(vec![table, put(1, mirrored)]).unwrap();
    let frame = rig::downlink(1, &[0; 972]);
    let [copy, original] = &rig.send(CORE, &frame)[..] else {
        panic!("there are not two frames")
    };
    assert_eq!((copy.frame[15] >> 2, original.frame[15] >> 2), (10, 0));
    let (copy, original) = (Gtpu::of(&copy.frame), Gtpu::of(&original.frame));
    assert_eq!((copy.teid, original.teid), (9, 7));
    assert_eq!(copy.payload, frame[14..]);
    assert_eq!(counted(&rig), (1, 0));
}

#[test]
fn workers_share_a_fast_sliced_port_and_still_keep_its_pir() {
    let mut node = rig::node();
    node.ports[0].speed.as_mut().unwrap().rate = BitRate(10_000_000_000);
    let mut rig = Rig::new(&node, 4);
    rig.commit(vec![to_peer(PEER), rig::slicing(2_000_000_000)])
        .unwrap();
    // A frame has 1,050 bytes, so 20 of them take 84 µs at the PIR.
    let offer = |rig: &mut Rig, gap: u64, bursts: u64| {
        for _ in 0..bursts {
            flood(rig, 20);
            let later = rig.simulation.now() + Duration::from_micros(gap);
            rig.simulation.advance(later);
        }
        sent(rig)
    };
    assert_eq!(offer(&mut rig, 100, 40), 800);
    // Three of four bursts go to the session's owner. None goes on to the port's.
    assert_eq!(rig.publisher.statistics().handed_off, 600);

    let (congested, at_pir) = (offer(&mut rig, 42, 400), 4000);
    assert!(congested.abs_diff(at_pir) < at_pir / 25, "{congested}");
    rig.simulation.finish();
    let left = 800 + congested + sent(&mut rig);
    assert_eq!(counted(&rig), (left, 8800 - left));
}
