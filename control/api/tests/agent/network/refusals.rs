//! Bad input is refused with its path, and what was in force stays so.

use serde_json::{Value, json};

use super::acls::{acl, as_group, attached};
use super::frame::Frame;
use super::{ACCESS, ACLS, Fate, Rig, delete};

/// The rule `r` of the group `g` drops IPv6, and `a` is attached to `access`.
fn rig() -> Rig {
    let mut rig = Rig::with_rule(json!({"ip-version": 6}), json!({"drop": [null]}));
    rig.apply(json!({ACLS: acl(&[(json!({"ipv4": {"dscp": 9}}), "drop")])}));
    rig.apply(attached("access", "ingress"));
    rig
}

#[track_caller]
fn refused(rig: &mut Rig, request: Value, expected: &str) {
    let before = rig.agent.get("").unwrap();
    let error = rig
        .refusal(request.clone())
        .unwrap_or_else(|| panic!("accepted: {request}"));
    assert!(error.contains(expected), "\"{error}\" lacks \"{expected}\"");
    assert_eq!(rig.agent.get("").unwrap(), before);
    assert_eq!(rig.on_core(&Frame::v6()), Fate::Dropped("denied"));
    rig.on_core(&Frame::v4()).on(ACCESS);
}

fn routing(tree: Value) -> Value {
    json!({"kedge:routing": tree})
}

fn rule(matches: Value, actions: Value) -> Value {
    let rule = json!({"name": "new", "order": 0, "match": matches, "actions": actions});
    routing(json!({"rule-group": [{"name": "g", "rule": [rule]}]}))
}

#[test]
fn bad_matches() {
    let many = |first: u8| {
        Vec::from_iter((0..1000).map(|n| format!("{first}.{}.{}.0/24", n / 256, n % 256)))
    };
    let mut rig = rig();
    for (matches, expected) in [
        (
            json!({"interface": ["wan"]}),
            "rule[name='new']/match/interface: there is no interface 'wan'",
        ),
        (json!({"vlan": {"equal": 4096}}), "vlan: 4096 is above 4095"),
        (
            json!({"source-port": {"min": 9, "max": 8}}),
            "source-port: min 9 is above max 8",
        ),
        (
            json!({"source-mac-mask": "ff:00:00:00:00:00"}),
            "source-mac-mask: this needs source-mac",
        ),
        (json!({"ethertype": "ip"}), "ethertype: 'ip' is neither"),
        (json!({"ethertype": "vlan"}), "is a VLAN tag"),
        (json!({"ethertype": "arp"}), "rules do not see"),
        (json!({"ip-version": 5}), "ip-version: this is 4 or 6"),
        (
            json!({"ip-version": 6, "source-prefix": ["10.0.0.0/8"]}),
            "source-prefix: the rule's other",
        ),
        (
            json!({"source-prefix": ["::/0"], "destination-prefix": ["10.0.0.0/8"]}),
            "other IP version",
        ),
        (
            json!({"protocol": [1], "source-port": {"equal": 1}}),
            "source-port: no protocol",
        ),
        (
            json!({"tcp-flags-set": "syn", "tcp-flags-clear": "syn"}),
            "both set and clear",
        ),
        (
            json!({"source-prefix": many(10), "destination-prefix": many(11)}),
            "limit of 524288",
        ),
    ] {
        refused(&mut rig, rule(matches, json!({"drop": [null]})), expected);
    }
}

#[test]
fn bad_actions() {
    let gre = |leaf: &str, value: Value| json!({"encapsulate": {"type": "gre", "destination": "192.0.2.2", leaf: value}});
    let mut rig = rig();
    for (actions, expected) in [
        (json!({}), "rule[name='new']/actions: "),
        (json!({"drop": [null], "permit": [null]}), "permit"),
        (
            json!({"drop": [null], "set-dscp": 1}),
            "drop: a dropped packet",
        ),
        (json!({"set-slice": 9}), "set-slice: there is no slice"),
        (
            json!({"forward": {"instance": "red"}}),
            "forward/instance: there is no routing instance 'red'",
        ),
        (
            json!({"forward": {"next-hop": "224.0.0.1"}}),
            "next-hop: 224.0.0.1 cannot",
        ),
        (json!({"forward": {"label": [3]}}), "implicit null"),
        (
            json!({"forward": {"label": vec![16; 9]}}),
            "limit of 8 labels",
        ),
        (
            gre("teid", json!(1)),
            "encapsulate/teid: this type of tunnel has no such field",
        ),
        (
            gre("type", json!("gtpu")),
            "encapsulate/teid: this is required",
        ),
        (
            gre("source", json!("192.0.2.9")),
            "not an address of this node",
        ),
        (gre("source", json!("2001:db8:a::1")), "IP version"),
    ] {
        refused(&mut rig, rule(json!({}), actions), expected);
    }
}

