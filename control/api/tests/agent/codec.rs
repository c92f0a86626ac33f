//! RFC 7951 JSON, merging and paths.

use kedge_model::proto::{ConfigureRequest, Context};
use kedge_model::yang::{Json, Path};
use kedge_model::{FPC, Request, yang};
use serde_json::{Value, json};

fn context(json: &Value) -> Context {
    yang::read(&Json::parse(&json.to_string()).unwrap(), FPC).unwrap()
}

fn refusal(text: &str) -> String {
    Request::parse(text.as_bytes())
        .unwrap_err()
        .error()
        .unwrap()
}

fn strict() -> Value {
    json!({
        "context-id": 7,
        "delegated-ip-prefixes": ["2001:db8:a::/64", "10.0.0.1/32"],
        "ietf-dmm-threegpp:imsi": "1010000000001",
        "instructions": {"ietf-dmm-threegpp:instr-3gpp-mob": "assign-ip uplink"},
        "ul": {
            "mobility-tunnel-parameters": {
                "ietf-dmm-fpc-pmip:type": "ietf-dmm-fpc-pmip:grev1",
                "ietf-dmm-fpc-pmip:source-port-range": {"start-port": 53},
            },
            "qos-profile-parameters": {
                "ietf-dmm-threegpp:mbr": 50_000_000,
                "kedge:apn-ambr": "10000000000",
                "ietf-dmm-threegpp:arp": {"prioirty-level": 2},
            },
        },
        "dl": {"mobility-tunnel-parameters": {"none": [null]}},
        "dpns": [{"dpn-id": "007", "direction": "uplink", "mtu-size": 1400}],
    })
}

#[test]
fn strict_json_is_written_back_unchanged() {
    assert_eq!(yang::write(&context(&strict()), FPC), strict());
}

#[test]
fn a_generous_spelling_means_the_same() {
    let generous = json!({
        "ietf-dmm-fpc:context-id": "7",
        "delegated-ip-prefixes": ["2001:DB8:A:0::1/64", "10.0.0.1", "10.0.0.1/32"],
        "imsi": 1_010_000_000_001_u64,
        "instructions": {"instr-3gpp-mob": " assign-ip  uplink"},
        "ul": {
            "mobility-tunnel-parameters": {"source-port-range": {"start-port": "53"}, "type": "GREv1"},
            "qos-profile-parameters": {"mbr": 5e7, "apn-ambr": 1e10, "arp": {"priority-level": 2}},
        },
        "dl": {"mobility-tunnel-parameters": {"none": {}}},
        "dpns": {"mtu-size": 1400, "dpn-id": "007", "direction": "lylebe551144"},
    });
    assert_eq!(yang::write(&context(&generous), FPC), strict());
}

