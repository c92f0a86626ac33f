"""Operations, the event stream and discovery."""

import json
import re
from datetime import datetime
from urllib.parse import urlsplit

import pytest

from harness import EXAMPLES, ROOT, fpc
from harness.fpc import Tunnel
from tests.packets import (
    DL,
    NODE,
    UL,
    downlink,
    ethernet,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)
from tests.restconf.api import CONFIGURE, DATA, OPERATIONS, STREAM, UE_1


def test_the_example_files_attach_and_hand_over(api, wires):
    access, core = wires
    reply = api("POST", CONFIGURE, EXAMPLES / "attach.json")
    assert reply.json["ietf-dmm-fpc:output"]["result"] == "ok"
    access.send(ethernet("access") / through(UL, uplink()))
    assert plain(core.take(1)) == [routed(uplink())]

    api.configure(EXAMPLES / "handover.json")
    assert (DL, "end marker") in tunnelled(access.take(2))
    core.send(ethernet("core") / downlink())
    moved = Tunnel("gtpu", NODE[4], "192.0.2.3", 3001)
    assert tunnelled(access.take(1)) == [(moved, routed(downlink()))]

    api.configure(EXAMPLES / "detach.json")
    api.get(UE_1).refuses(404, "invalid-value", "does not exist")


def test_the_curl_script(node, api):
    output = node.home.run(EXAMPLES / "restconf.sh")
    assert re.findall("== (.*)", output) == ["attach", "handover", "monitor", "detach"]
    assert '"tunnel-remote-address": "192.0.2.3"' in output
    events = [json.loads(line) for line in output.splitlines() if "eventTime" in line]
    reports = [event["ietf-restconf:notification"]["ietf-dmm-fpc:notify"] for event in events]
    assert [report["monitor-id"] for report in reports] == ["usage", "usage"]
    assert api.get(UE_1).status == 404

    api.configure(fpc.create(fpc.context("other", ["100.64.0.1/32"])))
    refused = node.home.start(EXAMPLES / "restconf.sh")
    assert refused.wait() == 1
    assert "== handover" not in refused.output()


