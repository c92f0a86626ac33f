//! What each action does to a frame.

use serde_json::{Value, json};

use super::frame::{Frame, labels, outer};
use super::{ACCESS, CORE, Fate, Rig, neighbor};

fn fate(actions: Value, frame: &Frame) -> Fate {
    Rig::with_rule(json!({}), actions).on_core(frame)
}

#[test]
fn only_permit_opens_a_closed_route() {
    let frame = Frame::closed();
    assert_eq!(Rig::new().on_core(&frame), Fate::Dropped("no_context"));
    assert_eq!(
        fate(json!({"count": [null]}), &frame),
        Fate::Dropped("no_context")
    );
    assert_eq!(
        fate(json!({"permit": [null]}), &frame).on(ACCESS)[14..],
        frame.routed()
    );
}

#[test]
fn forward_to_a_next_hop_or_an_interface() {
    for (frame, hop) in [
        (Frame::closed(), "198.51.100.3"),
        (Frame::v6(), "2001:db8:c::3"),
    ] {
        let sent = fate(json!({"forward": {"next-hop": hop}}), &frame).on(CORE);
        assert_eq!(
            (&sent[..6], &sent[14..]),
            (&neighbor(3)[..], &frame.routed()[..])
        );
    }
    // The routes would send this to `access`.
    let frame = Frame::udp("203.0.113.1", "192.0.2.3");
    let sent = fate(json!({"forward": {"interface": "corp"}}), &frame).on(CORE);
    assert_eq!(
        (&sent[..6], &sent[12..16]),
        (&neighbor(3)[..], &[0x81, 0, 0, 100][..])
    );
}

#[test]
fn forward_to_an_instance() {
    let mut rig = Rig::new();
    rig.routing(json!({
        "rule-group": [{"name": "g", "rule": [
            {"name": "r", "order": 1, "actions": {"forward": {"instance": "red"}}},
        ]}],
        "instance": [
            {"name": "red", "interface": ["corp"], "route": [{"prefix": "10.1.0.0/16", "via": ["172.16.0.3"]}]},
            {"name": "default", "fb-rib": [{"name": "rib", "interface": ["core"], "group": [{"name": "g", "order": 1}]}]},
        ],
    }));
    let sent = rig.on_core(&Frame::v4()).on(CORE);
    assert_eq!(
        (&sent[..6], &sent[12..16]),
        (&neighbor(3)[..], &[0x81, 0, 0, 100][..])
    );
    assert_eq!(rig.on_core(&Frame::closed()), Fate::Dropped("no_route"));
}

#[test]
fn forward_with_labels_or_segments() {
    let frame = Frame::v4();
    let sent = fate(
        json!({"forward": {"next-hop": "192.0.2.3", "label": [17, 18, 17]}}),
        &frame,
    );
    assert_eq!(
        labels(&sent.on(ACCESS)),
        (vec![17, 18, 17], &frame.routed()[..])
    );
    let segments = json!({"forward": {"segment": ["2001:db8:1::a", "2001:db8:1::b"]}});
    let (_, destination, protocol, inner) = outer(&fate(segments, &frame).on(ACCESS));
    assert_eq!(
        (&*destination, protocol, inner),
        ("2001:db8:1::a", 4, frame.routed())
    );
}

#[test]
fn set_dscp_keeps_ecn() {
    for frame in [Frame::v4(), Frame::v6()].map(|frame| frame.with(|frame| frame.ecn = 1)) {
        let sent = fate(json!({"set-dscp": 46}), &frame).on(ACCESS);
        assert_eq!(sent[14..], frame.with(|frame| frame.dscp = 46).routed());
    }
}

#[test]
fn set_slice_overrides_the_selectors() {
    let mut rig = Rig::new();
    rig.apply(
        json!({"ietf-slice-policy:network-slicing": {"slice-policies": {"slice-policy": [
            {"name": "by-rule", "nrp-id": 7},
            {"name": "by-prefix", "nrp-id": 8, "slice-selectors": {"slice-selector": [
                {"index": 1, "ipv4": {"destination-prefix": ["10.1.0.0/16"]}},
            ]}},
        ]}}}),
    );
    rig.routing(super::one_rule(
        json!({"dscp": [1]}),
        json!({"set-slice": 7}),
    ));
    for dscp in [1, 0, 1] {
        rig.on_core(&Frame::v4().with(|frame| frame.dscp = dscp))
            .on(ACCESS);
    }
    assert_eq!(
        ["by-rule", "by-prefix"].map(|name| rig.sent_in_slice(name)),
        [2, 1]
    );
}

#[test]
fn rate_limit_holds_over_flows_and_through_edits() {
    let mut rig = Rig::with_rule(json!({}), json!({"rate-limit": "2000000"}));
    let mut passed = 0;
    // 8 Mbit/s for two seconds.
    for turn in 0..2000 {
        if turn % 100 == 0 {
            let other =
                json!({"name": "other", "order": 2 + turn, "actions": {"set-dscp": turn / 100}});
            rig.routing(json!({"rule-group": [{"name": "g", "rule": [other]}]}));
        }
        let frame = Frame::v4()
            .ports(turn, 1)
            .with(|frame| frame.payload.resize(980, 0));
        match rig.on_core(&frame) {
            Fate::Sent(..) => passed += 1,
            dropped => assert_eq!(dropped, Fate::Dropped("over_rate")),
        }
    }
    // The bucket holds a tenth of a second.
    assert!((490..=535).contains(&passed), "{passed}");
}

#[test]
fn encapsulate_in_each_kind_of_tunnel() {
    let frame = Frame::closed();
    let gtpu_with_qfi = [0x34, 255, 0, 68, 0, 0, 0, 9, 0, 0, 0, 0x85, 1, 0, 5, 0];
    let cases: [(Value, u8, Option<u16>, &[u8]); 6] = [
        (
            json!({"type": "gtpu", "teid": 9}),
            17,
            Some(2152),
            &[0x30, 255, 0, 60, 0, 0, 0, 9],
        ),
        (
            json!({"type": "gtpu", "teid": 9, "qfi": 5, "port": 99}),
            17,
            Some(99),
            &gtpu_with_qfi,
        ),
        (
            json!({"type": "gre", "key": 9}),
            47,
            None,
            &[0x20, 0, 8, 0, 0, 0, 0, 9],
        ),
        (json!({"type": "gre"}), 47, None, &[0, 0, 8, 0]),
        (json!({"type": "ip-in-ip"}), 4, None, &[]),
        (json!({"type": "udp"}), 17, Some(5437), &[]),
    ];
    for (mut tunnel, protocol, port, header) in cases {
        for ends in [
            ["192.0.2.1", "192.0.2.3"],
            ["2001:db8:a::1", "2001:db8:a::3"],
        ] {
            tunnel["destination"] = ends[1].into();
            let sent = fate(json!({"encapsulate": tunnel}), &frame).on(ACCESS);
            let (source, destination, actual, mut rest) = outer(&sent);
            assert_eq!(([&*source, &*destination], actual), (ends, protocol));
            if let Some(port) = port {
                assert_eq!(rest[2..4], port.to_be_bytes());
                rest.drain(..8);
            }
            assert_eq!(rest, [header, &frame.routed()].concat(), "{tunnel}");
        }
    }
    let tunnel = json!({"type": "gre", "source": "198.51.100.1", "destination": "192.0.2.3"});
    assert_eq!(
        outer(&fate(json!({"encapsulate": tunnel}), &frame).on(ACCESS)).0,
        "198.51.100.1"
    );
}
