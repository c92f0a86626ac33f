"""The methods and query parameters of data resources."""

import json
from dataclasses import replace
from urllib.parse import quote, urlsplit

import pytest

from harness import EXAMPLES, fpc
from tests.packets import DL, PREFIXES, UL, downlink, ethernet, routed, tunnelled
from tests.restconf.api import ACLS, DATA, MOBILITY, TENANT, TENANTS, UE_1

ACES = ACLS + "/acl=edge/aces"
TEID = UE_1 + "/dl/mobility-tunnel-parameters/ietf-dmm-threegpp:tunnel-identifier"


def contexts(name="ue-1", prefixes=PREFIXES, **members):
    return {"ietf-dmm-fpc:contexts": [fpc.context(name, prefixes, **members)]}


def ace(name, action="drop", port=23):
    matches = {"udp": {"source-port": {"port": port}}}
    return {"ace": [{"name": name, "matches": matches, "actions": {"forwarding": action}}]}


def test_each_method_shows_in_packets(api, wires):
    access, core = wires

    def tunnel():
        core.send(ethernet("core") / downlink())
        while (sent := tunnelled(access.take(1))[0])[1] == "end marker":
            pass
        assert sent[1] == routed(downlink())
        return sent[0]

    created = api("POST", MOBILITY, contexts(ul=UL, dl=DL))
    assert (created.status, urlsplit(created.headers["Location"]).path) == (201, UE_1)
    assert tunnel() == DL
    api("POST", MOBILITY, contexts()).refuses(409, "resource-denied", "already exists")

    assert api("PUT", TEID, {"ietf-dmm-threegpp:tunnel-identifier": 7}).status == 204
    assert tunnel() == replace(DL, id=7)
    assert api.get(TEID).json == {"ietf-dmm-threegpp:tunnel-identifier": 7}

    patch = {"ietf-dmm-fpc:dl": {"tunnel-remote-address": "192.0.2.3"}}
    assert api("PATCH", UE_1 + "/dl", patch).status == 204
    assert tunnel() == replace(DL, id=7, remote="192.0.2.3")

    assert api("PUT", UE_1, contexts(prefixes=PREFIXES[:1], ul=UL, dl=DL)).status == 204
    assert tunnel() == DL
    assert api.get(UE_1 + "/delegated-ip-prefixes").value == PREFIXES[:1]
    [listed] = api.invoke("kedge:list-contexts", {}).value["contexts"]
    assert listed["counters"]["dl"]["packets"] == "4"

    assert api("DELETE", UE_1).status == 204
    api("DELETE", UE_1).refuses(404, "invalid-value")


def test_what_get_returns_can_be_put_back(api):
    api.configure(EXAMPLES / "attach.json")
    for name in ("slices.json", "rules.json"):
        assert api("PATCH", DATA, EXAMPLES / name).status == 204
    whole = api.get(DATA + "?content=config").json
    assert len(whole["ietf-restconf:data"]) == 4
    trees = [f"{DATA}/{name}" for name in whole["ietf-restconf:data"]]
    for url in [*trees, TENANT, MOBILITY, UE_1, UE_1 + "/ul", ACES + "/ace=spoofed", DATA]:
        reply = api("PUT", url, api.get(url + "?content=config").json)
        assert reply.status == 204, (url, reply.body)
        assert api.get(DATA + "?content=config").json == whole, url


@pytest.mark.parametrize("name", ["a/b,c=d %41", "it's: [é]", 'say "x"', "7", "%3A"])
def test_any_text_is_a_key(api, name):
    url = urlsplit(api("POST", MOBILITY, contexts(name)).headers["Location"]).path
    assert url == f"{MOBILITY}/contexts={quote(name, safe='')}"
    assert str(api.get(url).value[0]["context-id"]) == name
    assert api("DELETE", url + "/delegated-ip-prefixes=100.64.0.1%2F32").status == 204
    assert api.get(url + "/delegated-ip-prefixes").value == PREFIXES[1:]


def test_entries_keep_or_take_their_place(api, wires):
    access, core = wires
    api.configure(EXAMPLES / "attach.json")
    api("PATCH", DATA, EXAMPLES / "rules.json")

    def names():
        return [entry["name"] for entry in api.get(ACES).value["ace"]]

    point = quote("/ietf-access-control-list:acls/acl=edge/aces/ace=spoofed", safe="")
    assert api("POST", ACES, ace("last", port=9)).status == 201
    assert api("POST", f"{ACES}?insert=after&point={point}", ace("second")).status == 201
    assert api("PUT", ACES + "/ace=second", ace("second", port=8)).status == 204
    assert api("PUT", ACES + "/ace=first?insert=first", ace("first", "accept", 9)).status == 201
    assert names() == ["first", "spoofed", "second", "telnet", "last"]

    core.send(*(ethernet("core") / downlink(port=port) for port in (8, 9)))
    assert tunnelled(access.take(1)) == [(DL, routed(downlink(port=9)))]

    for query in ("insert=before", f"insert=first&point={point}", f"insert=after&point={point}x"):
        api("POST", f"{ACES}?{query}", ace("lost")).refuses(400, "invalid-value", "point")
    api("POST", MOBILITY + "?insert=first", contexts("x", None)).refuses(400, "invalid-value")
    assert len(names()) == 5