#[test]
fn bad_structure() {
    let instance =
        |name: &str, leaf: &str, value: Value| json!({"instance": [{"name": name, leaf: value}]});
    let rib = |rib: Value| instance("default", "fb-rib", json!([rib]));
    let route = |via: Value| {
        instance(
            "default",
            "route",
            json!([{"prefix": "10.9.0.0/16", "via": via}]),
        )
    };
    let twin = json!({"name": "twin", "order": 1, "actions": {"drop": [null]}});
    let mut rig = rig();
    for (tree, expected) in [
        (
            json!({"rule-group": [{"name": "g", "rule": [twin]}]}),
            "/kedge:routing/rule-group[name='g']/rule[name='twin']/order: the rule 'r' also has the order 1",
        ),
        (
            rib(json!({"name": "rib", "group": [{"name": "a", "type": "acl", "order": 1}]})),
            "group[name='a']/order: the group 'g'",
        ),
        (
            rib(json!({"name": "rib", "group": [{"name": "a", "type": "acl"}]})),
            "order: this is required",
        ),
        (
            rib(json!({"name": "rib", "group": [{"name": "h", "order": 2}]})),
            "group[name='h']: there is no rule group 'h'",
        ),
        (
            rib(json!({"name": "rib", "group": [{"name": "a", "order": 2}]})),
            "set type to acl",
        ),
        (
            rib(json!({"name": "two", "interface": ["core"]})),
            "also has the FB-RIB 'rib'",
        ),
        (
            instance("red", "interface", json!(["corp"])),
            "fb-rib[name='rib']/interface: the interface 'corp' is not in",
        ),
        (
            instance("red", "interface", json!(["access"])),
            "192.0.2.2 is on no subnet of this instance",
        ),
        (
            json!({"instance": [{"name": "red", "interface": ["corp"]}, {"name": "blue", "interface": ["corp"]}]}),
            "also in the instance 'red'",
        ),
        (
            route(json!([])),
            "route[prefix='10.9.0.0/16']: a route needs via or interface",
        ),
        (route(json!(["192.0.2.1"])), "own address"),
        (route(json!(["192.0.2.2", "192.0.2.2"])), "listed twice"),
        (
            json!({"label": [{"in-label": 20}]}),
            "label[in-label='20']: a label needs pop, swap or push",
        ),
        (
            json!({"label": [{"in-label": 20, "swap": 21}]}),
            "via: this is required",
        ),
        (
            json!({"label": [{"in-label": 20, "pop": [null], "nrp-id": 4}]}),
            "nrp-id: there is no slice",
        ),
    ] {
        refused(&mut rig, routing(tree), expected);
    }
}

#[test]
fn bad_access_lists() {
    let mut rig = rig();
    for (matches, forwarding, expected) in [
        (
            json!({}),
            "reject",
            "ace[name='e0']/actions/forwarding: kedge cannot enforce reject",
        ),
        (
            json!({"ipv4": {"ihl": 5}}),
            "drop",
            "matches/ipv4/ihl: kedge cannot match on this",
        ),
        (
            json!({"tcp": {"window-size": 1}}),
            "drop",
            "tcp/window-size: kedge cannot",
        ),
        (
            json!({"egress-interface": "core"}),
            "drop",
            "egress-interface: kedge cannot",
        ),
        (
            json!({"ipv4": {"protocol": 6}, "udp": {"source-port": {"port": 1}}}),
            "drop",
            "udp: no packet of protocol 6",
        ),
        (
            json!({"udp": {"source-port": {"lower-port": 2, "upper-port": 1}}}),
            "drop",
            "lower-port: 2 is above",
        ),
        (
            json!({"udp": {"source-port": {"operator": "eq"}}}),
            "drop",
            "source-port/port: this is required",
        ),
    ] {
        refused(
            &mut rig,
            json!({ACLS: acl(&[(matches, forwarding)])}),
            expected,
        );
    }
    let retyped = json!({ACLS: {"acl": [{"name": "a", "type": "ipv6-acl-type"}]}});
    refused(
        &mut rig,
        retyped,
        "ipv4: the ACL's type has no such matches",
    );
    refused(
        &mut rig,
        attached("access", "egress"),
        "egress: kedge filters only what it receives",
    );
    refused(
        &mut rig,
        attached("core", "ingress"),
        "has the FB-RIB 'rib'",
    );
    refused(&mut rig, as_group(acl(&[])), "also has the order 1");
}

#[test]
fn what_is_in_use_is_not_deleted() {
    let mut rig = rig();
    rig.apply(json!({
        "kedge:routing": {"instance": [{"name": "red"}]},
        "ietf-slice-policy:network-slicing": {"slice-policies": {"slice-policy": [{"name": "s", "nrp-id": 7}]}},
    }));
    rig.apply(rule(
        json!({"dscp": [1]}),
        json!({"set-slice": 7, "forward": {"instance": "red"}}),
    ));
    for (path, expected) in [
        (
            "/kedge:routing/rule-group=g",
            "fb-rib[name='rib']/group[name='g']: the rule group 'g' is in use",
        ),
        (
            "/kedge:routing/instance=red",
            "forward/instance: the routing instance 'red' is in use",
        ),
        (
            "/ietf-access-control-list:acls/acl=a",
            "acl-set[name='a']: the ACL 'a' is in use",
        ),
        (
            "/ietf-slice-policy:network-slicing",
            "set-slice: the slice with the nrp-id '7' is in use",
        ),
    ] {
        refused(&mut rig, delete(path), expected);
    }
}

#[test]
fn rules_that_would_pass_the_memory_limit() {
    let hosts = Vec::from_iter((0..210).map(|host| format!("2001:db8::{host:x}/128")));
    // Each of these ranges takes three entries of the classifier.
    let awkward = json!({"min": 1, "max": 200_000});
    let matches = json!({"source-prefix": hosts, "destination-prefix": hosts,
                         "spi": awkward, "flow-label": awkward, "mpls-label": awkward});
    let request = rule(matches, json!({"drop": [null]}));
    let expected = "/fb-rib[name='rib']: the rules need more than the limit of 268435456 bytes";
    refused(&mut rig(), request, expected);
}

#[test]
fn an_interface_that_a_configured_route_leaves_by_stays_in_the_default_instance() {
    let request = routing(json!({"instance": [{"name": "red", "interface": ["core"]}]}));
    let parts = [
        "instance[name='red']/interface: ",
        "file's route to 0.0.0.0/0 leaves by 'core'",
    ];
    crate::rig::Rig::new().refused(request, &parts);
}
