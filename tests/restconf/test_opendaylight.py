"""What the example clients of OpenDaylight's FPC agent send, from ../shared."""

import csv
import json
import socket
from dataclasses import replace

import pytest

from harness import ROOT, config
from harness.fpc import Tunnel
from harness.netns import wait_until
from tests.live.wire import Wire
from tests.packets import (
    ERROR_INDICATION,
    downlink,
    ethernet,
    gtp_of,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)
from tests.restconf.api import TENANT, Api

pytestmark = pytest.mark.shared

CAPTURES = ROOT.parent / "shared/captures"
CONFIG = "/restconf/config/ietf-dmm-fpcagent:tenants/tenant/default"
UE = "192.168.1.5"
UL = Tunnel("gtpu", "192.168.1.1", "10.1.1.1", 1111)
DL = replace(UL, id=2222)


class Client:
    """A node with the addresses that the requests name."""

    def __init__(self, start):
        settings = config.example(loopbacks=[UL.local])
        settings["route"].append({"prefix": "10.1.1.0/24", "via": "192.0.2.2"})
        self.node = start(settings)
        self.api = Api(self.node.home)
        self.access, self.core = Wire(self.node, "access0"), Wire(self.node, "core0")
        with (CAPTURES / "SOURCES.tsv").open() as file:
            rows = [row for row in csv.reader(file, delimiter="\t") if row[0].startswith("fpc/")]
        self.requests = {row[0][4:-5]: row[-1].split(";")[0].split() for row in rows}
        self.sent = set()

    def send(self, name, *replacements):
        text = (CAPTURES / f"fpc/{name}.json").read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        self.sent.add(name)
        # These clients send a password to every server.
        headers = {"Content_Type": "application/json", "Authorization": "Basic YWRtaW46YWRtaW4="}
        return self.api(*self.requests[name], text.encode(), **headers)

    def put(self, *names):
        assert [self.send(name).status for name in names] == [201] * len(names)

    def operate(self, name, *replacements):
        output = self.send(name, *replacements).json["output"]
        assert output["result"] == "ok", output
        return output

    def has_sent_all(self, prefix):
        files = {file.stem for file in (CAPTURES / "fpc").glob(prefix + "*")}
        return files and files <= self.sent

    def up(self, tunnel, **fields):
        self.access.send(ethernet("access") / through(tunnel, uplink(ue=UE, **fields)))

    def down(self, **fields):
        self.core.send(ethernet("core") / downlink(ue=UE, **fields))

    def carries(self, ul, dl, **fields):
        """Each is the next packet in its direction, so earlier ones were dropped."""
        if ul:
            self.up(ul, **fields)
            assert plain(self.core.take(1)) == [routed(uplink(ue=UE, **fields))]
        if dl:
            self.down(**fields)
            while (sent := tunnelled(self.access.take(1))[0])[1] == "end marker":
                pass
            assert sent == (dl, routed(downlink(ue=UE, **fields)))

    def drops(self, send, reason):
        def count():
            drops = self.api.invoke("kedge:get-counters", {}).value["drops"]
            return next(int(each["packets"]) for each in drops if each["name"] == reason)

        before = count()
        send()
        wait_until(lambda: count() > before, reason)


@pytest.fixture
def client(start):
    client = Client(start)
    client.put("http_post_adddpn")
    return client


def test_every_file_is_in_a_family_that_is_tested():
    names = {file.name.split("_")[0] for file in (CAPTURES / "fpc").iterdir()}
    assert names == {"http", "tfts", "adc"}


