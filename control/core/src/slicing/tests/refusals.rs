use super::*;

#[track_caller]
fn assert_refused(phbs: Value, slices: Value, path_end: &str, cause: &str) {
    let error = policy(phbs, slices).err().expect("it is refused");
    assert!(error.path.starts_with(ROOT), "{error}");
    assert!(error.path.ends_with(path_end), "{error}");
    assert!(error.cause.contains(cause), "{error}");
}

#[test]
fn a_bad_phb_is_refused_even_while_no_slice_uses_it() {
    let with = |classes| json!({"guaranteed-rate": 5000, "classes": {"class": classes}});
    let high = |id| json!({"class-id": id, "priority": "strict-high"});
    let many: Vec<_> = (0..17)
        .map(|id| json!({"class-id": id.to_string()}))
        .collect();
    for (mut phb, path, cause) in [
        (json!({"profile": "gold"}), "[id='1']/profile", "embb"),
        (
            json!({"guaranteed-rate": 9000, "shaping-rate": 8000}),
            "/shaping-rate",
            "CIR",
        ),
        (
            json!({"shaping-rate-percent": 0}),
            "/shaping-rate-percent",
            "least",
        ),
        (
            with(json!([high("ef"), high("cs5")])),
            "[class-id='cs5']/priority",
            "\"ef\"",
        ),
        (
            with(json!([{"class-id": "ef"}, {"class-id": "46"}])),
            "'46']",
            "DSCP 46",
        ),
        (
            with(json!([{"class-id": "gold"}])),
            "/class-id",
            "kedge:match",
        ),
        (
            with(json!([{"class-id": "a", "match": {"dscp": [64]}}])),
            "match",
            "not a DSCP",
        ),
        (
            with(json!([{"class-id": "default", "match": {"qci": [1]}}])),
            "match",
            "no other",
        ),
        (
            with(json!([{"class-id": "ef", "guaranteed-rate": 5001}])),
            "/classes",
            "1 bit/s short",
        ),
        (with(json!(many)), "/classes", "16"),
        (
            with(json!([{"class-id": "ef", "guaranteed-rate": 2000, "maximum-bandwidth": 1500}])),
            "[class-id='ef']/maximum-bandwidth",
            "CIR",
        ),
        (
            with(json!([{"class-id": "ef", "direction": "in", "priority": "strict-high"}])),
            "/priority",
            "no queue",
        ),
    ] {
        phb["id"] = 1.into();
        assert_refused(json!([phb]), json!([]), path, cause);
    }
}

#[test]
fn dangling_references_and_bad_selectors_are_refused() {
    let member = |member| member_of(json!({"name": "a"}), json!([member]));
    let mpls = |mpls| selecting("a", &[json!({"mpls": mpls})]);
    let backup = |id| {
        let reservation = json!({"protection": {"backup-nrp-id": id}});
        json!({"name": "a", "nrp-id": 1, "resource-reservation": reservation})
    };
    for (slice, path, cause) in [
        (json!({"name": "a", "phb": 9}), "[name='a']/phb", "no PHB"),
        (
            member(json!({"topology-filter": "x"})),
            "/topology-filter",
            "\"x\"",
        ),
        (
            member(json!({"topology-filter": "core", "phb-override": 9})),
            "/phb-override",
            "9",
        ),
        (
            member(json!({"topology-filter": "core", "slice-selector-override": 9})),
            "/slice-selector-override",
            "9",
        ),
        (backup(2), "/backup-nrp-id", "no slice"),
        (backup(1), "/backup-nrp-id", "its own"),
        (
            selecting("a", &[json!({"acl-ref": ["x"]})]),
            "[index='1']/acl-ref",
            "no ACL",
        ),
        (selecting("a", &[slid(0x100, 0xff)]), "/bitmask", "outside"),
        (selecting("a", &[slid(0, 0x10_0000)]), "/bitmask", "none"),
        (
            mpls(json!({"forwarding-label": [null]})),
            "/forwarding-label",
            "nrp-id",
        ),
        (mpls(json!({"label": 3})), "/label", "special"),
        (mpls(json!({"label-position": "top"})), "/label", "needs"),
        (
            mpls(json!({"label": 99, "label-position-offset": 1})),
            "-offset",
            "bottom",
        ),
        (
            mpls(json!({"label-range": [{"index": "r", "start-label": 99, "end-label": 98}]})),
            "[index='r']/start-label",
            "above",
        ),
    ] {
        assert_refused(json!([]), json!([slice]), path, cause);
    }
}

#[test]
fn two_slices_may_not_select_alike_unless_a_precedence_decides() {
    let range = |first: u32, last: u32, position: &str| {
        let range = json!({
            "index": "r", "start-label": first, "end-label": last, "label-position": position,
        });
        json!({"mpls": {"label-range": [range]}})
    };
    let acl = json!({"acl-ref": ["web"]});
    for (a, b, ambiguous) in [
        (prefix("10.0.0.0/8"), prefix("10.0.0.1/8"), true),
        (prefix("10.0.0.0/8"), prefix("10.0.0.0/9"), false),
        (range(100, 200, "top"), range(200, 300, "top"), true),
        (range(100, 200, "top"), range(201, 300, "top"), false),
        (range(100, 200, "top"), range(100, 200, "bottom"), false),
        (slid(0x12, 0xff), slid(0x310, 0xff0), true),
        (slid(0x12, 0xff), slid(0x320, 0xff0), false),
        (acl.clone(), acl, true),
    ] {
        let slices = json!([selecting("a", &[a.clone(), a]), selecting("b", &[b])]);
        if ambiguous {
            assert_refused(json!([]), slices, "", "ambiguous");
        } else {
            assert!(policy(json!([]), slices).is_ok());
        }
    }
}

#[test]
fn slices_that_clash_or_exceed_the_link_are_refused() {
    let phbs = json!([{"id": 1, "guaranteed-rate": 60 * MBIT}, {"id": 2}]);
    let refused = |slices, path, cause| assert_refused(phbs.clone(), slices, path, cause);
    refused(
        json!([{"name": "a", "phb": 1}, {"name": "b", "phb": 1}]),
        "[name='b']",
        "port access has 100000000 bit/s: it is 20000000 bit/s short",
    );
    let backup = json!({"protection": {"backup-bandwidth-percent": 41}});
    let slices = json!([{"name": "a", "phb": 1, "resource-reservation": backup}]);
    refused(slices, "[name='a']", " 1000000 bit/s short");
    let slices = json!([{"name": "a", "nrp-id": 1}, {"name": "b", "nrp-id": 1}]);
    refused(slices, "[name='b']/nrp-id", "\"a\"");
    let members = json!([
        {"topology-filter": "access", "phb-override": 1},
        {"topology-filter": "vlan", "phb-override": 2},
    ]);
    let slices = json!([member_of(json!({"name": "a"}), members)]);
    refused(slices, "/phb-override", "port access");
    let slices = (0..4096).map(|name| json!({"name": name.to_string()}));
    refused(slices.collect(), "/slice-policies", "4095");
}
