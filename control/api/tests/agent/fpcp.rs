//! Draft -01's messages, and the packets that follow from them.

use std::time::Duration;

use PortChange::*;
use kedge_fpc::{Caller, PortChange, fpcp_message};
use kedge_model::proto::{FpcpEventsRequest, FpcpPortsRequest};
use kedge_model::yang;
use pipeline_spec::{Role, Time};
use serde_json::{Value, json};

use crate::packets::{NODE, OTHER_RAN, RAN, g_pdu, raw, udp};
use crate::rig::*;

const START: Time = Time(1_700_000_000_000_000_000);

fn read<M: yang::Model>(json: Value) -> M {
    yang::from_json(&json.to_string()).unwrap()
}

fn port<M: yang::Model>(id: u32, members: Value) -> M {
    read(json!({"ports": [with(json!({"port-id": id}), members)]}))
}

fn property(id: u32, kind: &str, value: Value) -> Value {
    json!({"property-id": id, kind: value})
}

fn tunnel(kind: &str, remote: &str, conf: Value) -> Value {
    let ends = json!({"tunnel-type": kind, "local-address": NODE, "remote-address": remote});
    property(1, "tunnel", with(ends, conf))
}

fn gtp_to(n: u32) -> Value {
    tunnel(
        "gtp",
        RAN,
        json!({"local-teid": 100 + n, "remote-teid": 200 + n}),
    )
}

fn to_ue(n: u32) -> Value {
    json!({"rule-id": 1, "destination-ip": format!("100.64.0.{n}/32")})
}

fn whole(id: u32, properties: Value, rule: Value) -> FpcpPortsRequest {
    port(id, json!({"properties": properties, "rules": [rule]}))
}

impl Rig {
    fn try_change(&mut self, change: PortChange) -> String {
        let reply = self
            .agent
            .serving(&Caller::Operator)
            .change_ports(START, change);
        self.agent.settle();
        self.wait(Duration::ZERO);
        reply.error_info.unwrap_or_default()
    }

    #[track_caller]
    fn change(&mut self, change: PortChange) {
        assert_eq!(self.try_change(change), "");
    }

    fn messages(&mut self) -> Vec<Value> {
        self.wait(Duration::ZERO);
        let notices = self.agent.take_notifications();
        let messages = notices
            .iter()
            .filter_map(|notice| fpcp_message(&notice.notification));
        messages.map(|message| yang::to_json(&message)).collect()
    }
}

#[test]
fn figure_9_attaches_step_by_step_and_hands_over() {
    let mut rig = Rig::new();
    let entries = rig.agent.entries();
    rig.change(AddPort(port(1, json!({}))));
    rig.change(AddProperty(port(
        1,
        json!({"properties": [tunnel("ip-in-ip", RAN, json!({}))]}),
    )));
    rig.change(AddProperty(port(
        1,
        json!({"properties": [property(2, "qos", json!({"dscp": 46}))]}),
    )));
    assert_eq!(rig.down(1, 53), NOTHING);
    rig.change(AddRule(port(1, json!({"rules": [to_ue(1)]}))));
    assert_eq!(rig.down(1, 53), ["ip 192.0.2.2 dscp 46"]);
    let uplink = raw(RAN, NODE, 4, &udp("100.64.0.1:4000", "203.0.113.1:53"));
    assert_eq!(
        rig.send(ACCESS, &uplink),
        ["100.64.0.1:4000 > 203.0.113.1:53"]
    );

    rig.change(ModifyProperty(port(
        1,
        json!({"properties": [tunnel("ip-in-ip", OTHER_RAN, json!({}))]}),
    )));
    assert_eq!(rig.down(1, 53), ["ip 192.0.2.3 dscp 46"]);
    rig.change(DeleteProperty(port(1, json!({"ids": [2]}))));
    rig.change(ModifyRule(port(1, json!({"rules": [to_ue(2)]}))));
    assert_eq!(
        (rig.down(1, 53), rig.down(2, 53)),
        (vec![], vec!["ip 192.0.2.3".into()])
    );
    rig.change(DeleteRule(port(1, json!({"ids": [1]}))));
    assert_eq!(rig.down(2, 53), NOTHING);
    rig.change(DeletePort(port(1, json!({}))));
    assert_eq!(rig.agent.entries(), entries);
}

