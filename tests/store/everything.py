"""A state with a record of every kind, and the checks that a node has it in force.

`python -m tests.store.everything DIR` makes the store of a fixture for a new format version.
"""

import json
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from scapy.contrib import pfcp as p

from harness import EXAMPLES, ROOT, fpc
from tests.packets import DL, NODE, PEER, UL, downlink, ethernet, opened, through, uplink
from tests.pfcp import rules as r
from tests.pfcp.smf import Smf
from tests.store.rig import Stored

SMF, PFCP_UE, PFCP_TEID = "127.0.1.1", "100.64.2.1", 77
MONITOR = "ietf-dmm-fpc:event_register"
_NEVER = 2**32 - 1  # milliseconds


def assigned(name):
    """A create that leaves the address and the TEID to the node."""
    context = fpc.context(name, dl=fpc.Tunnel("gtpu", NODE[4], PEER[4], 9))
    bits = {fpc.GPP + "instr-3gpp-mob": "assign-ip assign-fteid-ip assign-fteid-teid"}
    return fpc.create(context | {"instructions": bits})


def delayed(request, milliseconds):
    [body] = request.values()
    body["delay"] = milliseconds
    return request


def requests():
    topology = {"dpn-groups": [{"dpn-group-id": "anchors"}], "domains": [{"domain-id": "home"}]}
    topology["dpns"] = [{"dpn-id": "here", "dpn-groups": ["anchors"]}]
    pools = [{"name": "internet", "prefix": "100.64.9.0/24"}]
    tenants = [
        {"tenant-id": "default", "kedge:pools": pools, "fpc-topology": topology},
        {"tenant-id": "other", "kedge:clients": ["smf-2"]},
    ]
    route = {"prefix": "10.30.0.0/16", "via": [PEER[4]]}
    later = {"kedge:delay": _NEVER, "monitor-id": "later", "target": "ue-1", "period": 1000}
    return [
        EXAMPLES / "slices.json",
        EXAMPLES / "rules.json",
        {"kedge:routing": {"label": [{"in-label": 1000, "swap": 2000, "via": PEER[4]}]}},
        {"ietf-dmm-fpc:tenants": {"tenant": tenants}},
        EXAMPLES / "attach.json",
        ROOT / "fuzz/samples/policy.json",
        assigned("gone"),
        fpc.delete("gone"),
        assigned("assigned"),
        EXAMPLES / "monitor.json",
        {MONITOR: later},
        delayed(fpc.delete("ue-2"), _NEVER),
        {"kedge:routing": {"instance": [{"name": "default", "route": [route]}]}},
    ]


def fill(node):
    files = [fpc.as_file(own, node.home.file(".json")) for own in requests()]
    node.start("--apply", *files)
    smf = Smf(node.home, SMF)
    smf.associate()
    threshold = r.urr(1, p.IE_VolumeThreshold(TOVOL=1, total=10**9), triggers="volume_threshold")
    filtered = r.pdr(
        3, r.CORE, r.ue(PFCP_UE, to=True), r.sdf("permit out 6 from any 80 to any"), far=1
    )
    rules = r.simple(
        threshold,
        r.qer(1, mbr=100_000),
        filtered,
        address=PFCP_UE,
        teid=PFCP_TEID,
        urrs=[1],
        qers=[1],
    )
    return smf, smf.establish(*rules)


def check_forwarding(node):
    access, core = node.wires()
    access.send(ethernet("access") / through(UL, uplink(size=100)))
    assert core.take(1)[0].payload.src == "100.64.0.1"
    for address, teid in (("100.64.0.1", DL.id), (PFCP_UE, r.DL_TEID), ("100.64.9.2", 9)):
        core.send(ethernet("core") / downlink(ue=address, size=100))
        assert opened(access.take(1)[0])[0].id == teid
    status = json.loads(node.run("show", "cluster", "--json"))
    assert (status["store"], status["misfit_causes"]) == ("disk", [])


if __name__ == "__main__":
    with TemporaryDirectory() as folder, ExitStack() as owner:
        stored = Stored(owner, Path(folder), Path(sys.argv[1]).resolve())
        smf, _ = fill(stored)
        check_forwarding(stored)
        # A session that is deleted while one of its reports is unanswered.
        periodic = r.urr(1, p.IE_MeasurementPeriod(period=1), triggers="periodic_reporting")
        deleted = smf.establish(*r.simple(periodic, address="100.64.2.2", teid=78, urrs=[1]))
        smf.report(answer=None)
        deleted.delete()
        stored.stop()