def test_a_refused_edit_changes_nothing(api):
    api.configure(EXAMPLES / "attach.json")
    api("PATCH", DATA, EXAMPLES / "rules.json")
    before = api.get(DATA + "?content=config").json
    other, two = MOBILITY + "/contexts=ue-2", [{"context-id": "a"}, {"context-id": "b"}]
    for method, url, body, status, tag, words in [
        ("PUT", other, contexts("ue-2"), 409, "in-use", "100.64.0.1/32"),
        ("PUT", other, contexts("ue-3", None), 400, "invalid-value", "keys"),
        ("PUT", UE_1, {"vports": [{"vport-id": "ue-1"}]}, 400, "invalid-value", "vports"),
        ("PUT", UE_1, contexts(vports=["absent"]), 409, "data-missing", "absent"),
        ("PUT", UE_1, contexts(colour="red"), 400, "unknown-element", "colour"),
        ("PUT", UE_1, [1], 400, "malformed-message", "one member"),
        ("PUT", UE_1 + "/context-id", {"context-id": "x"}, 405, "operation-not-supported", ""),
        ("PUT", other + "/dl", {"dl": {}}, 404, "invalid-value", "ue-2"),
        ("PATCH", other, contexts("ue-2", None), 404, "invalid-value", "ue-2"),
        ("POST", MOBILITY, {"contexts": two}, 400, "invalid-value", "one entry"),
        ("POST", TENANTS + "/tenant=x/fpc-mobility", contexts(), 404, "invalid-value", "'x'"),
        ("DELETE", ACLS, None, 409, "in-use", "edge"),
        ("DELETE", DATA, None, 405, "operation-not-supported", "PATCH"),
        ("DELETE", DATA + "/ietf-dmm-fpc:fpc-agent-info", None, 405, "operation-not-supported", ""),
        ("DELETE", UE_1 + "?depth=1", None, 400, "invalid-value", "depth"),
        ("GET", DATA + "/ietf-dmm-fpc:nothing", None, 404, "invalid-value", "nothing"),
        ("GET", MOBILITY + "/contexts=%ff", None, 400, "invalid-value", "keys"),
    ]:
        api(method, url, body).refuses(status, tag, words)
    assert api.get(DATA + "?content=config").json == before


def test_query_parameters(api):
    api.configure(EXAMPLES / "attach.json")
    api("PATCH", DATA, EXAMPLES / "rules.json")
    assert api.get(MOBILITY + "?depth=1").json == {"ietf-dmm-fpc:fpc-mobility": {}}
    [shallow] = api.get(UE_1 + "?depth=2").value
    assert (shallow["ul"], shallow["delegated-ip-prefixes"]) == ({}, PREFIXES)

    fields = "ietf-dmm-threegpp:ebi;dl(tunnel-remote-address);dl/tunnel-local-address"
    assert api.get(f"{UE_1}?fields={fields}").value == [
        {
            "context-id": "ue-1",
            "dl": {"tunnel-local-address": DL.local, "tunnel-remote-address": DL.remote},
            "ietf-dmm-threegpp:ebi": 5,
        }
    ]

    def members(content):
        return set(api.get(f"{ACES}/ace=telnet?content={content}").value[0])

    assert members("config") == {"name", "matches", "actions"}
    assert members("nonconfig") == {"name", "statistics"}
    assert members("all") == members("config") | members("nonconfig")
    assert "ietf-yang-library:modules-state" in api.get(DATA + "?content=nonconfig").value

    bad = ["depth=0", "depth=1&depth=1", "content=x", "fields=dl(", "fields=colour", "filter=a"]
    for query in [*bad, "with-defaults=trim", "fields=" + "dl(" * 300]:
        api.get(f"{UE_1}?{query}").refuses(400, "invalid-value", query.partition("=")[0])


def test_head_options_and_accept(api):
    api.configure(EXAMPLES / "attach.json")
    head, get = api("HEAD", UE_1), api.get(UE_1)
    assert (head.status, head.body) == (200, b"")
    assert int(head.headers["Content-Length"]) == len(get.body)
    assert get.headers["Cache-Control"] == "no-cache"
    options = api("OPTIONS", UE_1).headers
    assert options["Allow"] == "GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE"
    assert options["Accept-Patch"] == "application/yang-data+json"
    assert api("POST", TEID, {}).headers["Allow"] == "GET, HEAD, OPTIONS, PUT, PATCH, DELETE"
    api.get(UE_1, Accept="application/yang-data+xml").refuses(406, "invalid-value")
    assert api.get(UE_1, Accept="text/html, application/*;q=0.1").body == get.body


def test_an_entity_tag_guards_against_a_lost_update(node, api):
    assert api("PUT", UE_1, contexts(dl=DL), If_None_Match="*").status == 201
    api("PUT", UE_1, contexts(), If_None_Match="*").refuses(412, "operation-failed")
    tag = api.get(UE_1).headers["ETag"]
    assert api.get(UE_1 + "?content=config", If_None_Match=tag).status == 304
    node.apply(fpc.update(fpc.context("ue-1", dl=replace(DL, id=9))))
    api("DELETE", UE_1, If_Match=tag).refuses(412, "operation-failed")
    assert api("DELETE", UE_1, If_Match=api.get(UE_1).headers["ETag"]).status == 204


def test_a_large_body_and_a_large_reply(api):
    many = [fpc.context(f"ue-{n}", [f"100.64.{n // 256}.{n % 256}/32"]) for n in range(2000)]
    body = json.dumps({"fpc-mobility": {"contexts": many}}).encode()
    assert api("PUT", MOBILITY, iter([body[:70_000], body[70_000:]])).status == 201
    assert len(api.get(MOBILITY + "/contexts").value) == 2000
