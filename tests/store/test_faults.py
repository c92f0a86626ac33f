"""A full disk, and stores that must not be opened."""

import json
import os
import random
from pathlib import Path

from harness import EXAMPLES, fpc
from harness.netns import Namespace, wait_until
from tests.limits.inputs import sessions
from tests.packets import DL, downlink, ethernet, opened
from tests.pfcp import rules as r
from tests.pfcp.smf import Smf
from tests.restconf.api import CONFIGURE, DATA
from tests.store.rig import Stored, kedge

SYSTEM_FAILURE = 77


def test_a_full_disk_refuses_the_change_and_the_node_forwards_on(owner, tmp_path):
    # The mount lasts as long as this process, and shows only through it.
    (tmp_path / "disk").mkdir()
    script = f"mount -t tmpfs -o size=16m none {tmp_path}/disk && echo mounted && exec sleep 600"
    holder = Namespace(owner, tmp_path / "holder").start("unshare", "--mount", "sh", "-c", script)
    holder.wait_for(lambda: "mounted" in holder.output(), "mount")
    disk = Path(f"/proc/{holder.pid}/root{tmp_path}/disk")
    node = Stored(owner, tmp_path, disk / "store").start("--apply", EXAMPLES / "attach.json")
    smf = Smf(node.home, "127.0.1.1")
    smf.associate()
    before = node.api.get(DATA + "?content=config").json
    space = os.statvfs(disk)
    (disk / "filler").write_bytes(bytes(space.f_bavail * space.f_frsize))

    many = sessions(3000)["request"]["ietf-dmm-fpc:configure"]["contexts"][2100:]
    [moved] = json.loads((EXAMPLES / "handover.json").read_text()).values()
    bundles = [fpc.create(*many)["ietf-dmm-fpc:configure"], moved]
    bundle = {"ietf-dmm-fpc:input": {"bundles": bundles}}
    node.api("POST", CONFIGURE + "-bundles", bundle).refuses(
        503, "resource-denied", "No space left"
    )
    assert node.api.get(DATA + "?content=config").json == before
    access, core = node.wires()
    core.send(ethernet("core") / downlink())
    assert opened(access.take(1)[0])[0] == DL
    smf.heartbeat()

    (disk / "filler").unlink()
    wait_until(lambda: json.loads(node.run("show", "cluster", "--json"))["writable"], "the disk")
    node.restart()
    assert node.api.get(DATA + "?content=config").json == before
    assert node.api("POST", CONFIGURE + "-bundles", bundle).status == 200


def test_a_failing_disk_refuses_pfcp_and_recovers(node):
    smf = Smf(node.start().home, "127.0.1.1")
    smf.associate()
    session = smf.establish(*r.simple())
    node.home.run("prlimit", f"--pid={node.process.pid}", "--fsize=0:")
    node.api("POST", CONFIGURE, fpc.create(fpc.context("a"))).refuses(503, "resource-denied")
    session.delete(expect=SYSTEM_FAILURE)
    assert "too large" in json.loads(node.run("show", "cluster", "--json"))["cause"]
    smf.heartbeat()
    node.home.run("prlimit", f"--pid={node.process.pid}", "--fsize=unlimited:")
    wait_until(lambda: json.loads(node.run("show", "cluster", "--json"))["writable"], "the disk")
    session.delete()


def refusal(node):
    before = node.file.read_bytes()
    process = node.launch()
    assert process.wait() == 1, process.output()
    assert node.file.read_bytes() == before
    [line] = process.output().splitlines()
    return line


def test_a_store_that_another_process_holds_is_refused(node, owner, tmp_path):
    node.start()
    (tmp_path / "second").mkdir()
    second = Stored(owner, tmp_path / "second", node.store).launch()
    assert (second.wait(), "another process holds" in second.output()) == (1, True)
    assert "another process holds" in kedge("state", "export", "--dir", node.store).stderr


def test_a_damaged_store_is_named_and_left_untouched(node):
    node.start("--apply", EXAMPLES / "attach.json").crash()
    whole, chance = node.file.read_bytes(), random.Random(1)
    for damaged in (
        b"",
        whole[:5000],
        whole.replace(b"ue-1-voice", b"ue-1-VOICE"),
        chance.randbytes(len(whole)),
        whole[:4096] + bytes(len(whole) - 4096),
    ):
        node.file.write_bytes(damaged)
        assert "is damaged" in refusal(node)
