//! Parents, children and their filters.

use serde_json::{Value, json};

use crate::packets::{NODE, g_pdu, raw, udp};
use crate::rig::*;

fn child(id: &str, parameters: Value) -> Value {
    json!({"context-id": id, "parent-context": "ue-1", "dl": {"mobility-tunnel-parameters": parameters}})
}

fn from_port(port: u16, precedence: u8) -> Value {
    json!([{
        "identifier": 1,
        "direction": "bidirectional",
        "evaluation-precedence": precedence,
        "contents": [{"component-type-identifier": 80, "remote-port": port}],
    }])
}

#[test]
fn the_examples_attach_hand_over_and_detach() {
    let mut rig = Rig::new();
    let empty = rig.agent.entries();
    rig.example("attach");
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.2 2001"]);
    assert_eq!(rig.down(1, 20000), ["gtp 192.0.2.2 2002"]);
    assert!(rig.up(1001, 1, 53) && rig.up(1002, 1, 20000));
    assert!(!rig.up(1002, 1, 53), "it misses the bearer's filter");
    assert!(!rig.up(1001, 2, 53), "its source is not the UE's");

    rig.example("handover");
    assert_eq!(
        rig.sent(),
        ["end-marker 192.0.2.2 2001", "end-marker 192.0.2.2 2002"]
    );
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.3 3001"]);
    assert_eq!(rig.down(1, 20000), ["gtp 192.0.2.3 3002"]);
    assert_eq!(
        rig.query("ue-1-voice")["kedge:counters"]["dl"]["packets"],
        "2"
    );

    rig.example("detach");
    assert_eq!(rig.down(1, 20000), NOTHING);
    assert_eq!(rig.agent.entries(), empty);
}

#[test]
fn the_lowest_precedence_wins_and_a_child_follows_its_parent() {
    let mut rig = Rig::new();
    rig.ok(create([
        child(
            "late",
            json!({"tunnel-identifier": 7, "packet-filters": from_port(5060, 20)}),
        ),
        child(
            "early",
            json!({"tunnel-identifier": 8, "packet-filters": from_port(5060, 10)}),
        ),
        ue(1),
    ]));
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.2 8"]);
    rig.ok(targeting("delete", "early"));
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.2 7"]);
    assert!(rig.up(101, 1, 53), "the shared TEID outlives the child");

    rig.ok(update(
        json!({"context-id": "ue-1", "dl": {"tunnel-remote-address": "192.0.2.3"}}),
    ));
    assert_eq!(
        rig.sent(),
        ["end-marker 192.0.2.2 201", "end-marker 192.0.2.2 7"]
    );
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.3 7"]);
}

#[test]
fn the_bearer_without_filters_takes_the_rest_even_if_it_is_a_child() {
    let mut rig = Rig::new();
    let filters = json!({"mobility-tunnel-parameters": {"packet-filters": from_port(5060, 1)}});
    rig.ok(create(with(ue(1), json!({"dl": filters}))));
    assert_eq!(rig.down(1, 53), NOTHING);
    rig.ok(create(child("rest", json!({"tunnel-identifier": 7}))));
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.2 7"]);
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.2 201"]);
}

#[test]
fn children_on_the_parents_teid_differ_by_qfi() {
    let mut rig = Rig::new();
    let qfi = |qfi: u8| json!({"mobility-tunnel-parameters": {"qfi": qfi}});
    rig.ok(create([
        with(ue(1), json!({"ul": qfi(9), "dl": qfi(9)})),
        with(
            child(
                "voice",
                json!({"qfi": 1, "packet-filters": from_port(5060, 1)}),
            ),
            json!({"ul": qfi(1)}),
        ),
    ]));
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.2 201 qfi 9"]);
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.2 201 qfi 1"]);
    for (qfi, port, passes) in [(9, 53, 1), (1, 5060, 1), (1, 53, 0), (2, 53, 0)] {
        let inner = udp("100.64.0.1:4000", &format!("{SERVER}:{port}"));
        assert_eq!(
            rig.send(ACCESS, &g_pdu(NODE, 101, Some(qfi), &inner)).len(),
            passes
        );
    }
    assert_eq!(rig.query("voice")["kedge:counters"]["ul"]["packets"], "1");

    rig.ok(update(json!({"context-id": "ue-1", "dl": gtp(301)})));
    assert_eq!(rig.sent(), ["end-marker 192.0.2.2 201"]);
}

