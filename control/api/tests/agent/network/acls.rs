//! Access lists as groups, on attachment points and as slice selectors.

use serde_json::{Value, json};

use super::frame::Frame;
use super::matches::{check_rig, tagged, v4, v6};
use super::{ACCESS, ACLS, Fate, Rig};

/// The list `a`. Its entries are named by their position.
pub fn acl(entries: &[(Value, &str)]) -> Value {
    let entries = (0..).zip(entries).map(|(position, (matches, forwarding))| {
        json!({"name": format!("e{position}"), "matches": matches, "actions": {"forwarding": forwarding}})
    });
    json!({"acl": [{"name": "a", "aces": {"ace": entries.collect::<Vec<_>>()}}]})
}

pub fn as_group(acls: Value) -> Value {
    let rib = json!({"name": "rib", "interface": ["core", "corp"],
                     "group": [{"name": "a", "type": "acl", "order": 1}]});
    json!({ACLS: acls, "kedge:routing": {"instance": [{"name": "default", "fb-rib": [rib]}]}})
}

pub fn attached(interface: &str, direction: &str) -> Value {
    let point =
        json!({"interface-id": interface, direction: {"acl-sets": {"acl-set": [{"name": "a"}]}}});
    json!({ACLS: {"attachment-points": {"interface": [point]}}})
}

#[track_caller]
fn check(matches: Value, taken: &[Frame], passed: &[Frame]) {
    let mut rig = Rig::new();
    rig.apply(as_group(acl(&[(matches, "drop")])));
    check_rig(rig, taken, passed);
}

#[test]
fn link_and_network_matches() {
    check(
        json!({"ingress-interface": "corp"}),
        &[tagged(100)],
        &[Frame::v4()],
    );
    let eth = json!({"source-mac-address": "02:00:00:00:09:00", "source-mac-address-mask": "ff:ff:ff:ff:ff:00",
                     "destination-mac-address": "02:00:00:00:00:01", "ethertype": "ipv4"});
    check(
        json!({"eth": eth}),
        &[Frame::v4()],
        &[Frame::v6(), v4(|f| f.source_mac[4] = 8)],
    );
    let ip =
        json!({"source-ipv4-network": "203.0.113.0/24", "destination-ipv4-network": "10.1.0.0/24"});
    check(
        json!({"ipv4": ip}),
        &[Frame::v4()],
        &[
            Frame::udp("203.0.114.1", "10.1.0.1"),
            Frame::udp("203.0.113.1", "10.1.1.1"),
        ],
    );
    check(
        json!({"ipv4": {"dscp": 0, "ecn": 0, "ttl": 64, "protocol": 17, "length": 60}}),
        &[Frame::v4()],
        &[
            v4(|f| f.dscp = 1),
            v4(|f| f.ecn = 1),
            v4(|f| f.ttl = 9),
            v4(|f| f.protocol = 9),
            v4(|f| f.payload.push(0)),
        ],
    );
    let ip = json!({"source-ipv6-network": "2001:db8:f::/64", "destination-ipv6-network": "2001:db8:1::1/128"});
    check(
        json!({"ipv6": ip}),
        &[Frame::v6()],
        &[Frame::udp("2001:db8:f::1", "2001:db8:1::2")],
    );
    check(
        json!({"ipv6": {"length": 40, "flow-label": 5}}),
        &[v6(|f| f.flow_label = 5)],
        &[Frame::v6()],
    );
    check(
        json!({"ipv6": {"protocol": 17}}),
        &[Frame::v6()],
        &[Frame::v4()],
    );
}

