//! Which worker owns a subscriber, and how the control side learns of events.

use std::sync::mpsc;

use pipeline_spec::{
    Action, Change, CounterId, Event, Pipeline, RuleId, Session, SessionId, SubscriberId,
};

use kedge_reference::rig::{self, CORE, Rig, gtpu, put, session};

const WORKERS: usize = 4;

fn of_subscriber(subscriber: u64, number: u32) -> Session {
    Session {
        subscriber: SubscriberId(subscriber),
        ..session(number, Action::Tunnel(gtpu("192.0.2.2", number)))
    }
}

#[test]
fn the_first_address_chooses_the_owner_until_the_last_session_has_gone() {
    let mut rig = Rig::new(&rig::node(), WORKERS);
    let rss = rig.publisher.rss();
    let hashing_to = |worker| (1..).find(|&n| rss.worker_of_address(rig::ue(n)) == worker);
    let [a, b, c, d] = [0, 1, 2, 3].map(|worker| hashing_to(worker).unwrap());
    let owner = |rig: &Rig| rig.publisher.owner(SubscriberId(7));
    let remove = |id| Change::RemoveSession(SessionId(id));
    assert_eq!(owner(&rig), None);

    let both = vec![put(1, of_subscriber(7, b)), put(2, of_subscriber(7, a))];
    rig.commit(both).unwrap();
    assert_eq!(owner(&rig), Some(1));
    assert_eq!(rig.send(CORE, &rig::downlink(a, &[])).len(), 1);

    rig.commit(vec![remove(1), put(2, of_subscriber(7, c))])
        .unwrap();
    assert_eq!(owner(&rig), Some(1));
    assert_eq!(rig.send(CORE, &rig::downlink(c, &[])).len(), 1);
    let usage = rig.publisher.usage(SessionId(2), CounterId(0)).unwrap();
    assert_eq!(usage.passed.packets, 2);

    rig.commit(vec![remove(2)]).unwrap();
    assert_eq!(owner(&rig), None);
    rig.commit(vec![put(3, of_subscriber(7, d))]).unwrap();
    assert_eq!(owner(&rig), Some(3));
}

#[test]
fn packets_that_arrive_where_rss_sends_them_are_not_handed_off() {
    let mut rig = Rig::new(&rig::node(), WORKERS);
    let rss = rig.publisher.rss();
    let puts = (1..=200).map(|n| put(n, of_subscriber(n.into(), n)));
    rig.commit(puts.collect()).unwrap();
    let handed_off = |rig: &Rig| {
        let workers = rig.publisher.load().workers;
        workers.iter().map(|worker| worker.handed_off).sum::<u64>()
    };
    // A simulation gives its packets to the workers in turn.
    let mut numbers = 1..=200;
    let mut send_to = |rig: &mut Rig, worker| {
        let number = numbers.find(|&n| rss.worker_of_address(rig::ue(n)) == worker);
        assert_eq!(
            rig.send(CORE, &rig::downlink(number.unwrap(), &[])).len(),
            1
        );
    };
    (0..3 * WORKERS).for_each(|turn| send_to(&mut rig, turn % WORKERS));
    assert_eq!(handed_off(&rig), 0);
    send_to(&mut rig, 1);
    assert_eq!(handed_off(&rig), 1);
}

#[test]
fn an_event_wakes_the_control_side_also_if_it_came_first() {
    let mut rig = Rig::new(&rig::node(), 2);
    let idle = |number| put(number, session(number, Action::Buffer { notify: true }));
    rig.commit(vec![idle(1), idle(2)]).unwrap();
    rig.send(CORE, &rig::downlink(1, &[]));
    let (wake, woken) = mpsc::channel();
    rig.publisher
        .wake_on_event(Box::new(move || wake.send(()).unwrap()));
    for number in [1, 2] {
        assert_eq!(woken.try_iter().count(), 1);
        let paging = Event::DownlinkData {
            session: SessionId(number),
            rule: RuleId(0),
        };
        assert_eq!(rig.publisher.next_event(), Some(paging));
        rig.send(CORE, &rig::downlink(2, &[]));
    }
    assert_eq!(woken.try_iter().count(), 0);
}
