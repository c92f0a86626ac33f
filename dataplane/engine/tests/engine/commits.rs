//! What a commit refuses, keeps and reclaims.

use std::time::Duration;

use pipeline_spec::{
    Action, BitRate, Change, CounterId, DropReason, Event, InstanceId, Pipeline, PortSlices,
    Refusal, RuleId, SessionId, Slice, SliceId, Slicing, Stamp,
};

use kedge_reference::rig::{self, ACCESS, CORE, Gtpu, Rig, gtpu, put, session};

fn attached(number: u32) -> Change {
    put(
        number,
        session(number, Action::Tunnel(gtpu("192.0.2.2", number))),
    )
}

#[test]
fn a_refused_commit_changes_nothing() {
    let mut rig = Rig::new(&rig::node(), 1);
    rig.commit(vec![attached(1)]).unwrap();
    let mut thief = session(1, Action::Drop);
    thief.prefixes.clear();
    let refusal = rig.commit(vec![attached(2), put(3, thief)]);
    assert_eq!(
        refusal,
        Err(Refusal::TunnelTaken {
            session: SessionId(3),
            tunnel: rig::received(1),
            holder: SessionId(1)
        })
    );
    assert_eq!(rig.send(ACCESS, &rig::uplink(1, &[])).len(), 1);
    assert_eq!(rig.send(CORE, &rig::downlink(2, &[])), []);
    assert_eq!(
        rig.publisher
            .prefix_holder(InstanceId::DEFAULT, rig::ue(2).into()),
        None
    );
}

#[test]
fn a_full_table_refuses_and_every_slot_comes_back() {
    let mut node = rig::node();
    node.settings.max_sessions = 500;
    let mut rig = Rig::new(&node, 2);
    for round in 0..8 {
        let numbers = 1 + round * 500..=500 + round * 500;
        rig.commit(numbers.clone().map(attached).collect()).unwrap();
        assert_eq!(
            rig.commit(vec![attached(9999)]),
            Err(Refusal::Full {
                what: "sessions",
                limit: 500
            })
        );
        for number in numbers.clone().step_by(7) {
            assert_eq!(
                Gtpu::of(&rig.send(CORE, &rig::downlink(number, &[]))[0].frame).teid,
                number
            );
            assert_eq!(
                rig.publisher
                    .usage(SessionId(number.into()), CounterId(0))
                    .unwrap()
                    .passed
                    .packets,
                1
            );
        }
        rig.commit(
            numbers
                .map(|number| Change::RemoveSession(SessionId(number.into())))
                .collect(),
        )
        .unwrap();
    }
}

#[test]
fn a_removed_counter_is_readable_until_the_next_commit() {
    let mut rig = Rig::new(&rig::node(), 1);
    rig.commit(vec![attached(1)]).unwrap();
    rig.send(CORE, &rig::downlink(1, &[0; 72]));
    rig.commit(vec![Change::RemoveSession(SessionId(1))])
        .unwrap();
    assert_eq!(
        rig.publisher
            .usage(SessionId(1), CounterId(0))
            .unwrap()
            .passed
            .bytes,
        100
    );
    rig.commit(Vec::new()).unwrap();
    assert_eq!(rig.publisher.usage(SessionId(1), CounterId(0)), None);
}

#[test]
fn an_end_marker_waits_for_the_old_tunnels_queued_packets() {
    let mut rig = Rig::new(&rig::node(), 2);
    let slow = Slice {
        id: SliceId::NONE,
        cir: BitRate(0),
        pir: Some(BitRate(10_000_000)),
        classes: Vec::new(),
        policers: Vec::new(),
        stamp: Stamp::default(),
    };
    let slicing = Slicing {
        selectors: Vec::new(),
        ports: vec![PortSlices {
            port: ACCESS,
            slices: vec![slow],
        }],
    };
    rig.commit(vec![attached(1), Change::SetSlicing(slicing)])
        .unwrap();
    rig.simulation
        .receive_burst(CORE, &vec![rig::downlink(1, &[0; 500]); 6]);
    let moved = put(1, session(1, Action::Tunnel(gtpu("192.0.2.3", 7))));
    rig.commit(vec![
        moved,
        Change::EndMarker(SessionId(1), gtpu("192.0.2.2", 1)),
    ])
    .unwrap();
    rig.simulation.finish();
    let sent: Vec<_> = rig
        .simulation
        .departures()
        .map(|sent| Gtpu::of(&sent.frame))
        .map(|sent| (sent.teid, sent.kind))
        .collect();
    assert_eq!(sent, [&[(1, 255); 6][..], &[(1, 254)]].concat());
}

#[test]
fn an_idle_ue_is_paged_once_a_spell_and_again_after_its_packets_expire() {
    let mut rig = Rig::new(&rig::node(), 2);
    let idle = || vec![put(1, session(1, Action::Buffer { notify: true }))];
    let pages_after_packets = |rig: &mut Rig| {
        (0..3).for_each(|number| assert_eq!(rig.send(CORE, &rig::downlink(1, &[number])), []));
        let events: Vec<_> = std::iter::from_fn(|| rig.publisher.next_event()).collect();
        assert!(events.iter().all(|event| *event
            == Event::DownlinkData {
                session: SessionId(1),
                rule: RuleId(0)
            }));
        events.len()
    };
    rig.commit(idle()).unwrap();
    assert_eq!(pages_after_packets(&mut rig), 1);
    rig.commit(idle()).unwrap();
    assert_eq!(pages_after_packets(&mut rig), 0);
    rig.commit(vec![attached(1)]).unwrap();
    let released: Vec<_> = rig
        .simulation
        .departures()
        .map(|sent| sent.frame[sent.frame.len() - 1])
        .collect();
    assert_eq!(released, [0, 1, 2, 0, 1, 2]);
    rig.commit(idle()).unwrap();
    assert_eq!(pages_after_packets(&mut rig), 1);
    rig.simulation
        .advance(rig.simulation.now() + Duration::from_secs(31));
    assert_eq!(
        (
            rig.drops(DropReason::BufferTimeout),
            pages_after_packets(&mut rig)
        ),
        (3, 1)
    );
    rig.commit(vec![Change::RemoveSession(SessionId(1))])
        .unwrap();
    assert_eq!(rig.drops(DropReason::NoContext), 3);
}
