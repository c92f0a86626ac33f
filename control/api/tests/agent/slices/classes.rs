//! Classes, rates and queues.

use super::*;

/// One slice for everything that leaves by the access port.
fn one_slice(phb: Value) -> Rig {
    let slices = json!([with(by_prefix("a", 1, "0.0.0.0/0"), json!({"phb": 1}))]);
    Rig::with(json!([with(phb, json!({"id": 1}))]), slices)
}

fn marked(dscp: u8, address: &str) -> Udp<'_> {
    Udp {
        traffic_class: dscp << 2,
        ..to(address)
    }
}

#[track_caller]
fn assert_near(packets: u64, expected: u64) {
    assert!(
        packets.abs_diff(expected) * 50 <= expected,
        "{packets}, not {expected}"
    );
}

#[test]
fn classes_take_packets_by_dscp_after_marking_qci_and_mpls_class() {
    let mut rig = one_slice(json!({"classes": {"class": [
        {"class-id": "ef"},
        {"class-id": "10"},
        {"class-id": "video", "kedge:match": {"dscp": ["af41", 36], "qci": [2], "mpls-class": [5]}},
    ]}}));
    let label = json!({"in-label": 99, "swap": 999, "via": "192.0.2.2"});
    rig.apply(&json!({"kedge:routing": {"label": [label]}}))
        .unwrap();
    rig.apply(&operation("create", context(1, json!({"qci": 2}))))
        .unwrap();
    rig.apply(&operation(
        "create",
        context(2, json!({"qci": 9, "kedge:dscp": 46})),
    ))
    .unwrap();
    for (packet, class) in [
        (marked(46, "10.0.0.1"), "ef"),
        (marked(10, "10.0.0.1"), "10"),
        (marked(34, "10.0.0.1"), "video"),
        (marked(36, "10.0.0.1"), "video"),
        (marked(38, "10.0.0.1"), "default"),
        (marked(0, "100.64.0.1"), "video"),
        (marked(10, "100.64.0.2"), "ef"),
        (
            Udp {
                labels: &[99 << 3 | 5],
                ..to("10.0.0.1")
            },
            "video",
        ),
        (
            Udp {
                labels: &[99 << 3 | 4],
                ..to("10.0.0.1")
            },
            "default",
        ),
    ] {
        assert_eq!(rig.trace(CORE, &packet.frame()).0, format!("a/{class}"));
    }
}

#[test]
fn the_example_shares_a_flooded_port_whatever_the_workers() {
    let example =
        serde_json::from_str(include_str!("../../../../../examples/slices.json")).unwrap();
    for workers in [1, 3] {
        let mut node = node();
        node.ports[0].speed.as_mut().unwrap().rate = BitRate(40 * MBIT);
        node.routes[0].prefix = "100.64.0.0/10".parse().unwrap();
        let mut rig = Rig::new(node, workers);
        rig.apply(&example).unwrap();
        let floods = [(46, "100.64.0.1"), (0, "100.64.0.2"), (0, "100.64.1.1")];
        rig.flood(
            &floods.map(|(dscp, address)| marked(dscp, address).full_frame()),
            250,
        );
        let sent = |slice, class| rig.class("access", Some(slice), class).sent_packets;
        assert_near(sent("broadband", "ef"), 500);
        assert_near(sent("broadband", "default"), 2500);
        assert_near(sent("sensors", "default"), 1000);
    }
}

#[test]
fn a_port_without_a_speed_still_holds_a_slice_to_its_pir() {
    let mut node = node();
    node.ports.iter_mut().for_each(|port| port.speed = None);
    let mut rig = Rig::new(node, 1);
    let slices = json!([with(by_prefix("a", 1, "10.1.0.0/16"), json!({"phb": 1}))]);
    rig.apply(&policy(
        json!([{"id": 1, "shaping-rate": 2 * MBIT}]),
        slices,
    ))
    .unwrap();
    rig.flood(
        &["10.1.0.1", "10.2.0.1"].map(|address| to(address).full_frame()),
        500,
    );
    assert_near(rig.class("access", Some("a"), "default").sent_packets, 200);
    assert_eq!(rig.class("access", None, "default").sent_packets, 2000);
}

#[test]
fn a_standing_queue_marks_ecn_with_a_good_checksum() {
    let mut rig = one_slice(json!({}));
    rig.flood(
        &[Udp {
            traffic_class: 2,
            ..to("10.0.0.1")
        }
        .full_frame()],
        980,
    );
    let mut marks = 0;
    for departure in rig.departures() {
        let (header, _) = etherparse::Ipv4Header::from_slice(&departure.frame[14..]).unwrap();
        assert_eq!(header.header_checksum, header.calc_header_checksum());
        marks += u64::from(header.ecn.value() == 3);
    }
    assert!(marks > 0);
    assert_eq!(
        rig.class("access", Some("a"), "default").marked_packets,
        marks
    );
}

#[test]
fn an_inbound_class_is_policed_on_the_port_that_receives_it() {
    let mut rig = one_slice(json!({"classes": {"class": [{
        "class-id": "af11", "direction": "in", "delay-buffer-size": 2500,
        "guaranteed-rate": 2 * MBIT, "maximum-bandwidth": 4 * MBIT,
    }]}}));
    rig.flood(
        &[10, 0].map(|dscp| marked(dscp, "10.0.0.1").full_frame()),
        2000,
    );
    let policer = rig.class("core", Some("a"), "af11");
    assert_near(policer.sent_packets, 400);
    assert_near(policer.marked_packets, 200);
    assert_eq!(policer.drops[0].packets, 500 - policer.sent_packets);
    assert_eq!(rig.departures().len() as u64, 500 + policer.sent_packets);
}

#[test]
fn queued_packets_outlive_the_whole_policy() {
    let deep = json!({"class": [{"class-id": "default", "delay-buffer-size": 1_000_000}]});
    let mut rig = one_slice(json!({"shaping-rate": MBIT, "classes": deep}));
    rig.flood(&[to("10.0.0.1").full_frame()], 2000);
    assert_near(
        rig.class("access", Some("a"), "default").queued_packets,
        400,
    );
    rig.apply(&json!({"kedge:delete": [format!("/{TREE}")]}))
        .unwrap();
    assert_eq!(rig.departures().len(), 500);
    assert_eq!(rig.agent.slices().slices, []);
}

#[test]
fn a_gbr_bearer_in_no_slice_loses_nothing_to_a_flood() {
    let slices = json!([with(by_prefix("a", 1, "10.0.0.0/8"), json!({"phb": 1}))]);
    let mut rig = Rig::with(json!([{"id": 1, "guaranteed-rate": 5 * MBIT}]), slices);
    let qos = json!({"qci": 1, "gbr": 3 * MBIT, "mbr": 3 * MBIT});
    rig.apply(&operation("create", context(1, qos))).unwrap();
    let mut frames = vec![to("10.0.0.1").full_frame(); 9];
    frames.push(to("100.64.0.1").full_frame());
    rig.flood(&frames, 4000);
    rig.departures();
    assert_eq!(rig.class("access", None, "default").sent_packets, 250);
}
