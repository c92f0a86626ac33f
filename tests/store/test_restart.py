"""What a node has after it was killed."""

import json
import shutil
import time

from scapy.contrib import pfcp as p

from harness import EXAMPLES, KEDGE, config, fpc
from harness.netns import wait_until
from tests.packets import downlink, ethernet, opened
from tests.pfcp import rules as r
from tests.pfcp.smf import Smf, cause, one
from tests.restconf.api import DATA, MOBILITY, TENANT
from tests.store import crashes, everything
from tests.store.everything import PFCP_UE, assigned, delayed
from tests.store.rig import kedge


def configuration(node):
    return node.api.get(DATA + "?content=config").json


def contexts(node):
    listed = json.loads(node.run("show", "contexts", "--json"))["contexts"]
    return {own["context-id"]: own for own in listed}


def apply(node, *requests):
    node.run("apply", *(fpc.as_file(own, node.home.file(".json")) for own in requests))


def test_kills_lose_no_acknowledged_change_and_leave_none_half_applied(node):
    assert crashes.run(node, kills=8, seed=1) > 0


def test_everything_comes_back_and_forwards_without_a_client(node):
    smf, session = everything.fill(node)
    before, stamp = configuration(node), smf.heartbeat()
    given = contexts(node)["assigned"]
    time.sleep(1)  # so that a new recovery time stamp would differ
    node.restart()

    assert configuration(node) == before
    everything.check_forwarding(node)
    assert node.api.get(MOBILITY + "/monitors=usage-1").status == 200
    assert smf.heartbeat() == stamp
    session.modify(r.update_far(2, r.outer(5)))
    # What was freed before the restart is not given out again at once.
    [new] = node.api.configure(assigned("new"))["contexts"]
    assert new["delegated-ip-prefixes"] == ["100.64.9.3/32"]
    teids = [
        own["ul"]["mobility-tunnel-parameters"][fpc.GPP + "tunnel-identifier"]
        for own in (given, new)
    ]
    assert teids[1] == teids[0] + 1
    session.delete()
    node.restart()
    assert json.loads(node.run("show", "pfcp", "--json"))["sessions"] == 0


def test_a_delayed_operation_runs_once_after_the_restart(node):
    node.start("--apply", EXAMPLES / "attach.json")
    assert node.api.configure(delayed(fpc.delete("ue-1"), 1500))["result"] == "ok-notify-follows"
    node.restart()
    wait_until(lambda: not contexts(node), "the delayed delete")
    apply(node, EXAMPLES / "attach.json")
    node.restart()
    assert "ue-1" in contexts(node)


def test_an_applied_file_neither_fails_nor_undoes_a_handover(node, tmp_path):
    attach = EXAMPLES / "attach.json"
    node.start("--apply", attach)
    apply(node, EXAMPLES / "handover.json")
    moved = configuration(node)
    node.restart("--apply", attach)
    assert configuration(node) == moved

    edited = tmp_path / "attach.json"
    edited.write_text(attach.read_text().replace("100.64.0.1/32", "100.64.0.7/32"))
    gone = fpc.as_file(fpc.delete("never-there"), tmp_path / "delete.json")
    node.restart("--apply", edited, gone)
    assert "100.64.0.7/32" in contexts(node)["ue-1"]["delegated-ip-prefixes"]


def test_an_ephemeral_rib_is_not_stored(node):
    rules = json.loads((EXAMPLES / "rules.json").read_text())
    rules["kedge:routing"]["instance"][0]["fb-rib"][0]["ephemeral"] = True
    instance = DATA + "/kedge:routing/instance=default"
    file = fpc.as_file(rules, node.home.file(".json"))
    node.start("--apply", file)
    node.restart()
    assert node.api.get(instance + "/fb-rib=from-core").status == 404
    assert node.api.get(instance + "/route=10.20.0.0%2F16").status == 200
    node.restart("--apply", file)
    assert node.api.get(instance + "/fb-rib=from-core").status == 200


def test_usage_is_checkpointed_and_never_counted_twice(node, tmp_path):
    _, session = everything.fill(node)
    query = r.named(p.IE_QueryURR, p.IE_URR_Id(id=1))

    def send(count):
        access, core = node.wires()
        for address in (PFCP_UE, "100.64.0.1"):
            core.send(*[ethernet("core") / downlink(ue=address, size=100)] * count)
        access.take(2 * count)

    def is_checkpointed():
        """Reads a copy, since the node holds the store. It may be torn, and is then read again."""
        shutil.copytree(node.store, tmp_path / "copy", dirs_exist_ok=True)
        exported = kedge("state", "export", "--dir", tmp_path / "copy").stdout
        return "[0,1200]" in exported and '"packets":15' in exported

    send(3)
    [reported] = r.usage(session.modify(query))
    send(5)
    node.stop()
    node.start()
    send(7)
    wait_until(is_checkpointed, "a checkpoint")
    node.restart()
    [final] = r.usage(session.delete())
    assert [r.volume(own)[-1] for own in (reported, final)] == [300, 1200]
    assert one(final, p.IE_UR_SEQN).number == one(reported, p.IE_UR_SEQN).number + 1
    assert int(contexts(node)["ue-1"]["kedge:counters"]["dl"]["packets"]) == 15


def test_a_request_whose_reply_a_crash_cut_off_acts_once(node):
    smf = Smf(node.start().home, everything.SMF)
    smf.associate()
    request = smf.encode(smf.establishment(*r.simple()), 0)
    first = smf.exchange(request)
    node.restart()
    assert (smf.exchange(request), cause(p.PFCP(first))) == (first, 1)
    assert json.loads(node.run("show", "pfcp", "--json"))["sessions"] == 1


def test_what_no_longer_fits_is_reported_and_kept(node):
    everything.fill(node)
    before = configuration(node)
    moved = config.example()
    moved["port"][0] |= {"addresses": ["192.0.2.9/24"]}
    moved["port"][1] |= {"name": "internet"}
    node.restart(port=moved["port"], neighbor=[], control={})

    assert "do not fit this node" in node.process.output()
    causes = " ".join(json.loads(node.run("show", "cluster", "--json"))["misfit_causes"])
    for cause_ in ("192.0.2.1 is not an address of this node", "core", "PFCP"):
        assert cause_ in causes
    assert "not-in-force" in contexts(node)["ue-1"]
    assert configuration(node) == before
    # Its address stays its own, and other changes go on.
    tenant = {"ietf-dmm-fpc:tenant": [{"tenant-id": "default", "kedge:clients": ["x"]}]}
    assert node.api("PATCH", TENANT, tenant).status == 204
    assert node.api.configure(fpc.delete("ue-2"))["result"] == "ok"

    node.restart()
    everything.check_forwarding(node)
    access, core = node.wires()
    core.send(ethernet("core") / downlink())
    assert opened(access.take(1)[0])[0].kind == "gtpu"


def test_a_node_without_a_store_says_so(node):
    settings = config.write(config.example(), node.home.file(".toml"))
    process = node.home.start(KEDGE, "run", "--config", settings, RUNTIME_DIRECTORY=".")
    process.wait_for(lambda: "kedge is ready" in process.output(), "start")
    assert "nothing is stored" in process.output()
    assert "Nothing is stored" in node.run("show", "cluster")
