//! Each kind of match takes the frames that have it, and no others.

use serde_json::{Value, json};

use super::frame::Frame;
use super::{ACCESS, CORE, Fate, Rig};

/// `rig` drops what it matches.
#[track_caller]
pub fn check_rig(mut rig: Rig, taken: &[Frame], passed: &[Frame]) {
    rig.routing(json!({"label": [
        {"in-label": 100, "swap": 200, "via": "192.0.2.2"},
        {"in-label": 101, "swap": 200, "via": "192.0.2.2"},
    ]}));
    for frame in taken {
        assert_eq!(rig.on_core(frame), Fate::Dropped("denied"), "{frame:?}");
    }
    for frame in passed {
        let fate = rig.on_core(frame);
        assert!(
            matches!(fate, Fate::Sent(ACCESS, _)),
            "{fate:?} for {frame:?}"
        );
    }
}

#[track_caller]
fn check(matches: Value, taken: &[Frame], passed: &[Frame]) {
    check_rig(
        Rig::with_rule(matches, json!({"drop": [null]})),
        taken,
        passed,
    );
}

pub fn v4(change: impl FnOnce(&mut Frame)) -> Frame {
    Frame::v4().with(change)
}

pub fn v6(change: impl FnOnce(&mut Frame)) -> Frame {
    Frame::v6().with(change)
}

pub fn tagged(tag: u16) -> Frame {
    v4(|frame| frame.tag = Some(tag))
}

#[test]
fn interface_and_size() {
    check(
        json!({"interface": ["corp", "core"]}),
        &[tagged(100), Frame::v4()],
        &[tagged(200)],
    );
    let sized = |size: usize| v4(|frame| frame.payload.resize(size - 20, 0));
    let range = json!({"packet-size": {"min": 80, "max": 100}});
    check(
        range,
        &[sized(80), sized(100), Frame::v6()],
        &[sized(79), sized(101)],
    );
}

#[test]
fn layer_2() {
    let from = |last| v4(|frame| frame.source_mac = [2, 0xaa, 0, 0, 0, last]);
    check(
        json!({"source-mac": "02:AA:00:00:00:07"}),
        &[from(7)],
        &[from(6)],
    );
    let masked = json!({"source-mac": "02:aa:00:00:00:11", "source-mac-mask": "ff:ff:ff:ff:ff:f0"});
    check(masked, &[from(0x10), from(0x1f)], &[from(0x20)]);
    check(
        json!({"destination-mac": "02:00:00:00:00:01"}),
        &[Frame::v4()],
        &[],
    );
    check(
        json!({"destination-mac": "02:00:00:00:00:02"}),
        &[],
        &[Frame::v4()],
    );
    check(json!({"ethertype": "ipv6"}), &[Frame::v6()], &[Frame::v4()]);
    check(
        json!({"ethertype": 2048}),
        &[Frame::v4(), tagged(100)],
        &[Frame::v6()],
    );
    check(
        json!({"vlan": {"max": 150}}),
        &[tagged(100), tagged(0xe000 | 100)],
        &[tagged(200), Frame::v4()],
    );
    check(
        json!({"vlan-priority": {"equal": 5}}),
        &[tagged(5 << 13 | 100)],
        &[tagged(100), Frame::v4()],
    );
    let labelled = |stack: &[u32]| v4(|frame| frame.labels = stack.to_vec());
    let label = json!({"mpls-label": {"equal": 100}});
    check(
        label,
        &[labelled(&[100]), labelled(&[100, 101])],
        &[labelled(&[101, 100]), Frame::v4()],
    );
}

#[test]
fn a_rule_sees_what_is_not_ip() {
    let mut lldp = Frame::v4().bytes();
    lldp[12..14].copy_from_slice(&[0x88, 0xcc]);
    let mut rig = Rig::with_rule(json!({"ethertype": "lldp"}), json!({"drop": [null]}));
    assert_eq!(rig.send(CORE, &lldp), Fate::Dropped("denied"));
    let mut rig = Rig::with_rule(json!({"ip-version": 4}), json!({"drop": [null]}));
    assert_eq!(rig.send(CORE, &lldp), Fate::Dropped("unknown_ether_type"));
}

