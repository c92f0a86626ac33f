//! Tunnel types, roles, relays, next hops and idle UEs.

use pipeline_spec::{Node, Role};
use serde_json::{Value, json};

use crate::packets::*;
use crate::rig::*;

const DOWN: &str = "203.0.113.1:53 > 100.64.0.1:4000";
const UP: &str = "100.64.0.1:4000 > 203.0.113.1:53";

fn downlink() -> Vec<u8> {
    udp("203.0.113.1:53", "100.64.0.1:4000")
}

fn uplink() -> Vec<u8> {
    udp("100.64.0.1:4000", "203.0.113.1:53")
}

fn tunnelled(parameters: &Value) -> Value {
    let profile = json!({"tunnel-local-address": NODE, "tunnel-remote-address": RAN, "mobility-tunnel-parameters": parameters});
    json!({"context-id": "ue-1", "delegated-ip-prefixes": "100.64.0.1/32", "ul": profile, "dl": profile})
}

#[test]
fn each_tunnel_type_works_both_ways() {
    let gre = |header: &[u8]| raw(RAN, NODE, 47, &[header, &uplink()].concat());
    let cases = [
        (
            json!({"tunnel-identifier": 5, "sequence-numbers": true}),
            "gtp 192.0.2.2 5 numbered",
            g_pdu(NODE, 5, None, &uplink()),
        ),
        (
            json!({"type": "grev1"}),
            "gre 192.0.2.2",
            gre(&[0, 0, 8, 0]),
        ),
        (
            json!({"key": 5, "sequence-numbers": true}),
            "gre 192.0.2.2 5 numbered",
            gre(&[0x20, 0, 8, 0, 0, 0, 0, 5]),
        ),
        (
            json!({"type": "ipinip"}),
            "ip 192.0.2.2",
            raw(RAN, NODE, 4, &uplink()),
        ),
        (
            json!({"type": "kedge:udp"}),
            "udp 192.0.2.2",
            udp_with("192.0.2.2:5437", "192.0.2.1:5437", &uplink()),
        ),
    ];
    for (parameters, outer, arriving) in cases {
        let mut rig = Rig::new();
        rig.ok(create(tunnelled(&parameters)));
        assert_eq!(rig.send(CORE, &downlink()), [format!("{outer} | {DOWN}")]);
        assert_eq!(rig.send(ACCESS, &arriving), [UP], "{parameters}");
    }
}

#[test]
fn the_pmip_example_sends_gre_and_ip_in_ip() {
    let mut rig = Rig::new();
    rig.example("pmip");
    let mut outer = |to: &str| rig.send(CORE, &udp("203.0.113.1:1", to)).remove(0);
    assert!(outer("100.64.1.1:1").starts_with("gre 2001:db8:a::2 72 |"));
    assert!(outer("100.64.1.2:1").starts_with("ip 192.0.2.2 |"));
}

#[test]
fn an_access_node_sends_the_uplink_and_receives_the_downlink() {
    let mut rig = Rig::on(Node {
        role: Role::Access,
        ..node()
    });
    rig.ok(create(ue(1)));
    assert_eq!(
        rig.send(CORE, &uplink()),
        [format!("gtp 192.0.2.2 101 | {UP}")]
    );
    assert_eq!(
        rig.send(ACCESS, &g_pdu(NODE, 201, None, &downlink())),
        [DOWN]
    );
}

#[test]
fn a_relay_joins_tunnels_of_different_types() {
    let mut rig = Rig::new();
    rig.ok(create(json!({
        "context-id": "sgw",
        "ul": with(gtp(1), json!({"relay": {"tunnel-remote-address": "198.51.100.2", "tunnel-type": "gre", "tunnel-identifier": 9}})),
        "dl": with(gtp(2), json!({"relay": {"tunnel-local-address": "198.51.100.1", "tunnel-identifier": 3}})),
    })));
    assert_eq!(
        rig.send(ACCESS, &g_pdu(NODE, 1, None, &uplink())),
        [format!("gre 198.51.100.2 9 | {UP}")]
    );
    let from_anchor = g_pdu("198.51.100.1", 3, None, &downlink());
    assert_eq!(
        rig.send(CORE, &from_anchor),
        [format!("gtp 192.0.2.2 2 | {DOWN}")]
    );
}

#[test]
fn each_next_hop_steers_the_uplink() {
    let cases = [
        (json!({"ip": "198.51.100.3"}), 6, ""),
        (json!({"macaddress": "02:00:00:00:09:AA"}), 0xaa, ""),
        (json!({"if-index": 1, "via": OTHER_RAN}), 3, ""),
        (
            json!({"nexthop-type": "fpc-nexthop-mpls", "lsp": 99}),
            5,
            "mpls 99 | ",
        ),
        (
            json!({"servicepath": 7, "via": "198.51.100.3"}),
            6,
            "nsh 7/255 | ",
        ),
        (
            json!({"servicepath": 7, "service-index": 3}),
            5,
            "nsh 7/3 | ",
        ),
        (
            json!({"segments": ["2001:db8:5::1"]}),
            7,
            "ip 2001:db8:5::1 | ",
        ),
    ];
    for (nexthop, neighbor, header) in cases {
        let mut rig = Rig::new();
        rig.ok(create(with(ue(1), json!({"ul": {"nexthop": nexthop}}))));
        let frame = rig
            .frames(ACCESS, &g_pdu(NODE, 101, None, &uplink()))
            .remove(0);
        assert_eq!(
            (frame[5], describe(&frame)),
            (neighbor, format!("{header}{UP}")),
            "{nexthop}"
        );
    }
}