#[test]
fn transport_matches() {
    let to = |port| Frame::v4().ports(7, port);
    let port = |port: Value| json!({"udp": {"destination-port": port}});
    check(
        port(json!({"port": 2000})),
        &[to(2000), Frame::v6()],
        &[to(2001), Frame::v4().tcp(true, true)],
    );
    check(
        port(json!({"operator": "lte", "port": 9})),
        &[to(0), to(9)],
        &[to(10)],
    );
    check(
        port(json!({"operator": "gte", "port": 9})),
        &[to(9), to(65535)],
        &[to(8)],
    );
    check(
        port(json!({"operator": "neq", "port": 9})),
        &[to(8), to(10)],
        &[to(9)],
    );
    check(
        port(json!({"operator": "neq", "port": 0})),
        &[to(1)],
        &[to(0)],
    );
    check(
        port(json!({"lower-port": 8, "upper-port": 9})),
        &[to(8), to(9)],
        &[to(7), to(10)],
    );
    let tcp = |syn, ack| Frame::v4().tcp(syn, ack);
    let syn = json!({"tcp": {"flags": "syn", "source-port": {"port": 1000}}});
    check(
        syn,
        &[tcp(true, false), tcp(true, true)],
        &[tcp(false, true), tcp(true, true).ports(1, 1)],
    );
    let icmp = |kind, code| Frame::v4().carrying(1, &[kind, code]);
    check(
        json!({"icmp": {"type": 3, "code": 4}}),
        &[icmp(3, 4), Frame::v6().carrying(58, &[3, 4])],
        &[icmp(3, 1)],
    );
}

#[test]
fn a_list_of_one_ip_version_sees_no_other() {
    let mut list = acl(&[(json!({}), "drop")]);
    list["acl"][0]["type"] = "ipv4-acl-type".into();
    let mut rig = Rig::new();
    rig.apply(as_group(list));
    check_rig(rig, &[Frame::v4()], &[Frame::v6()]);
}

#[test]
fn accept_opens_a_route_in_an_fb_rib_but_not_on_an_attachment_point() {
    let list = acl(&[
        (json!({"ipv4": {"protocol": 17}}), "accept"),
        (json!({}), "drop"),
    ]);
    let mut rig = Rig::new();
    rig.apply(as_group(list));
    rig.apply(attached("guest", "ingress"));
    rig.on_core(&Frame::closed()).on(ACCESS);
    rig.on_core(&tagged(200)).on(ACCESS);
    let on_guest = |frame: Frame| frame.with(|frame| frame.tag = Some(200));
    assert_eq!(
        rig.on_core(&on_guest(Frame::closed())),
        Fate::Dropped("no_context")
    );
    assert_eq!(rig.on_core(&on_guest(Frame::v6())), Fate::Dropped("denied"));

    let state = rig.state(ACLS);
    assert_eq!(
        state["acl"][0]["aces"]["ace"][0]["statistics"]["matched-packets"],
        "3"
    );
    let set = &state["attachment-points"]["interface"][0]["ingress"]["acl-sets"]["acl-set"][0];
    assert_eq!(
        [0, 1].map(|at| &set["ace-statistics"][at]["matched-packets"]),
        ["2", "1"]
    );
}

#[test]
fn a_list_selects_a_slice_and_an_edit_of_it_takes_effect() {
    let mut rig = Rig::new();
    rig.apply(json!({
        ACLS: acl(&[(json!({"ipv4": {"dscp": 1}}), "drop"), (json!({"ipv4": {"protocol": 17}}), "accept")]),
        "ietf-slice-policy:network-slicing": {"slice-policies": {"slice-policy": [
            {"name": "s", "nrp-id": 7, "slice-selectors": {"slice-selector": [{"index": 1, "acl-ref": ["a"]}]}},
        ]}},
    }));
    for frame in [Frame::v4(), v4(|frame| frame.dscp = 1), Frame::v6()] {
        rig.on_core(&frame).on(ACCESS);
    }
    assert_eq!(rig.sent_in_slice("s"), 1);
    rig.apply(json!({ACLS: acl(&[(json!({}), "accept")])}));
    rig.on_core(&v4(|frame| frame.dscp = 1)).on(ACCESS);
    assert_eq!(rig.sent_in_slice("s"), 2);
}
