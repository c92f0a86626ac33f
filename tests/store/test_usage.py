"""Bytes reported equal bytes forwarded, through the faults of a single node."""

import json
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from scapy.contrib import pfcp as p

from harness.netns import wait_until
from harness.process import thread_held
from tests.pfcp import rules as r
from tests.pfcp.billing import SESSIONS, SIZE, Billing
from tests.pfcp.smf import Smf
from tests.store.everything import SMF

QUIET = {"gtp": {"echo": {"enabled": False}}}


def shown(node, subject):
    return json.loads(node.run("show", subject, "--json"))


def test_a_full_disk_loses_no_usage(node):
    billing, wires = Billing(Smf(node.start(**QUIET).home, SMF)), node.wires()
    billing.forward(*wires)
    billing.enter(billing.smf.report())
    node.home.run("prlimit", f"--pid={node.process.pid}", "--fsize=0:")
    billing.forward(*wires)
    wait_until(lambda: not shown(node, "cluster")["writable"], "a checkpoint to fail")
    billing.forward(*wires)
    node.home.run("prlimit", f"--pid={node.process.pid}", "--fsize=unlimited:")
    wait_until(lambda: shown(node, "cluster")["writable"], "the disk")
    billing.close()


def test_usage_waits_for_a_silent_control_plane_in_one_report(node):
    node.start(pfcp={"timeout": "100ms", "attempts": 2, "heartbeat_interval": "300ms"}, **QUIET)
    billing, wires = Billing(Smf(node.home, SMF)), node.wires()
    billing.forward(*wires)
    wait_until(lambda: shown(node, "pfcp")["counts"]["peer_failures"], "the silence to be noticed")
    for _ in range(5):
        billing.forward(*wires)
    billing.close()
    # At most the one that was on its way, one that waited, and the deletion response.
    assert all(len(own) <= 3 for own in billing.reports.values())
    assert shown(node, "pfcp")["counts"]["reports_lost"] == 0


def test_a_stop_under_traffic_keeps_unanswered_reports_and_the_last_packet(node):
    settings = {"pfcp": {"timeout": "300ms"}} | QUIET
    billing = Billing(Smf(node.start(**settings).home, SMF))
    access, core = node.wires()
    billing.forward(access, core)
    billing.smf.report(answer=None)

    def send():
        """The tap goes with the node."""
        frames = billing.frames()
        with suppress(OSError):
            for _ in range(10_000):
                core.send(*frames)
                time.sleep(0.002)

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        billing.forwarded += SIZE * len(access.take(30))
        node.stop()
        sending.result()
    billing.forwarded += SIZE * len(access.rest())
    node.start(**settings)
    billing.close()


def test_a_node_without_a_store_reports_all_usage_before_it_stops(node):
    billing = Billing(Smf(node.start(state=None, **QUIET).home, SMF), threshold=False)
    billing.forward(*node.wires())
    os.kill(node.process.pid, signal.SIGTERM)
    for _ in SESSIONS:
        (report,) = r.usage(billing.enter(billing.smf.report()))
        assert r.triggers(report) == {"TEBUR"}
    assert (node.process.wait(), billing.reported()) == (0, billing.forwarded)


def test_a_deletion_response_that_a_crash_cut_off_comes_again_with_its_usage(node):
    billing = Billing(Smf(node.start(**QUIET).home, SMF), threshold=False)
    billing.forward(*node.wires())
    request = billing.smf.encode(p.PFCPSessionDeletionRequest(), billing.sessions[1].seid)
    first = billing.smf.exchange(request)
    node.restart(**QUIET)
    assert billing.smf.exchange(request) == first
    assert [r.volume(own) for own in r.usage(p.PFCP(first))] == [(0, 25 * SIZE)]


def test_heartbeats_wait_neither_for_the_control_thread_nor_for_the_disk(node):
    smf = Smf(node.start(**QUIET).home, SMF)
    smf.associate()
    stamp = smf.heartbeat()
    for number, thread in enumerate(("kedge-control", "kedge-store"), 1):
        request = smf.encode(smf.establishment(*Billing.rules(number)), 0)
        with thread_held(node.process.pid, thread, asleep=True):
            smf.socket.sendto(request, smf.upf)
            # It fails if the establishment's response comes first.
            assert smf.heartbeat() == stamp
        assert smf.response()[1] == request[1] + 1