#[test]
fn figure_10_attaches_in_one_message() {
    let mut rig = Rig::new();
    let qos = property(2, "qos", json!({"mbr": {"rate": 2_000_000}}));
    rig.change(AddPort(whole(1, json!([gtp_to(1), qos]), to_ue(1))));
    assert!(rig.up(101, 1, 53));
    assert_eq!(rig.flood(&[(1, 53)]), 2.0);
    let moved = tunnel(
        "gtp",
        OTHER_RAN,
        json!({"local-teid": 101, "remote-teid": 7}),
    );
    rig.change(ModifyProperty(port(1, json!({"properties": [moved]}))));
    assert_eq!(rig.sent(), ["end-marker 192.0.2.2 201"]);
    rig.wait(Duration::from_secs(1));
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.3 7"]);
}

#[test]
fn flows_of_one_prefix_take_their_own_ports() {
    let mut rig = Rig::new();
    let entries = rig.agent.entries();
    let flow = |from: u32| {
        with(
            to_ue(1),
            json!({"protocol": 17, "source-port": {"start": from}}),
        )
    };
    let gre = tunnel(
        "gre",
        OTHER_RAN,
        json!({"key": 5, "sequence-numbers": true}),
    );
    rig.change(AddPort(whole(1, json!([gtp_to(1)]), to_ue(1))));
    rig.change(AddPort(whole(2, json!([gre]), flow(5060))));
    rig.change(AddPort(whole(
        3,
        json!([property(1, "gateway", json!(OTHER_RAN))]),
        flow(80),
    )));
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.2 201"]);
    assert_eq!(rig.down(1, 5060), ["gre 192.0.2.3 5 numbered"]);
    let frames = rig.frames(CORE, &udp("203.0.113.1:80", "100.64.0.1:4000"));
    assert_eq!(
        (&frames[0][..6], frames[0].len()),
        (&[2, 0, 0, 0, 9, 3][..], 74)
    );
    assert!(rig.up(101, 1, 53));

    rig.change(DeletePort(port(1, json!({}))));
    assert_eq!(rig.down(1, 53), NOTHING);
    assert_eq!(
        rig.messages(),
        [json!({"query": {"port-id": 2, "cause": "missing-rule"}})]
    );
    rig.change(DeletePort(read(
        json!({"ports": [{"port-id": 2}, {"port-id": 3}]}),
    )));
    assert_eq!(rig.agent.entries(), entries);
}

#[test]
fn a_source_rule_rewrites_and_steers_the_uplink() {
    let mut rig = Rig::new();
    let rewrite = |fields| property(2, "rewrite", fields);
    let outbound =
        rewrite(json!({"in-src-port": 4000, "out-src-ip": "198.18.0.1", "out-src-port": 9}));
    let inbound =
        rewrite(json!({"out-dst-ip": "100.64.0.1", "in-dst-port": 9, "out-dst-port": 4000}));
    let gateway = property(3, "gateway", json!("198.51.100.3"));
    let send_only = tunnel("gtp", RAN, json!({"remote-teid": 201}));
    rig.change(AddPort(whole(1, json!([gtp_to(1)]), to_ue(1))));
    rig.change(AddPort(whole(
        2,
        json!([outbound, gateway]),
        json!({"rule-id": 1, "source-ip": "100.64.0.1/32"}),
    )));
    rig.change(AddPort(whole(
        3,
        json!([send_only, inbound]),
        json!({"rule-id": 1, "destination-ip": "198.18.0.1/32"}),
    )));
    let uplink = |from| g_pdu(NODE, 101, None, &udp(from, "203.0.113.1:53"));
    assert_eq!(
        rig.send(ACCESS, &uplink("100.64.0.1:4000")),
        ["198.18.0.1:9 > 203.0.113.1:53"]
    );
    assert_eq!(
        rig.send(ACCESS, &uplink("100.64.0.1:4001")),
        ["100.64.0.1:4001 > 203.0.113.1:53"]
    );
    assert_eq!(
        rig.frames(ACCESS, &uplink("100.64.0.1:4001"))[0][..6],
        [2, 0, 0, 0, 9, 6]
    );
    let reply = rig.send(CORE, &udp("203.0.113.1:53", "198.18.0.1:9"));
    assert_eq!(
        reply,
        ["gtp 192.0.2.2 201 | 203.0.113.1:53 > 100.64.0.1:4000"]
    );
}

#[test]
fn an_access_node_tunnels_by_the_source() {
    let mut node = node();
    node.role = Role::Access;
    let mut rig = Rig::on(node);
    let rule = json!({"rule-id": 1, "source-ip": "100.64.0.1/32"});
    rig.change(AddPort(whole(
        1,
        json!([tunnel("gre", RAN, json!({"key": 8}))]),
        rule,
    )));
    let sent = rig.send(CORE, &udp("100.64.0.1:4000", "203.0.113.1:53"));
    assert_eq!(sent, ["gre 192.0.2.2 8 | 100.64.0.1:4000 > 203.0.113.1:53"]);
}

