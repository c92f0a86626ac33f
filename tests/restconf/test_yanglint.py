"""yanglint judges what kedge writes, by the drafts' modules in ../shared and kedge's own."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import pytest

from harness import EXAMPLES, ROOT, fpc
from tests.packets import downlink, ethernet
from tests.restconf.api import ACLS, CONFIGURE, DATA, OPERATIONS, TENANT, TENANTS

pytestmark = pytest.mark.shared

# The package pyang installs the IETF's published modules.
PUBLISHED = Path(sys.prefix) / "share/yang/modules"
LIBRARY = DATA + "/ietf-yang-library:modules-state"


@pytest.fixture
def lint(api, tmp_path):
    """Loads what the node's YANG library lists, and kedge's own modules from the node."""
    for file in (ROOT.parent / "shared/specs/yang").iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace("lylebe551144", "uplink"))
    modules = api.get(LIBRARY).value["module"]
    for entry in modules + [part for module in modules for part in module.get("submodule", [])]:
        if "schema" in entry:
            file = entry["name"] + ".yang"
            (tmp_path / file).write_bytes(api.get("/restconf/yang/" + file).body)
    folders = [tmp_path, PUBLISHED / "ietf", PUBLISHED / "iana"]
    arguments, files = [f"--path={folder}" for folder in folders], []
    for module in modules:
        name = module["name"]
        if module["conformance-type"] == "implement":
            arguments.append(f"--features={name}:{','.join(module.get('feature', []))}")
            files.append(next(filter(Path.exists, (each / f"{name}.yang" for each in folders))))
    numbers = itertools.count()

    def run(kind, *documents):
        paths = [tmp_path / f"{next(numbers)}.json" for _ in documents]
        for path, document in zip(paths, documents, strict=True):
            path.write_text(json.dumps(document))
        command = ["yanglint", "--disable-searchdir", *arguments, "--type", kind, *files, *paths]
        result = subprocess.run(command, capture_output=True, text=True)
        errors = [line for line in result.stderr.splitlines() if "warn" not in line]
        assert (result.returncode, errors) == (0, []), "\n".join(errors)

    return run


def test_yanglint_refuses_what_is_wrong(lint):
    with pytest.raises(AssertionError, match="colour"):
        lint("reply", {"ietf-dmm-fpc:configure": {"result": "ok", "kedge:colour": 1}})


def test_replies(api, lint):
    replies = []

    def call(name, body=None):
        replies.append({name: api("POST", OPERATIONS + name, body).value})

    pools = {"kedge:pools": [{"name": "v4", "prefix": "100.65.0.0/24"}]}
    assert api("POST", TENANT, pools).status == 201
    command = {"ietf-dmm-threegpp:instr-3gpp-mob": "assign-ip assign-fteid-teid assign-dpn"}
    assigned = fpc.create(fpc.context("ue-2", instructions=command))
    query = {"input": {"op-id": "9", "op-type": "query", "targets": [{"target": "ue-1"}]}}
    files = [EXAMPLES / f"{name}.json" for name in ("attach", "pmip", "handover")]
    for request in [*files, assigned, query, fpc.delete("ue-2"), fpc.delete("absent")]:
        call("ietf-dmm-fpc:configure", request)
    operations = [fpc.create(fpc.context(name))["ietf-dmm-fpc:configure"] for name in "aab"]
    call("ietf-dmm-fpc:configure-bundles", {"input": {"bundles": operations}})

    call("ietf-dmm-fpc:event_register", {"input": {"monitor-id": "m", "target": "ue-1"}})
    for target in ("m", "absent"):
        call("ietf-dmm-fpc:probe", {"input": {"targets": [{"target": target}]}})
    call("ietf-dmm-fpc:event_deregister", {"input": {"monitors": [{"monitor-id": "m"}]}})
    call("kedge:register-client", {"input": {"client-id": "c", "tenant-id": "t"}})
    call("kedge:deregister-client", {"input": {"client-id": "c"}})
    call("kedge:edit", EXAMPLES / "slices.json")
    for name in ("list-contexts", "list-ports", "list-neighbors", "list-slices", "get-counters"):
        call("kedge:" + name)
    assert {name for reply in replies for name in reply} == set(api.get(OPERATIONS).value)
    lint("reply", *replies)


def test_notifications(api, wires, lint):
    stream = api.listen()
    api.configure(EXAMPLES / "attach.json")
    late = [
        fpc.create(fpc.context(name))["ietf-dmm-fpc:configure"] | {"delay": 1} for name in "aab"
    ]
    seen = []
    for members in late[:2]:
        api("POST", CONFIGURE, {"input": members})
        seen.append(next(stream))
    api.invoke("ietf-dmm-fpc:configure-bundles", {"bundles": late[2:]})
    seen.append(next(stream))
    api.configure(fpc.delete("ue-1/dl/tunnel-remote-address"))
    wires[1].send(ethernet("core") / downlink())
    seen.append(next(stream))
    for target in ("ue-1", "ue-1/dl/bytes", "/ports/core"):
        monitor = {"monitor-id": "m", "target": target, "period": 0}
        assert api.invoke("ietf-dmm-fpc:event_register", monitor).value["monitor-result"] == "ok"
        seen.append(next(stream))
    for notification in seen:
        del notification["eventTime"]
    assert len({name for notification in seen for name in notification}) == 3
    lint("notif", *seen)


def test_data_trees(api, lint):
    for name in ("attach", "pmip"):
        api.configure(EXAMPLES / f"{name}.json")
    for name in ("slices", "rules"):
        assert api("PATCH", DATA, EXAMPLES / f"{name}.json").status == 204
    rule = {
        "order": 1,
        "descriptors": [{"descriptor-id": "far", "direction": "uplink"}],
        "actions": [{"action-id": "drop", "action-order": 1}],
    }
    tenant = {
        "tenant-id": "default",
        "fpc-policy": {
            "descriptors": [{"descriptor-id": "far", "destination-ip": "203.0.113.0/24"}],
            "actions": [{"action-id": "drop", "drop": [None], "rate-info": {"rating-group": 1}}],
            "policies": [{"policy-id": 1, "rules": [rule]}],
            "policy-groups": [{"policy-group-id": "basic", "policies": [1]}],
        },
        "fpc-mobility": {"vports": [{"vport-id": "consumer", "policy-groups": ["basic"]}]},
        "fpc-topology": {"dpn-groups": [{"dpn-group-id": "g"}], "dpns": [{"dpn-id": "here"}]},
        "kedge:clients": ["smf-1"],
    }
    assert api("PATCH", TENANTS, {"tenants": {"tenant": [tenant]}}).status == 204
    api.invoke("ietf-dmm-fpc:event_register", {"monitor-id": "m", "target": "ue-1"})

    lint("config", api.get(DATA + "?content=config").value)
    whole = api.get(DATA).value
    assert len(whole) == 7
    lint("get", whole, api.get(ACLS + "?content=nonconfig").json)
