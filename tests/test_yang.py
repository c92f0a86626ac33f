"""yanglint judges what kedge writes, against the drafts' modules and the `kedge` module."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from harness.replay import Arrival, Pause, replay

pytestmark = pytest.mark.shared

ROOT = Path(__file__).parents[1]
DRAFTS = ROOT.parent / "shared/specs/yang"
# pyang's package brings the standard modules that the slice policy imports.
STANDARD = Path(sys.prefix) / "share/yang/modules"
GPP, PMIP, EXT = "ietf-dmm-threegpp:", "ietf-dmm-fpc-pmip:", "ietf-dmm-fpc-policyext:"

# UDP from 203.0.113.1 to 100.64.9.1.
TO_IDLE_UE = bytes.fromhex(
    "020000000101 020000000102 0800 4500001c 00000000 4011d18e cb007101 64400901 0001000100080000"
)

TENANT = {
    "tenant-id": "default",
    "kedge:clients": ["smf-1", 2],
    "kedge:pools": [{"name": "v4", "prefix": "100.64.9.0/24"}],
    "fpc-policy": {
        "descriptors": [
            {"descriptor-id": "all", "descriptor-type": "kedge:all-traffic", "all-traffic": [None]},
            {"descriptor-id": 1, "descriptor-type": "kedge:prefix", EXT + "source-ip": "::/0"},
        ],
        "actions": [
            {"action-id": "nat", "action-type": "kedge:nat", EXT + "outbound-nat-address": "::5"},
            {"action-id": "qos", "action-type": "kedge:qos", "kedge:qos": {"mbr": "1000"}},
            {"action-id": "hop", "action-type": "kedge:nexthop", "kedge:nexthop": {"labels": [16]}},
        ],
        "policies": [
            {
                "policy-id": "p",
                "rules": [
                    {
                        "order": 1,
                        "descriptors": [{"descriptor-id": "all", "direction": "uplink"}],
                        "actions": [{"action-id": "qos", "action-order": 1}],
                    }
                ],
            }
        ],
        "policy-groups": [{"policy-group-id": "g", "policies": ["p"]}],
    },
    "fpc-topology": {
        "dpn-groups": [
            {"dpn-group-id": "anchors", "data-plane-role": "ietf-dmm-fpc:fpc-anchor-dpn-role"}
        ],
        "dpns": [{"dpn-id": "here", "dpn-groups": ["anchors"]}],
        "domains": [{"domain-id": "d", "basename": "gold"}],
    },
}

EXTENDED = {
    "context-id": "extended",
    "vports": ["v"],
    "kedge:service": "ims",
    "ul": {
        "tunnel-local-address": "192.0.2.1",
        "mobility-tunnel-parameters": {GPP + "tunnel-identifier": 77, "kedge:qfi": 1},
        "qos-profile-parameters": {"kedge:apn-ambr": "10000000000", "kedge:dscp": 46},
        "nexthop": {"servicepath": 1, "kedge:service-index": 3},
        "kedge:relay": {"tunnel-remote-address": "198.51.100.2", "tunnel-type": "gre"},
    },
    "dl": {
        "mobility-tunnel-parameters": {PMIP + "type": "kedge:udp"},
        "qos-profile-parameters": {
            "kedge:attributes": [
                {"attributetype": "ietf-pmip-qos:Guaranteed-DL-Bit-Rate-type", "gbr-dl": 1000}
            ]
        },
    },
}


def operation(op_id, op_type, **body):
    return {"op-id": str(op_id), "op-type": op_type, **body}


def assigning(name):
    bits = "assign-ip assign-fteid-ip assign-fteid-teid assign-dpn"
    return [{"context-id": name, "instructions": {GPP + "instr-3gpp-mob": bits}}]


def configure(*arguments, **body):
    return {"ietf-dmm-fpc:configure": operation(*arguments, **body)}


def bundle(delay):
    failing = operation(2, "delete", targets=[{"target": "gone"}], delay=delay)
    operations = [operation(1, "create", contexts=assigning(f"b{delay}")), failing]
    return {"ietf-dmm-fpc:configure-bundles": {"bundles": operations}}


def whole(part):
    return {"target": f"/ietf-dmm-fpc:tenants/tenant=default/{part}"}


OPERATIONS = [
    configure(10, "create", contexts=assigning("idle")),
    configure(11, "create", ports=[{"vport-id": "v", "policy-groups": ["g"]}], contexts=[EXTENDED]),
    configure(12, "create", contexts=assigning("late"), delay=1),
    configure(13, "update", contexts=[{"context-id": "gone"}]),
    bundle(0),
    bundle(1),
    configure(14, "query", targets=[whole(f"fpc-{p}") for p in ("policy", "mobility", "topology")]),
]


@pytest.fixture(scope="module")
def lint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("yang")
    for module in DRAFTS.glob("*.yang"):
        (folder / module.name).write_text(module.read_text().replace("lylebe551144", "uplink"))
    search = [folder, ROOT / "control/yang", STANDARD / "ietf", STANDARD / "iana"]
    modules = [*sorted(folder.glob("ietf-dmm-*.yang")), folder / "ietf-pmip-qos.yang"]
    modules = [module for module in modules if "base" not in module.name]

    def lint(kind, data):
        (folder / "data.json").write_text(json.dumps(data))
        command = ["yanglint", "-t", kind, "-F", "ietf-dmm-fpc:*", *(f"-p{p}" for p in search)]
        command += [*modules, ROOT / "control/yang/kedge.yang", folder / "data.json"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        errors = [line for line in done.stderr.splitlines() if "warn" not in line]
        return errors or done.returncode

    return lint


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    examples = [ROOT / f"examples/{name}.json" for name in ("attach", "pmip", "handover")]
    steps = [{"ietf-dmm-fpc:tenants": {"tenant": [TENANT]}}, *examples, *OPERATIONS]
    steps += [Arrival("core", TO_IDLE_UE), Pause(1)]
    node = tomllib.loads((ROOT / "examples/node.toml").read_text())
    return replay(node, steps, tmp_path_factory.mktemp("replay"))


def test_the_kedge_module_describes_its_members_and_no_others(lint):
    assert not lint("config", {"ietf-dmm-fpc:tenants": {"tenant": [TENANT]}})
    for request in OPERATIONS:
        assert not lint("rpc", request)
    assert lint("rpc", configure(1, "create", contexts=[{"context-id": 1, "kedge:qfi": 1}]))


def test_replies_are_valid(lint, outcome):
    assert len(outcome.replies) == 4 + len(OPERATIONS)
    for reply in outcome.replies:
        assert not lint("reply", reply)


def test_notifications_are_valid(lint, outcome):
    assert len(outcome.events) == 3
    for notification in outcome.events:
        assert not lint("notif", notification)


def test_what_a_query_finds_is_a_valid_data_tree(lint, outcome):
    found = outcome.replies[-1]["ietf-dmm-fpc:configure"]

    def lists(*names):
        return {name: found[f"kedge:{name}"] for name in names}

    tenant = {
        "tenant-id": "default",
        "fpc-policy": lists("descriptors", "actions", "policies", "policy-groups"),
        "fpc-mobility": lists("contexts") | {"vports": found["kedge:ports"]},
        "fpc-topology": lists("domains", "dpn-groups", "dpns"),
    }
    assert not lint("get", {"ietf-dmm-fpc:tenants": {"tenant": [tenant]}})