@pytest.mark.parametrize("wrapper", ["ietf-dmm-fpc:input", "input"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_input_in_any_wrapper_and_encoding(api, wrapper, encoding):
    [members] = fpc.create(fpc.context("é", ["100.64.0.9/32"])).values()
    body = json.dumps({wrapper: members}, ensure_ascii=False).encode(encoding)
    reply = api("POST", CONFIGURE, body, Content_Type="Application/JSON; charset=" + encoding)
    assert reply.value["contexts"] == [{"context-id": "é"}]


def test_a_refused_operation_has_the_drafts_result(api):
    members = {"op-id": "3", "op-type": "delete", "targets": [{"target": "absent"}]}
    output = api.invoke("ietf-dmm-fpc:configure", members).value
    assert (output["op-id"], output["result"], output["error-type-id"]) == ("3", "err", 4)


def test_an_unreadable_operation_has_the_standard_error(api):
    reply = api("POST", CONFIGURE, fpc.create(fpc.context("ue-1", ["100.64.0.1/33"])))
    reply.refuses(400, "invalid-value", "is not an IP prefix")
    assert reply.error["error-app-tag"] == "kedge:invalid-value"
    assert "contexts[context-id='ue-1']/delegated-ip-prefixes" in reply.error["error-path"]
    api.invoke("ietf-dmm-fpc:configure", {"colour": 1}).refuses(400, "unknown-element", "colour")
    # The URL decides the operation, whatever the body looks like.
    api.invoke("ietf-dmm-fpc:configure", {"bundles": []}).refuses(400, "unknown-element")
    api("POST", CONFIGURE, EXAMPLES / "slices.json").refuses(400, "malformed-message", ":input")
    api("POST", CONFIGURE, b"").refuses(400, "malformed-message", "empty")
    api("POST", CONFIGURE + "?depth=1", EXAMPLES / "attach.json").refuses(400, "invalid-value")
    api.get(CONFIGURE).refuses(405, "operation-not-supported")
    api.invoke("kedge:reboot", {}).refuses(404, "invalid-value", "kedge:reboot")


def test_bundles_edits_and_reports(api):
    operations = [fpc.create(fpc.context(f"ue-{n}", [f"100.64.0.{n}/32"])) for n in (1, 2, 1)]
    bundles = [operation["ietf-dmm-fpc:configure"] for operation in operations]
    output = api.invoke("ietf-dmm-fpc:configure-bundles", {"bundles": bundles}).value
    assert [each["kedge:result"] for each in output["bundles"]] == ["ok", "ok", "err"]

    page = api.invoke("kedge:list-contexts", {"page-size": 1}).value
    rest = api.invoke("kedge:list-contexts", {"page-token": page["next-page-token"]}).value
    assert [each["context-id"] for each in page["contexts"] + rest["contexts"]] == ["ue-1", "ue-2"]

    def report(name):
        return api("POST", OPERATIONS + "kedge:" + name).value

    assert api("POST", OPERATIONS + "kedge:edit", EXAMPLES / "slices.json").value["result"] == "ok"
    assert any("nrp-id" in each for each in report("list-slices")["slices"])
    assert [port["name"] for port in report("list-ports")["ports"]] == ["access", "core"]
    assert "192.0.2.3" in [each["address"] for each in report("list-neighbors")["neighbors"]]
    assert report("get-counters")["sessions"] == "2"


def test_each_client_streams_its_own_notifications(api):
    everything, own = api.listen(), api.listen("?client-id=smf-2")
    for client in ("smf-1", "smf-2"):
        [members] = fpc.create(fpc.context(client)).values()
        late = {"input": members | {"client-id": client, "delay": 20}}
        assert api.configure(late)["result"] == "ok-notify-follows"

    def created(stream):
        notification = next(stream)
        assert datetime.fromisoformat(notification["eventTime"]).tzinfo
        return notification["ietf-dmm-fpc:config-result-notification"]["contexts"][0]["context-id"]

    assert [created(everything), created(everything), created(own)] == ["smf-1", "smf-2", "smf-2"]
    api.get(STREAM + "?start-time=2020-01-01T00:00:00Z").refuses(400, "invalid-value", "start-time")
    api.get(STREAM, Accept="application/json").refuses(406, "invalid-value")
    api.get("/restconf/streams/other").refuses(404, "invalid-value")


def test_a_client_finds_everything_from_host_meta(api):
    assert b"rel='restconf' href='/restconf'" in api.get("/.well-known/host-meta").body
    assert api.get("/restconf").value == {
        "data": {},
        "operations": {},
        "yang-library-version": "2016-06-21",
    }
    assert api.get("/restconf/yang-library-version").value == "2016-06-21"

    operations = api.get("/restconf/operations").value
    assert "ietf-dmm-fpc:event_register" in operations
    for name in operations:
        assert api("OPTIONS", OPERATIONS + name).headers["Allow"] == "OPTIONS, POST"

    state = DATA + "/ietf-restconf-monitoring:restconf-state"
    location = api.get(state + "/streams/stream=NETCONF/access=json/location")
    assert location.json == {"ietf-restconf-monitoring:location": "http://127.0.0.1:8181" + STREAM}
    api("DELETE", state).refuses(405, "operation-not-supported")

    modules = api.get(DATA + "/ietf-yang-library:modules-state").value["module"]
    entries = modules + [part for module in modules for part in module.get("submodule", [])]
    urls = [urlsplit(entry["schema"]).path for entry in entries if "schema" in entry]
    served = {url.rpartition("/")[2]: api.get(url).body for url in urls}
    assert served == {file.name: file.read_bytes() for file in (ROOT / "control/yang").iterdir()}
    api.get("/restconf/yang/..%2FCargo.toml").refuses(404, "invalid-value")