#[test]
fn mtu_size_bounds_the_outer_packet() {
    let mut rig = Rig::new();
    rig.ok(create(with(ue(1), json!({"dl": {"mtu-size": 1000}}))));
    let sized = |bytes: usize| udp_with("203.0.113.1:1", "100.64.0.1:1", &vec![0; bytes - 28]);
    assert_eq!(rig.frames(CORE, &sized(964))[0].len(), 1014);
    assert_eq!(
        rig.send(CORE, &sized(965)),
        ["198.51.100.1 > 203.0.113.1 protocol 1"]
    );
}

#[test]
fn an_idle_ue_buffers_raises_one_event_and_resumes_in_order() {
    let ways_to_idle = [
        targeting("delete", "ue-1/dl/tunnel-remote-address"),
        targeting("delete", "ue-1/dl"),
        update(json!({"context-id": "ue-1", "remove": "dl/mobility-tunnel-parameters"})),
        update(
            json!({"context-id": "ue-1", "dl": {"mobility-tunnel-parameters": {"none": [null]}}}),
        ),
        update(json!({"context-id": "ue-1", "dl": gtp(0)})),
    ];
    for idle in ways_to_idle {
        let mut rig = Rig::new();
        rig.ok(create(ue(1)));
        rig.ok(idle);
        assert_eq!([rig.down(1, 1), rig.down(1, 2)], [NOTHING; 2]);
        let [event] = &rig.notifications()[..] else {
            panic!("not one event")
        };
        assert_eq!(event["kedge:event"]["event"], "kedge:downlink-data");
        assert_eq!(event["kedge:event"]["context-id"], "ue-1");
        rig.ok(update(json!({"context-id": "ue-1", "dl": gtp(9)})));
        let held = |port| format!("gtp 192.0.2.2 9 | 203.0.113.1:{port} > 100.64.0.1:4000");
        assert_eq!(rig.sent(), [held(1), held(2)]);
    }
}

#[test]
fn router_solicitations_are_answered_or_reported() {
    let mut rig = Rig::new();
    rig.ok(create(with(
        ue(1),
        json!({"delegated-ip-prefixes": "2001:db8:1::/64"}),
    )));
    let solicitation = g_pdu(NODE, 101, None, &router_solicitation());
    assert!(rig.send(ACCESS, &solicitation)[0].ends_with("protocol 58"));
    rig.ok(update(
        json!({"context-id": "ue-1", "router-solicitations": "report"}),
    ));
    assert_eq!(rig.send(ACCESS, &solicitation), NOTHING);
    let event = rig.notifications().remove(0)["kedge:event"].take();
    assert_eq!(event["event"], "kedge:router-solicitation");
    assert_eq!(event["packet"].as_str().unwrap().len(), 64);
}

#[test]
fn an_error_indication_names_the_bearer() {
    let mut rig = Rig::new();
    rig.example("attach");
    let message = [
        0x32, 26, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 7, 0xd2, 133, 0, 4, 192, 0, 2, 2,
    ];
    rig.send(
        ACCESS,
        &udp_with("192.0.2.2:2152", "192.0.2.1:2152", &message),
    );
    let event = rig.notifications().remove(0)["kedge:event"].take();
    assert_eq!(event["event"], "kedge:error-indication");
    assert_eq!(
        (&event["context-id"], &event["tunnel-identifier"]),
        (&json!("ue-1-voice"), &json!(2002))
    );
}

#[test]
fn what_cannot_be_enforced_is_refused_by_name() {
    let mut rig = Rig::new();
    for (parameters, cause) in [
        (json!({"type": "grev2"}), "grev2 names no user-plane format"),
        (
            json!({"tunnel-type": "gtpv2"}),
            "gtpv2 names no user-plane format",
        ),
        (
            json!({"tunnel-type": "gtpv1"}),
            "tunnel-identifier: a received tunnel needs it",
        ),
        (json!({"type": "ipinip", "key": 1}), "no room for a key"),
        (json!({"key": 1, "qfi": 1}), "no room for a QFI"),
    ] {
        rig.refused(
            create(tunnelled(&parameters)),
            &["'ue-1']/ul/mobility-tunnel-parameters", cause],
        );
    }
    for (dl, error) in [
        (
            json!({"tunnel-local-address": RAN}),
            "dl/tunnel-local-address: 192.0.2.2 is not an address of this node",
        ),
        (
            json!({"tunnel-remote-address": "2001:db8:a::2"}),
            "different families",
        ),
        (
            json!({"vendor-parameters": {"vendor-id": 1, "vendor-type": "x"}}),
            "dl/vendor-parameters",
        ),
        (json!({"nexthop": {"if-index": 3}}), "dl/nexthop/if-index"),
        (
            json!({"nexthop": {"nexthop-type": "fpc-nexthop-ip", "lsp": 16}}),
            "dl/nexthop/ip",
        ),
        (
            json!({"transport-instance": "red"}),
            "routing instance 'red' does not exist",
        ),
    ] {
        rig.refused(create(with(ue(1), json!({"dl": dl}))), &[error]);
    }
}