#[test]
fn ports_share_a_maximum_rate() {
    let mut rig = Rig::new();
    let qos = property(
        2,
        "qos",
        json!({"mbr": {"rate": 3_000_000, "port-ids": [1, 2]}}),
    );
    rig.change(AddPort(whole(1, json!([gtp_to(1), qos]), to_ue(1))));
    rig.change(AddPort(whole(2, json!([gtp_to(2)]), to_ue(2))));
    assert_eq!(rig.flood(&[(1, 53), (2, 53)]), 3.0);
    rig.change(DeleteProperty(port(1, json!({"ids": [2]}))));
    assert_eq!(rig.flood(&[(1, 53), (2, 53)]), 16.0);
}

#[test]
fn the_agent_queries_for_a_tunnel_and_notifies_of_events() {
    let mut rig = Rig::new();
    rig.change(AddPort(port(4, json!({"rules": [to_ue(1)]}))));
    assert_eq!(rig.down(1, 53), NOTHING);
    assert_eq!(
        rig.messages(),
        [json!({"query": {"port-id": 4, "cause": "missing-property"}})]
    );
    rig.change(AddProperty(port(4, json!({"properties": [gtp_to(1)]}))));
    assert_eq!(rig.sent().len(), 1);

    let event =
        json!({"event-id": 6, "port-id": 4, "attribute": "dl/packets", "high-threshold": 2});
    let reply = rig
        .agent
        .serving(&Caller::Operator)
        .register_event(START, read(event));
    assert_eq!(reply.error_info, None);
    rig.down(1, 53);
    rig.wait(Duration::from_secs(1));
    let events: FpcpEventsRequest = read(json!({"event-ids": [6]}));
    rig.agent
        .serving(&Caller::Operator)
        .probe_events(START, events);
    let summary = |message: Value| {
        let notify = &message["notify"];
        json!([
            notify["event-id"],
            notify["report"]["kedge:event"],
            notify["report"]["kedge:value"]
        ])
    };
    let expected =
        ["high-threshold-crossed", "probed"].map(|event| json!([6, format!("kedge:{event}"), "2"]));
    assert_eq!(
        Vec::from_iter(rig.messages().into_iter().map(summary)),
        expected
    );
}

#[test]
fn a_bad_message_changes_nothing() {
    let mut rig = Rig::new();
    rig.change(AddPort(whole(1, json!([gtp_to(1)]), to_ue(1))));
    rig.ok(create(with(ue(5), json!({"context-id": "port-5"}))));
    let before = rig.agent.get("");
    let shared = property(2, "qos", json!({"gbr": {"rate": 1000, "port-ids": [2]}}));
    for (change, cause) in [
        (
            AddPort(port(1, json!({}))),
            "[port-id='1']: it already exists",
        ),
        (AddPort(port(5, json!({}))), "'port-5']: it already exists"),
        (
            AddPort(whole(2, json!([gtp_to(1)]), to_ue(2))),
            "in use by context 'port-1'",
        ),
        (
            AddPort(whole(2, json!([gtp_to(2)]), to_ue(1))),
            "ports 1 and 2 have the same rule",
        ),
        (
            AddPort(whole(2, json!([]), json!({"rule-id": 1, "protocol": 6}))),
            "needs a destination-ip",
        ),
        (
            AddRule(port(9, json!({"rules": [to_ue(9)]}))),
            "does not exist",
        ),
        (
            AddProperty(port(1, json!({"properties": [shared]}))),
            "one port's",
        ),
        (
            ModifyProperty(port(
                1,
                json!({"properties": [tunnel("gtp", RAN, json!({"key": 1}))]}),
            )),
            "only GRE",
        ),
        (
            DeleteRule(port(1, json!({"ids": [1, 2]}))),
            "[rule-id='2']: it does not exist",
        ),
    ] {
        let error = rig.try_change(change);
        assert!(error.contains(cause), "{error:?}");
    }
    assert_eq!(rig.agent.get(""), before);
    assert_eq!(rig.down(1, 53), ["gtp 192.0.2.2 201"]);
}

#[test]
fn ports_outlive_a_restart() {
    let (mut rig, mut records) = (Rig::storing(), crate::stored::Records::default());
    rig.change(AddPort(whole(1, json!([gtp_to(1)]), to_ue(1))));
    records.store(&mut rig);
    let (before, mut restarted) = (rig.down(1, 53), records.restart());
    assert_eq!(restarted.down(1, 53), before);
    restarted.change(ModifyProperty(port(1, json!({"properties": [gtp_to(2)]}))));
    assert!(![before, Vec::new()].contains(&restarted.down(1, 53)));
}