#[test]
fn a_bad_member_is_refused_with_its_path_and_cause() {
    let path = "/ietf-dmm-fpc:configure/contexts[context-id='a']";
    for (members, expected) in [
        (r#""ul": {"mtu": 1}"#, "/ul/mtu: unknown member"),
        (
            r#""IMSI": 1"#,
            "/IMSI: unknown member; did you mean ietf-dmm-threegpp:imsi?",
        ),
        (r#""kedge:imsi": 1"#, "/kedge:imsi: unknown member"),
        (
            r#""imsi": 1, "ietf-dmm-threegpp:imsi": 2"#,
            "/ietf-dmm-threegpp:imsi: the member is given twice",
        ),
        (
            r#""ebi": 16"#,
            "/ietf-dmm-threegpp:ebi: 16 is outside the range 0 to 15",
        ),
        (
            r#""nrp-id": 4294967296"#,
            "/kedge:nrp-id: 4294967296 is outside",
        ),
        (
            r#""ebi": -1"#,
            "/ietf-dmm-threegpp:ebi: expected a whole number",
        ),
        (r#""ul": []"#, "/ul: expected an object, found an array"),
        (r#""vports": [null]"#, "/vports[1]: expected a string"),
        (
            r#""delegated-ip-prefixes": ["10.0.0.0/33"]"#,
            "/delegated-ip-prefixes: \"10.0.0.0/33\" is not",
        ),
        (
            r#""dpns": [{"dpn-id": 1}]"#,
            "/dpns[dpn-id='1']/direction: an entry has no key",
        ),
        (
            r#""ul": {"nexthop": {"ip": "::1", "lsp": 16}}"#,
            "/ul/nexthop/lsp: lsp cannot be given together with ip",
        ),
        (r#""counters": {}"#, "/kedge:counters: it is state"),
        (
            r#""ebi": 1}, {"context-id": "a""#,
            ": another entry of the list has the same key",
        ),
    ] {
        let error = refusal(&format!(
            r#"{{"configure": {{"contexts": [{{"context-id": "a", {members}}}]}}}}"#
        ));
        assert!(error.starts_with(&format!("{path}{expected}")), "{error}");
    }
}

#[test]
fn what_is_not_a_request_is_refused() {
    for (text, cause) in [
        ("", "empty"),
        ("{}", "no operation or data"),
        ("[1]", "expected an object"),
        ("{\"configure\": {}\n,}", "line 2"),
        (r#"{"configure": {}} {}"#, "trailing"),
        (
            r#"{"configure": {}, "tenants": {}}"#,
            "cannot share its file",
        ),
        (r#"{"tenant": {}}"#, "/tenant: unknown member"),
        (&"[".repeat(100_000), "nesting deeper than 32"),
    ] {
        assert!(refusal(text).contains(cause), "{}", refusal(text));
    }
}

#[test]
fn a_restconf_body_is_the_same_request() {
    let parse = |top: &str| Request::parse(json!({top: {"op-id": "1"}}).to_string().as_bytes());
    let expected = Request::Configure(Box::new(ConfigureRequest {
        op_id: Some(1),
        ..Default::default()
    }));
    assert_eq!(parse("ietf-dmm-fpc:input").as_ref(), Ok(&expected));
    assert_eq!(parse("ietf-dmm-fpc:configure"), Ok(expected));
}

#[test]
fn a_merge_follows_keys_and_choices() {
    let base = context(&json!({
        "vports": ["a", "b"],
        "ul": {"mtu-size": 1400, "nexthop": {"servicepath": 1, "service-index": 3}},
        "dl": {"nexthop": {"labels": [20, 20]}},
        "dpns": [{"dpn-id": 1, "direction": "uplink", "mtu-size": 1000}],
    }));
    let patch = context(&json!({
        "vports": ["c", "a"],
        "ul": {"nexthop": {"lsp": 16}},
        "dl": {"nexthop": {"labels": [30]}},
        "dpns": [
            {"dpn-id": 1, "direction": "downlink"},
            {"dpn-id": 1, "direction": "uplink", "tunnel-local-address": "::1"},
        ],
    }));
    let merged = json!({
        "vports": ["a", "b", "c"],
        "ul": {"mtu-size": 1400, "nexthop": {"lsp": 16}},
        "dl": {"nexthop": {"kedge:labels": [30]}},
        "dpns": [
            {"dpn-id": 1, "direction": "uplink", "mtu-size": 1000, "tunnel-local-address": "::1"},
            {"dpn-id": 1, "direction": "downlink"},
        ],
    });
    assert_eq!(yang::write(&yang::merge(&base, &patch), FPC), merged);
}

#[test]
fn paths_read_and_delete_in_each_notation() {
    let whole = context(&strict());
    let path = |text: &str| Path::parse::<Context>(text, FPC).unwrap();
    for text in [
        "dpns=007,uplink/mtu-size",
        "/dpns[direction='uplink'][dpn-id=\"007\"]/mtu-size",
        "dpns/007/uplink/mtu-size",
    ] {
        let found = yang::write(&path(text).get(&whole).unwrap(), FPC);
        assert_eq!(found, json!({"dpns": strict()["dpns"]}));
        let rest = path(text).delete(&whole).unwrap();
        assert_eq!(rest.dpns[0].profile, None);
        let error = path(text).delete(&rest).unwrap_err().to_string();
        assert_eq!(
            error,
            "/dpns[dpn-id='007'][direction='uplink']/mtu-size: it does not exist"
        );
    }
    for entry in ["=10.0.0.1%2F32", "[.='10.0.0.1/32']", "/10.0.0.1/32"] {
        let rest = path(&format!("delegated-ip-prefixes{entry}")).delete(&whole);
        assert_eq!(rest.unwrap().delegated_ip_prefixes, ["2001:db8:a::/64"]);
    }
    assert!(path("dpns=007,uplink/direction").delete(&whole).is_err());
    for bad in [
        "ul/x",
        "ul=1",
        "dpns=1",
        "imsi/x",
        "dpns[dpn-id='1",
        "vports=%f",
    ] {
        assert!(Path::parse::<Context>(bad, FPC).is_err(), "{bad}");
    }
}
