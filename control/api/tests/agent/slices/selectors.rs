//! Which slice a packet is in, and what is stamped on it.

use super::*;

/// Slices that each have one kind of selector, and labels that end at this node.
fn every_selector() -> Rig {
    let mpls = |name, nrp_id, mpls| slice(name, nrp_id, json!({"mpls": mpls}));
    let range = json!({"index": "r", "start-label": 200, "end-label": 209});
    let slid = json!({"slid-flow-labels": {"slid-flow-label": [{"slid": 200, "bitmask": 255}]}});
    let slices = json!([
        by_prefix("v4", 1, "10.1.0.0/16"),
        by_prefix("longer", 2, "10.1.1.0/24"),
        by_prefix("v6", 3, "fd00:1::/32"),
        slice("slid", 4, json!({"ipv6": slid})),
        slice("acl", 5, json!({"acl-ref": ["sip"]})),
        mpls("top", 6, json!({"label": 100})),
        mpls("range", 7, json!({"label-range": [range]})),
        mpls(
            "bottom",
            8,
            json!({"label": 300, "label-position": "bottom", "label-position-offset": 1})
        ),
        mpls(
            "indicator",
            9,
            json!({"label": 400, "label-position": "indicator"})
        ),
        mpls("forwarding", 10, json!({"forwarding-label": [null]})),
        by_prefix("ues", 11, "100.64.0.0/24"),
        by_prefix("outer", 12, "192.0.2.1/32"),
    ]);
    let ace = json!({
        "name": "sip",
        "matches": {"udp": {"destination-port": {"port": 5060}}},
        "actions": {"forwarding": "accept"},
    });
    let swap = |label| json!({"in-label": label, "swap": 999, "via": "192.0.2.2"});
    let mut labels = [99, 100, 209, 210, 300].map(swap).to_vec();
    labels.push(with(swap(500), json!({"nrp-id": 10})));
    let others = json!({
        "ietf-access-control-list:acls": {"acl": [{"name": "sip", "aces": {"ace": [ace]}}]},
        "kedge:routing": {"label": labels},
    });
    let mut rig = Rig::new(node(), 2);
    rig.apply(&with(policy(json!([]), slices), others)).unwrap();
    rig
}

#[test]
fn each_selector_takes_its_packets_in_order_of_precedence() {
    let mut rig = every_selector();
    for (packet, labels, slice) in [
        (to("10.9.0.1"), &[][..], ""),
        (to("10.1.0.1"), &[], "v4"),
        (to("10.1.1.1"), &[], "longer"),
        (to("fd00:1::1"), &[], "v6"),
        (
            Udp {
                flow_label: 0x123c8,
                ..to("fd00:1::1")
            },
            &[],
            "slid",
        ),
        (
            Udp {
                flow_label: 0x123c9,
                ..to("fd00:2::1")
            },
            &[],
            "",
        ),
        (
            Udp {
                port: 5060,
                ..to("10.1.1.1")
            },
            &[],
            "acl",
        ),
        (to("10.1.1.1"), &[100], "top"),
        (to("10.9.0.1"), &[99, 100], ""),
        (to("10.9.0.1"), &[209], "range"),
        (to("10.9.0.1"), &[210], ""),
        (to("10.9.0.1"), &[99, 300, 77], "bottom"),
        (to("10.9.0.1"), &[100, 300, 77], "top"),
        (to("10.9.0.1"), &[99, 300], ""),
        (to("10.9.0.1"), &[99, 8, 400], "indicator"),
        (to("10.9.0.1"), &[99, 77, 400], ""),
        (to("10.9.0.1"), &[500], "forwarding"),
    ] {
        let entries: Vec<u32> = labels.iter().map(|label| label << 3).collect();
        let frame = Udp {
            labels: &entries,
            ..packet
        }
        .frame();
        let place = rig.trace(CORE, &frame).0;
        assert_eq!(
            place,
            format!("{slice}/default"),
            "{} {labels:?}",
            packet.to
        );
    }
}

