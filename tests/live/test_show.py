"""`kedge show` and `kedge watch`, on one node that has some of everything."""

import json
import re
import shlex
from contextlib import ExitStack

import pytest

from harness import EXAMPLES, KEDGE, Failure, config, fpc
from harness.netns import Namespace
from harness.node import Node

HOSTILE = "a'\"/,=%41[*]\n\x1b[2J\u202e"
ESCAPED = r"""a'"/,=%41[*]\n\u{1b}[2J\u{202e}"""


def tenant(name, own_id, prefix):
    rule = {
        "order": 7,
        "descriptors": [{"descriptor-id": own_id}],
        "actions": [{"action-id": own_id}],
    }
    return {
        "tenant-id": name,
        "kedge:clients": [own_id],
        "kedge:quota": {"monitors": 50},
        "kedge:pools": [{"name": own_id, "prefix": prefix, "service": "ims"}],
        "fpc-policy": {
            "descriptors": [{"descriptor-id": own_id, "destination-ip": "203.0.113.0/24"}],
            "actions": [{"action-id": own_id, "kedge:qos": {"mbr": "2M"}}],
            "policies": [{"policy-id": own_id, "rules": [rule]}],
            "policy-groups": [{"policy-group-id": own_id, "policies": [own_id]}],
        },
        "fpc-mobility": {"vports": [{"vport-id": own_id, "policy-groups": [own_id]}]},
        "fpc-topology": {"domains": [{"domain-id": own_id, "domain-name": "home"}]},
    }


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with ExitStack() as owner:
        node = Node(Namespace(owner, tmp_path_factory.mktemp("show") / "node"), config.example())
        node.wait_until_ready()
        tenants = [tenant("red", "web", "100.65.0.0/16"), tenant(HOSTILE, HOSTILE, "100.66.0.0/16")]
        node.apply(
            *(EXAMPLES / f"{name}.json" for name in ("rules", "attach", "monitor")),
            {"ietf-dmm-fpc:tenants": {"tenant": tenants}},
            fpc.create({"context-id": HOSTILE, "kedge:admin-state": "virtual"}),
            # More than one read of the tree may return.
            fpc.create(*({"context-id": n, "kedge:admin-state": "virtual"} for n in range(10_000))),
        )
        yield node
        node.stop()


def table(node, *subject):
    text = node.home.run(KEDGE, "show", *subject)
    assert text.replace("\n", "").isprintable()
    return [re.split("  +", line) for line in text.splitlines()]


ROWS = {
    "tenants": ["red", "web", "-", "-", "-", "monitors=50"],
    "pools": ["red", "web", "100.65.0.0/16", "service=ims"],
    "topology": ["red", "web", "domain-name=home"],
    "descriptors": ["red", "web", "enabled", "kedge:prefix", "destination-ip=203.0.113.0/24"],
    "actions": ["red", "web", "enabled", "kedge:qos", "qos=(mbr=2000000)"],
    "policies": ["red", "web", "enabled", "7", "(descriptor-id=web)", "(action-id=web)"],
    "policy-groups": ["red", "web", "enabled", "web"],
    "vports": ["red", "web", "enabled", "web"],
    "monitors": ["default", "usage-1", "enabled", "ue-1", "period=1000"],
    "instances": ["default", "access,core", "from-core"],
    "routes": ["default", "10.20.0.0/16", "192.0.2.2,192.0.2.3", "-", "true", "request"],
    "labels": ["1001", "192.0.2.2", "-", "-", "swap=2001"],
}


@pytest.mark.parametrize("subject", ROWS)
def test_each_entity_is_a_row_and_a_json_entry(node, subject):
    rows = table(node, subject)
    assert ROWS[subject] in rows
    entries = node.show(subject)[subject]
    assert ROWS[subject][0] in [str(next(iter(entry.values()))) for entry in entries]
    if ROWS[subject][0] == "red":
        assert [ESCAPED, ESCAPED] in [row[:2] for row in rows] or subject == "tenants"
        assert HOSTILE in [entry["tenant-id"] for entry in entries]


def test_routes_acls_and_load(node):
    assert ["default", "2001:db8:c::/64", "-", "core", "-", "connected"] in table(node, "routes")
    [telnet] = [row for row in table(node, "acls") if row[:2] == ["edge", "telnet"]]
    assert telnet[-1] == "tcp=(destination-port=(port=23))"
    assert node.show("load")["tables"]["monitors"] == {"used": 1, "limit": 1 << 20}
    assert ["monitors", "1", "1048576", "0.0%"] in table(node, "load")


def test_an_id_and_a_tenant_select_whatever_they_hold(node):
    for selection in ([HOSTILE], ["--tenant", HOSTILE]):
        [entry] = node.show("vports", *selection)["vports"]
        assert (entry["tenant-id"], entry["vport-id"]) == (HOSTILE, HOSTILE)
    [_, row] = table(node, "contexts", HOSTILE)
    assert (row[0], row[-1]) == (ESCAPED, "virtual")
    assert table(node, "monitors", "--tenant=red") == [["There are no monitors."]]
    for selection, cause in [("nobody", "has the id nobody"), ("--tenant=x", "no tenant x")]:
        with pytest.raises(Failure, match=cause):
            node.show("vports", selection)


def test_a_refusal_quotes_an_id_on_one_line(node):
    with pytest.raises(Failure) as refusal:
        node.apply(fpc.create({"context-id": "ue-7", "parent-context": HOSTILE + "x"}))
    line = str(refusal.value).splitlines()[-1]
    assert line.isprintable()
    assert line.startswith("kedge: ")
    assert ESCAPED in line
    assert line.endswith("(line 1)")


def test_the_path_that_lists_tenants_deletes_nothing(node):
    for path in ("tenant[*]/tenant-id", "tenant[*]", "tenant[*]/fpc-policy"):
        with pytest.raises(Failure, match="was refused"):
            node.apply({"kedge:delete": [f"/ietf-dmm-fpc:tenants/{path}"]})
    assert len(node.show("policies")["policies"]) == 2


def test_apply_shows_its_progress_only_on_a_terminal(node, tmp_path):
    query = {"configure": {"op-type": "query", "targets": [{"target": "ue-1"}]}}
    files = [fpc.as_file(query, tmp_path / "query.json")] * 2
    command = [KEDGE, "apply", *files]
    on_terminal = ["script", "-qec", shlex.join(map(str, command)), "/dev/null"]
    assert "1/2 files" in node.home.run(*on_terminal, TERM="xterm")
    assert "files" not in node.home.run(*command, TERM="xterm")


def test_watch_prints_each_notification_on_a_line(node):
    monitor = {"kedge:client-id": "smf-1", "monitor-id": HOSTILE, "target": "ue-1", "period": 50}
    node.apply({"ietf-dmm-fpc:event_register": monitor})
    try:
        lines = node.home.run(KEDGE, "watch", "--count=3").splitlines()
        reports = node.home.run(KEDGE, "watch", "--count=3", "--json").splitlines()
    finally:
        ending = {"kedge:client-id": "smf-1", "monitors": [{"monitor-id": HOSTILE}]}
        node.apply({"ietf-dmm-fpc:event_deregister": ending})
    assert len(lines) == len(reports) == 3
    for line in lines:
        assert line.isprintable()
        assert re.match(r"\S+Z notify .*target=ue-1 .*periodic-report", line)
    assert HOSTILE in [json.loads(line)["ietf-dmm-fpc:notify"]["monitor-id"] for line in reports]
