//! Which meters a bearer's packets pass, and their marking.

use serde_json::{Value, json};

use crate::rig::*;

fn qos(context: Value, qos: Value) -> Value {
    with(context, json!({"dl": {"qos-profile-parameters": qos}}))
}

/// A child of `ue-1` for packets from port 7.
fn bearer(parameters: Value) -> Value {
    let filter =
        json!({"identifier": 1, "contents": {"component-type-identifier": 80, "remote-port": 7}});
    let tunnel = json!({"mobility-tunnel-parameters": {"packet-filters": filter}});
    qos(
        json!({"context-id": "c", "parent-context": "ue-1", "dl": tunnel}),
        parameters,
    )
}

fn of_imsi(n: u32) -> Value {
    with(ue(n), json!({"imsi": "1"}))
}

#[test]
fn apn_ambr_spans_non_gbr_bearers_and_an_mbr_is_not_inherited() {
    let mut rig = Rig::new();
    rig.ok(create([
        qos(ue(1), json!({"apn-ambr": 3_000_000, "mbr": 1_000_000})),
        bearer(json!({})),
    ]));
    assert_eq!(rig.flood(&[(1, 1)]), 1.0);
    assert_eq!(rig.flood(&[(1, 1), (1, 7)]), 3.0);
    rig.ok(update(bearer(json!({"gbr": 1_000_000, "mbr": 4_000_000}))));
    assert_eq!(rig.flood(&[(1, 1), (1, 7)]), 5.0);
    rig.ok(update(qos(ue(1), json!({"apn-ambr": 0, "mbr": 0}))));
    assert_eq!(rig.flood(&[(1, 1)]), 8.0);
    rig.refused(
        update(bearer(json!({"gbr": 5_000_000}))),
        &["'c']/dl/qos-profile-parameters", "above the maximum"],
    );
}

#[test]
fn ue_ambr_has_one_rate_over_the_sessions_of_an_imsi() {
    let mut rig = Rig::new();
    let limited = |n, rate: u32| qos(of_imsi(n), json!({"ue-ambr": rate}));
    rig.ok(create([of_imsi(1), limited(2, 2_000_000), ue(4)]));
    assert_eq!(rig.flood(&[(1, 1), (2, 1)]), 2.0);
    assert_eq!(rig.flood(&[(4, 1)]), 8.0);

    rig.ok(create(limited(3, 3_000_000)));
    assert_eq!(rig.flood(&[(1, 1), (2, 1), (3, 1)]), 3.0);
    assert_eq!(
        rig.query("ue-2")["dl"]["qos-profile-parameters"]["ietf-dmm-threegpp:ue-ambr"],
        3_000_000
    );
    rig.refused(
        create([limited(5, 1), limited(6, 2)]),
        &["dl ue-ambr is one rate"],
    );

    rig.ok(targeting("delete", "ue-3"));
    assert_eq!(rig.flood(&[(1, 1)]), 3.0);
    rig.ok(targeting("delete", "ue-2"));
    assert_eq!(rig.flood(&[(1, 1)]), 8.0);
}

#[test]
fn the_rates_of_rfc_7222_hold() {
    let attribute =
        |kind: &str, value: Value| with(json!({"attributetype": format!("{kind}-type")}), value);
    let session = |rate: u32, service: bool, exclude: bool| {
        let rate = json!({"max-rate": rate, "service-flag": service, "exclude-flag": exclude});
        attribute(
            "Per-Session-Agg-Max-DL-Bit-Rate",
            json!({"per-session-agg-max-dl": rate}),
        )
    };
    let maximum = attribute(
        "Aggregate-Max-DL-Bit-Rate",
        json!({"agg-max-dl": 2_000_000}),
    );
    let guaranteed = attribute("Guaranteed-DL-Bit-Rate", json!({"gbr-dl": 2_000_000}));
    let per_node = attribute(
        "Per-MN-Agg-Max-DL-Bit-Rate",
        json!({"per-mn-agg-max-dl": 3_000_000}),
    );
    let selector = json!({"traffic-selector": {"source-port-range": {"start-port": 2}}});
    let selected = json!({"attributes": [maximum, attribute("QoS-Traffic-Selector", selector)]});
    let cases: [(Value, &[_], f64); 7] = [
        (per_node, &[(1, 1), (2, 1)], 3.0),
        (
            session(3_000_000, false, false),
            &[(1, 1), (1, 7), (2, 1)],
            11.0,
        ),
        (session(3_000_000, false, true), &[(1, 1), (1, 7)], 5.0),
        (session(3_000_000, true, false), &[(1, 1), (2, 1)], 3.0),
        (session(3_000_000, true, false), &[(1, 1), (3, 1)], 11.0),
        (selected.clone(), &[(1, 2)], 2.0),
        (selected, &[(1, 1)], 8.0),
    ];
    for (attribute, flows, rate) in cases {
        let mut rig = Rig::new();
        let child = bearer(json!({"attributes": [guaranteed, maximum]}));
        let elsewhere = with(of_imsi(3), json!({"service": "ims"}));
        rig.ok(create([
            qos(of_imsi(1), attribute.clone()),
            child,
            of_imsi(2),
            elsewhere,
        ]));
        assert_eq!(rig.flood(flows), rate, "{attribute}");
    }
}

#[test]
fn a_contexts_dscp_wins_over_the_qci_table() {
    let mut node = node();
    node.settings.qci_dscp.insert(1, 46);
    let mut rig = Rig::on(node);
    rig.ok(create([
        qos(ue(1), json!({"qci": 9})),
        qos(ue(2), json!({"qci": 1})),
        qos(ue(3), json!({"qci": 1, "dscp": 10})),
    ]));
    assert_eq!(rig.down(1, 1), ["gtp 192.0.2.2 201"]);
    assert_eq!(rig.down(2, 1), ["gtp 192.0.2.2 202 dscp 46"]);
    assert_eq!(rig.down(3, 1), ["gtp 192.0.2.2 203 dscp 10"]);
}