#[test]
fn layer_3() {
    check(json!({"ip-version": 4}), &[Frame::v4()], &[Frame::v6()]);
    check(json!({"ip-version": 6}), &[Frame::v6()], &[Frame::v4()]);
    check(
        json!({"source-prefix": ["203.0.113.0/31", "2001:db8:f::/127"]}),
        &[Frame::v4(), Frame::v6()],
        &[
            Frame::udp("203.0.113.2", "10.1.0.1"),
            Frame::udp("2001:db8:f::2", "2001:db8:1::1"),
        ],
    );
    check(
        json!({"source-prefix": ["0.0.0.0/0", "::/0"], "destination-prefix": ["10.1.0.1/32"]}),
        &[Frame::v4()],
        &[Frame::udp("203.0.113.1", "10.1.0.2"), Frame::v6()],
    );
    let (tcp, gre) = (Frame::v6().tcp(false, true), Frame::v4().carrying(47, &[]));
    // Destination options, eight bytes long, and then TCP.
    let behind_options =
        Frame::v6().carrying(60, &[&[6, 0, 1, 4, 0, 0, 0, 0], &tcp.payload[..]].concat());
    check(
        json!({"protocol": [6, 47]}),
        &[tcp, gre, behind_options],
        &[Frame::v4()],
    );
    check(
        json!({"dscp": [10, 46]}),
        &[v4(|f| f.dscp = 10), v6(|f| f.dscp = 46)],
        &[v4(|f| f.dscp = 11)],
    );
    check(
        json!({"ecn": 3}),
        &[v4(|f| f.ecn = 3), v6(|f| f.ecn = 3)],
        &[v4(|f| f.ecn = 2)],
    );
    check(
        json!({"ttl": {"max": 5}}),
        &[v4(|f| f.ttl = 5), v6(|f| f.ttl = 1)],
        &[v4(|f| f.ttl = 6)],
    );
    check(
        json!({"fragment": true}),
        &[v4(|f| f.offset = 5)],
        &[Frame::v4(), Frame::v6()],
    );
    check(
        json!({"fragment": false}),
        &[Frame::v4()],
        &[v4(|f| f.offset = 5)],
    );
    check(
        json!({"flow-label": {"max": 70000}}),
        &[v6(|f| f.flow_label = 70000)],
        &[v6(|f| f.flow_label = 70001), Frame::v4()],
    );
}

#[test]
fn layer_4() {
    let ports = |source, destination| Frame::v4().ports(source, destination);
    let icmp = |kind, code| Frame::v4().carrying(1, &[kind, code]);
    let tcp = |syn, ack| Frame::v4().tcp(syn, ack);
    check(
        json!({"source-port": {"equal": 1000}}),
        &[ports(1000, 1), tcp(true, true)],
        &[ports(1, 1000), icmp(3, 232)],
    );
    check(
        json!({"destination-port": {"min": 1024}}),
        &[ports(1, 1024), Frame::v6()],
        &[ports(2000, 1023)],
    );
    let opening = json!({"tcp-flags-set": "syn", "tcp-flags-clear": "ack rst"});
    check(
        opening,
        &[tcp(true, false)],
        &[tcp(true, true), tcp(false, false), Frame::v4()],
    );
    check(
        json!({"icmp-type": 8}),
        &[icmp(8, 0), icmp(8, 1)],
        &[icmp(0, 8)],
    );
    check(
        json!({"icmp-type": 3, "icmp-code": 4}),
        &[icmp(3, 4)],
        &[icmp(3, 3), icmp(4, 4)],
    );
    check(
        json!({"icmp-code": 4}),
        &[icmp(3, 4), Frame::v6().carrying(58, &[1, 4])],
        &[icmp(4, 3)],
    );
    let esp = |spi: u32| Frame::v4().carrying(50, &spi.to_be_bytes());
    check(
        json!({"spi": {"equal": 0x10002}}),
        &[esp(0x10002)],
        &[esp(2), ports(1, 2)],
    );
}

#[test]
fn the_first_rule_of_the_first_group_wins_and_only_on_its_interfaces() {
    let rule = |name, order, port: u16, dscp: u8| {
        json!({"name": name, "order": order, "match": {"destination-port": {"max": port}},
               "actions": {"set-dscp": dscp}})
    };
    let mut rig = Rig::new();
    rig.routing(json!({
        "rule-group": [
            {"name": "late", "rule": [rule("a", 1, 30, 3)]},
            {"name": "early", "rule": [rule("a", 20, 20, 2), rule("b", 10, 10, 1)]},
        ],
        "instance": [{"name": "default", "fb-rib": [{"name": "rib", "interface": ["core"],
            "group": [{"name": "late", "order": 7}, {"name": "early", "order": 6}]}]}],
    }));
    let mut dscp = |frame: Frame, port| rig.on_core(&frame.ports(1, port)).on(ACCESS)[15] >> 2;
    assert_eq!(
        [10, 20, 30, 40].map(|port| dscp(Frame::v4(), port)),
        [1, 2, 3, 0]
    );
    assert_eq!(dscp(tagged(100), 10), 0);
}