#[test]
fn a_context_wins_then_the_outer_packet_then_the_inner() {
    let mut rig = every_selector();
    rig.apply(&operation("create", context(1, json!({}))))
        .unwrap();
    let downlink = to("100.64.0.1").frame();
    let inner = Udp {
        from: Some("100.64.0.1"),
        ..to("10.1.0.1")
    }
    .packet();
    let gtp = [&[0x30, 0xff, 0, inner.len() as u8, 0, 0, 0, 1], &inner[..]].concat();
    let uplink = Udp {
        from: Some("192.0.2.2"),
        port: 2152,
        payload: &gtp,
        ..to("192.0.2.1")
    }
    .frame();
    assert_eq!(rig.trace(CORE, &downlink).0, "ues/default");
    assert_eq!(rig.trace(ACCESS, &uplink).0, "outer/default");

    let path = |name| format!("/{TREE}/slice-policies/slice-policy={name}");
    rig.apply(&json!({"kedge:delete": [path("outer")]}))
        .unwrap();
    assert_eq!(rig.trace(ACCESS, &uplink).0, "v4/default");

    let named = json!({"context-id": "ue-1", "kedge:nrp-id": 3});
    rig.apply(&operation("update", named)).unwrap();
    assert_eq!(rig.trace(CORE, &downlink).0, "v6/default");
    assert_eq!(rig.trace(ACCESS, &uplink).0, "v6/default");

    let acl = "/ietf-access-control-list:acls/acl=sip".to_owned();
    for (in_use, user) in [(path("v6"), "ue-1"), (acl, "acl-ref")] {
        let refusal = rig.apply(&json!({"kedge:delete": [in_use]})).unwrap_err();
        assert!(refusal.contains(user), "{refusal}");
    }
    assert_eq!(rig.trace(CORE, &downlink).0, "v6/default");
}

#[test]
fn a_slice_opens_no_route() {
    let mut rig = every_selector();
    rig.simulation.receive(CORE, &to("100.64.0.9").frame());
    assert!(rig.departures().is_empty());
}

#[test]
fn what_is_encapsulated_is_stamped_for_the_next_node() {
    let mut rig = every_selector();
    rig.apply(&operation("create", context(1, json!({}))))
        .unwrap();
    let mut sent = |nrp_id: u32, downlink: Value| {
        let update = json!({"context-id": "ue-1", "kedge:nrp-id": nrp_id, "dl": downlink});
        rig.apply(&operation("update", update)).unwrap();
        // A new peer draws an End Marker.
        rig.departures();
        rig.trace(CORE, &to("100.64.0.1").frame()).1
    };
    let stack = |frame: Vec<u8>| {
        assert_eq!(frame[12..14], [0x88, 0x47]);
        let entries = frame[14..]
            .chunks(4)
            .map(|own| u32::from_be_bytes(own.try_into().unwrap()));
        let depth = entries
            .clone()
            .position(|entry| entry & 0x100 != 0)
            .unwrap();
        Vec::from_iter(entries.take(depth + 1).map(|entry| entry >> 12))
    };
    assert_eq!(sent(7, json!({}))[12..14], [0x08, 0x00]);
    assert_eq!(stack(sent(6, json!({}))), [100]);
    assert_eq!(stack(sent(9, json!({}))), [4, 400]);
    assert_eq!(stack(sent(8, json!({}))), [300, 300]);

    let v6 =
        json!({"tunnel-local-address": "2001:db8:a::1", "tunnel-remote-address": "2001:db8:a::2"});
    let (outer, _) = Ipv6Header::from_slice(&sent(4, v6)[14..])
        .map(|(h, r)| (h, r.len()))
        .unwrap();
    assert_eq!(outer.flow_label.value() & 255, 200);
}

#[test]
fn a_member_topology_has_its_own_selector_and_other_ports_no_queues() {
    let selectors = json!({"slice-selector": [
        {"index": 1, "ipv4": {"destination-prefix": ["10.1.0.0/16"]}},
        {"index": 2, "ipv4": {"destination-prefix": ["10.2.0.0/16"]}},
    ]});
    let member = json!({"topology-filter": "radio", "slice-selector-override": 2});
    let slices = json!([{
        "name": "a", "slice-selectors": selectors, "member-topologies": {"member-topology": [member]},
    }]);
    let mut request = policy(json!([]), slices);
    request[TREE]["kedge:topology-filters"] =
        json!({"topology-filter": [{"name": "radio", "port": ["access"]}]});
    let mut rig = Rig::new(node(), 1);
    rig.apply(&request).unwrap();
    for (port, address, place) in [
        (CORE, "10.1.0.1", "a/default"),
        (CORE, "10.2.0.1", "/default"),
        (ACCESS, "10.1.0.1", "/default"),
        (ACCESS, "10.2.0.1", "a/default"),
    ] {
        assert_eq!(rig.trace(port, &to(address).frame()).0, place);
    }
    assert!(
        rig.agent
            .slices()
            .slices
            .iter()
            .all(|own| own.port == "access")
    );
}
