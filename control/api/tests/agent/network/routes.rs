//! Routing instances and the label table.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::frame::{Frame, labels, outer};
use super::matches::{tagged, v4};
use super::{ACCESS, CORE, Fate, Rig, delete, neighbor};

fn with_red() -> Rig {
    let mut rig = Rig::new();
    rig.routing(
        json!({"instance": [{"name": "red", "interface": ["corp"], "route": [
            {"prefix": "0.0.0.0/0", "via": ["172.16.0.2", "172.16.0.3"], "transit": true},
        ]}]}),
    );
    rig
}

#[test]
fn an_instance_has_its_own_routes_until_it_is_deleted() {
    let mut rig = with_red();
    rig.on_core(&Frame::v4()).on(ACCESS);
    let gateways: BTreeSet<_> = (0..40)
        .map(|port| rig.on_core(&tagged(100).ports(port, 1)).on(CORE)[..6].to_vec())
        .collect();
    assert_eq!(gateways, [2, 3].map(|host| neighbor(host).to_vec()).into());
    rig.apply(delete("/kedge:routing/instance=red"));
    rig.on_core(&tagged(100)).on(ACCESS);
}

fn context(id: &str, teid: u32, instance: &str) -> Value {
    let tunnel = json!({
        "tunnel-local-address": "192.0.2.1",
        "tunnel-remote-address": "192.0.2.2",
        "mobility-tunnel-parameters": {"tunnel-type": "gtpv1", "tunnel-identifier": teid},
    });
    json!({"context-id": id, "delegated-ip-prefixes": ["100.64.0.1/32"],
           "kedge:instance": instance, "ul": tunnel, "dl": tunnel})
}

#[test]
fn two_instances_have_the_same_ue_address() {
    let mut rig = with_red();
    let contexts = [context("plain", 1, "default"), context("in-red", 2, "red")];
    rig.apply(json!({"ietf-dmm-fpc:configure":
        {"client-id": "c", "op-id": "1", "op-type": "create", "contexts": contexts}}));
    for (tag, teid) in [(None, 1), (Some(100), 2)] {
        let down = Frame::udp("203.0.113.1", "100.64.0.1").with(|frame| frame.tag = tag);
        assert_eq!(
            outer(&rig.on_core(&down).on(ACCESS)).3[12..16],
            [0, 0, 0, teid]
        );
    }
    for (teid, port) in [(1, ACCESS), (2, CORE)] {
        let headers = [
            8, 0x68, 8, 0x68, 0, 76, 0, 0, 0x30, 255, 0, 60, 0, 0, 0, teid,
        ];
        let payload = [&headers[..], &Frame::udp("100.64.0.1", "10.2.0.1").packet()].concat();
        let up = Frame::udp("192.0.2.2", "192.0.2.1").with(|frame| frame.payload = payload);
        assert_eq!(outer(&rig.send(ACCESS, &up.bytes()).on(port)).1, "10.2.0.1");
    }
    let refusal = rig.refusal(delete("/kedge:routing/instance=red")).unwrap();
    assert!(
        refusal.contains("red") && refusal.contains("in-red"),
        "{refusal}"
    );
}

#[test]
fn labels_are_popped_swapped_and_pushed() {
    let mut rig = Rig::new();
    rig.routing(json!({"label": [
        {"in-label": 20, "pop": [null]},
        {"in-label": 21, "pop": [null], "via": "192.0.2.3"},
        {"in-label": 22, "swap": 50, "via": "192.0.2.3"},
        {"in-label": 23, "push": [60, 61], "via": "192.0.2.3"},
        {"in-label": 24, "swap": 50, "push": [60], "via": "192.0.2.3"},
    ]}));
    let cases: [(&[u32], &[u32], u8); 7] = [
        (&[20], &[], 2),
        (&[20, 22], &[50], 3),
        (&[21], &[], 3),
        (&[21, 99], &[99], 3),
        (&[22, 99], &[50, 99], 3),
        (&[23], &[60, 61, 23], 3),
        (&[24], &[60, 50], 3),
    ];
    for (received, expected, host) in cases {
        let frame = v4(|frame| frame.labels = received.to_vec());
        let sent = rig.on_core(&frame).on(ACCESS);
        let (stack, packet) = labels(&sent);
        assert_eq!(
            (&stack[..], &sent[..6]),
            (expected, &neighbor(host)[..]),
            "{received:?}"
        );
        assert_eq!(packet[12..], frame.packet()[12..]);
    }
    rig.apply(delete("/kedge:routing/label=22"));
    assert_eq!(
        rig.on_core(&v4(|frame| frame.labels = vec![22])),
        Fate::Dropped("unknown_label")
    );
}