#[test]
fn every_filter_component_tells_a_match_from_a_miss() {
    let v4 = |from: &str, to: &str| udp(&format!("203.0.113.{from}"), &format!("100.64.0.{to}"));
    let v6 = |from: &str, to: &str| {
        udp(
            &format!("[2001:db8:{from}]:1"),
            &format!("[2001:db8:1::{to}]:2"),
        )
    };
    let esp = |spi: u8| raw(SERVER, "100.64.0.1", 50, &[0, 0, 0, spi, 0, 0, 0, 1]);
    let first_word =
        |word: u32| [&(0x6000_0000 | word).to_be_bytes(), &v6("f::1", "1")[4..]].concat();
    let cases = [
        (
            16,
            json!({"ipv4-ipv6-remote": SERVER}),
            v4("1:1", "1:2"),
            v4("2:1", "1:2"),
        ),
        (
            16,
            json!({"ipv4-prefix-remote": "203.0.113.0/30"}),
            v4("3:1", "1:2"),
            v4("4:1", "1:2"),
        ),
        (
            17,
            json!({"ipv4-local": "100.64.0.2"}),
            v4("1:1", "2:2"),
            v4("1:1", "1:2"),
        ),
        (
            32,
            json!({"ipv4-ipv6-remote": "2001:db8:f::1"}),
            v6("f::1", "1"),
            v6("f::2", "1"),
        ),
        (
            33,
            json!({"ipv6-prefix-remote": "2001:db8:f::/48"}),
            v6("f::9", "1"),
            v6("e::9", "1"),
        ),
        (
            35,
            json!({"ipv6-prefix-local": "2001:db8:1::/120"}),
            v6("f::1", "ff"),
            v6("f::1", "100"),
        ),
        (48, json!({"next-header": 50}), esp(1), v4("1:1", "1:2")),
        (
            64,
            json!({"local-port": 2}),
            v4("1:1", "1:2"),
            v4("1:2", "1:1"),
        ),
        (
            65,
            json!({"local-port-lo": 2, "local-port-hi": 4}),
            v4("1:1", "1:4"),
            v4("1:4", "1:5"),
        ),
        (
            80,
            json!({"remote-port": 2}),
            v4("1:2", "1:1"),
            v4("1:1", "1:2"),
        ),
        (
            81,
            json!({"remote-port-lo": 2, "remote-port-hi": 4}),
            v4("1:4", "1:1"),
            v4("1:5", "1:4"),
        ),
        (96, json!({"ipsec-index": 7}), esp(7), esp(8)),
        (
            112,
            json!({"traffic-class": 46}),
            first_word(46 << 22),
            first_word(45 << 22),
        ),
        (
            112,
            json!({"traffic-class-lo": 8, "traffic-class-hi": 9}),
            first_word(9 << 22),
            first_word(0),
        ),
        (
            128,
            json!({"flow-label": [5, 7]}),
            first_word(7),
            first_word(6),
        ),
    ];
    let mut rig = Rig::new();
    rig.ok(create(with(
        ue(1),
        json!({"delegated-ip-prefixes": ["100.64.0.0/30", "2001:db8:1::/64"]}),
    )));
    for (id, value, hit, miss) in cases {
        let contents = with(json!({"component-type-identifier": id}), value);
        let filters = json!([{"identifier": 1, "contents": [contents]}]);
        rig.ok(create(child(
            "c",
            json!({"tunnel-identifier": 7, "packet-filters": filters}),
        )));
        assert!(
            rig.send(CORE, &hit)[0].starts_with("gtp 192.0.2.2 7 "),
            "{contents}"
        );
        assert!(
            rig.send(CORE, &miss)[0].starts_with("gtp 192.0.2.2 201 "),
            "{contents}"
        );
        rig.ok(targeting("delete", "c"));
    }
}

#[test]
fn a_bearer_takes_its_filters_from_a_descriptor_and_follows_it() {
    let mut rig = Rig::new();
    let descriptor = |port| json!({"descriptors": [{"descriptor-id": "sip", "packet-filters": from_port(port, 1)}]});
    rig.ok(op("create", descriptor(5060)));
    rig.ok(create([
        ue(1),
        child("c", json!({"tunnel-identifier": 7, "tft-reference": "sip"})),
    ]));
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.2 7"]);
    rig.ok(op("update", descriptor(5061)));
    assert_eq!(rig.down(1, 5060), ["gtp 192.0.2.2 201"]);
    assert_eq!(rig.down(1, 5061), ["gtp 192.0.2.2 7"]);
    rig.refused(targeting("delete", "sip"), &["in use by context 'c'"]);
}

#[test]
fn a_pmip_selector_is_a_bearer_filter() {
    let mut rig = Rig::new();
    let gre = |key: u32| json!({"tunnel-remote-address": "192.0.2.2", "mobility-tunnel-parameters": {"key": key}});
    let selector = json!({"key": 2, "source-port-range": {"start-port": 80, "end-port": 81}});
    let parent =
        json!({"context-id": "ue-1", "delegated-ip-prefixes": "100.64.0.1/32", "dl": gre(1)});
    rig.ok(create([parent, child("web", selector)]));
    assert_eq!(rig.down(1, 81), ["gre 192.0.2.2 2"]);
    assert_eq!(rig.down(1, 82), ["gre 192.0.2.2 1"]);
}

#[test]
fn a_family_that_cannot_be_is_refused() {
    let mut rig = Rig::new();
    rig.ok(create([
        ue(1),
        ue(2),
        child("c", json!({"tunnel-identifier": 7})),
    ]));
    let under = |id: &str, parent: &str| json!({"context-id": id, "parent-context": parent});
    rig.refused(
        create(under("x", "gone")),
        &["'x']/parent-context: context 'gone' does not exist"],
    );
    rig.refused(create(under("x", "c")), &["itself a child"]);
    rig.refused(create(under("x", "x")), &["itself a child"]);
    rig.refused(
        update(under("ue-1", "ue-2")),
        &["the parent of context 'c'"],
    );
    rig.refused(
        update(json!({"context-id": "c", "imsi": 5})),
        &["imsi: it differs"],
    );
    let filter = |contents: Value| {
        child(
            "x",
            json!({"packet-filters": [{"identifier": 1, "contents": contents}]}),
        )
    };
    let mismatch = filter(json!({"component-type-identifier": 48, "local-port": 1}));
    rig.refused(
        create(mismatch),
        &["[identifier='1']/contents[component-type-identifier='48']"],
    );
    let backwards =
        filter(json!({"component-type-identifier": 65, "local-port-lo": 2, "local-port-hi": 1}));
    rig.refused(create(backwards), &["ends before it starts"]);
}