def test_registration_and_contexts(client):
    endpoint = client.node.home.socket(socket.AF_INET, socket.SOCK_STREAM)
    endpoint.bind(("127.0.0.1", 9997))
    endpoint.listen()
    client.send("http_post_badbindclient").refuses(400, "invalid-value", "endpoint-uri")
    granted = client.send("http_post_bindclient").json["output"]
    assert (granted["client-id"], len(granted["supported-features"])) == ("1", 4)
    assert client.api.get(TENANT + "/kedge:clients").value == [1]

    client.operate("http_post_context_create")
    client.carries(UL, DL)
    client.operate("http_post_context_update")
    ul, dl = replace(UL, remote="10.1.1.2", id=3333), replace(DL, remote="10.1.1.4", id=4444)
    client.carries(ul, dl)
    [target] = client.operate("http_post_context_delete")["targets"]
    assert target["target"].startswith("/ietf-dmm-fpcagent:tenants/")
    client.drops(client.down, "no_context")

    # The other files are about contexts that no file creates.
    by_number, by_imsi = ("202374885", "4294967297"), ("202374885", '"imsi-9135551234"')
    assert client.send("http_post_context_update_zero").json["output"]["result"] == "err"
    client.operate("http_post_context_create", by_number)
    client.operate("http_post_context_update_zero")
    events = client.api.listen()
    client.down(tag=1)
    assert next(events)["kedge:event"]["event"] == "kedge:downlink-data"
    client.operate("http_post_context_delete", by_number)

    client.operate("http_post_context_create", by_imsi)
    [found] = client.operate("http_post_context_get")["contexts"]
    assert (found["delegating-ip-prefixes"], found["imsi"]) == ([UE + "/32"], "9135551234")
    for name in ("http_post_context_expire_tunnel", "http_post_context_delete_dl"):
        client.operate(name)
        client.down()
        assert next(events)["kedge:event"]["context-id"] == "imsi-9135551234"
        client.carries(UL, None)
        client.operate("http_post_context_update", by_imsi, ("3333", "1111"))
        while (sent := tunnelled(client.access.take(1))[0])[1] == "end marker":
            pass
        assert sent == (dl, routed(downlink(ue=UE)))
    lasting = ('"lifetime": "0"', '"lifetime": "60"')
    client.send("http_post_context_expire_tunnel", lasting).refuses(
        400, "invalid-value", "lifetime"
    )

    client.operate("http_post_context_delete_ul")
    client.drops(lambda: client.up(UL), "unknown_tunnel")
    assert gtp_of(*client.access.take(1))[1] == ERROR_INDICATION
    client.carries(None, dl)
    client.operate("http_post_context_delete_short")
    client.drops(client.down, "no_context")

    assert client.send("http_post_unbindclient").status == 200
    assert client.api.get(TENANT + "/kedge:clients").status == 404
    endpoint.setblocking(False)
    with pytest.raises(BlockingIOError):
        endpoint.accept()
    assert client.has_sent_all("http_")


def test_the_original_quoting(client):
    client.operate("http_post_context_create", ('"dpn1"', "dpn1"), ('"', "'"))
    client.carries(UL, DL)


def test_a_refused_operation_leaves_no_group(client):
    before = client.api.get(TENANT).json
    assert client.send("tfts_context_create").json["output"]["result"] == "err"
    assert client.api.get(TENANT).json == before


def test_traffic_flow_templates(client):
    client.put("tfts_threegPort22Descr", "tfts_action", "tfts_policy", "tfts_policy-group")
    client.operate("tfts_context_create")
    client.up(UL)
    client.down()
    client.carries(UL, DL, ue_port=22)
    [found] = client.operate("tfts_context_get")["contexts"]
    assert found["ul"]["mobility-tunnel-parameters"]["tft-reference"] == "threegPort22"

    # No file attaches the policy to the context.
    port = {"ports": [{"port-id": "p", "policy-groups": ["blockStuff"]}]}
    assert client.api("PUT", CONFIG + "/fpc-mobility/ports/p", port).status == 201
    assert client.api.get(CONFIG + "/fpc-mobility/ports/p").json == port
    client.operate(
        "tfts_context_create", ('"create"', '"update"'), ('"imsi"', '"ports": ["p"], "imsi"')
    )
    client.drops(lambda: client.up(UL, ue_port=22), "denied")
    client.drops(lambda: client.down(ue_port=22), "denied")
    assert client.send("tfts_policy").status == 200

    client.operate("tfts_context_delete")
    client.drops(client.down, "no_context")
    assert client.has_sent_all("tfts_")


def test_application_detection_rules(client):
    refused = client.send("adc_rules_domain-descriptor")
    refused.refuses(400, "invalid-value", "destination-domains")
    assert "domain-descriptor" in refused.error["error-message"]
    assert refused.error["error-app-tag"] == "kedge:unsupported"

    client.put("adc_rules_prefix-descriptor", "adc_rules_rate-action", "adc_rules_drop-action")
    [rated] = client.api.get(CONFIG + "/fpc-policy/actions/1").json["actions"]
    assert rated["rate-info"]["sponsor-identity"] == "Sprint"
    client.put("adc_rules_policy")
    client.send("adc_rules_policy-group").refuses(409, "data-missing", "'2'")

    # The script that makes a policy is run once for each of the group's.
    policy = json.loads((CAPTURES / "fpc/adc_rules_policy.json").read_text())

    def put_policy(number, action):
        policy["policies"][0]["policy-id"] = number
        policy["policies"][0]["rules"][0]["actions"][0]["action-id"] = action
        return client.api("PUT", f"{CONFIG}/fpc-policy/policies/{number}", policy).status

    assert [put_policy(number, "1") for number in "234"] == [201] * 3
    client.put("adc_rules_policy-group")
    client.operate("adc_rules_port")
    client.operate("adc_rules_context_create")
    client.operate("http_post_context_create", ('"imsi"', '"ports": ["2345"], "imsi"'))
    client.carries(UL, DL, server="13.1.1.111")
    assert put_policy("3", "3") == 200
    client.drops(lambda: client.up(UL, server="13.1.1.111"), "denied")
    client.carries(UL, DL)
    assert client.has_sent_all("adc_")
