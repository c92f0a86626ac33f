"""Requests to a running node, and the frames that it then sends on net_tap."""

import os
import struct
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from ipaddress import ip_address
from itertools import islice, product

import pytest
from scapy.layers.inet import UDP

from harness import EXAMPLES, config, fpc, pcap, tshark
from harness.fpc import Tunnel
from harness.netns import wait_until
from tests.live.wire import Wire
from tests.packets import (
    DL,
    END_MARKER,
    NODE,
    PEER,
    SERVER,
    UL,
    downlink,
    ethernet,
    ip,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)

CORES = sorted(os.sched_getaffinity(0))


@pytest.fixture(params=[1, 2], ids=["one worker", "two workers"])
def wired(start, request):
    """A node, and the far ends of its ports `access` and `core`."""
    assert len(CORES) >= request.param
    node = start(config.example(dpdk={"workers": CORES[-request.param :]}))
    return node, Wire(node, "access0"), Wire(node, "core0")


def test_the_example_requests(wired, tmp_path):
    node, access, core = wired
    seen = []

    def take(wire, count):
        seen.extend(wire.take(count))
        return seen[-count:]

    def carries(ul, dl, version, **fields):
        up, down = uplink(version, **fields), downlink(version, **fields)
        access.send(ethernet("access") / through(ul, up))
        assert plain(take(core, 1)) == [routed(up)]
        core.send(ethernet("core") / down)
        assert tunnelled(take(access, 1)) == [(dl, routed(down))]

    node.apply(EXAMPLES / "attach.json", EXAMPLES / "pmip.json")
    gre, ipinip = Tunnel("gre", NODE[6], PEER[6], 71), Tunnel("ipinip", NODE[4], PEER[4])
    for version in (4, 6):
        carries(UL, DL, version)
        carries(replace(UL, id=1002), replace(DL, id=2002), version, port=20000)
    carries(gre, replace(gre, id=72), 4, ue="100.64.1.1")
    carries(ipinip, ipinip, 6, ue="2001:db8:2:2::1")

    node.apply(EXAMPLES / "handover.json")
    markers = {(DL, "end marker"), (replace(DL, id=2002), "end marker")}
    assert set(tunnelled(take(access, 2))) == markers
    carries(UL, Tunnel("gtpu", NODE[4], "192.0.2.3", 3001), 4)

    node.apply(EXAMPLES / "detach.json")
    core.send(ethernet("core") / downlink())
    wait_until(lambda: node.counters().drops.get("no_context") == 1, "the drop to be counted")
    capture = pcap.write(tmp_path / "sent.pcap", (pcap.Record(0, bytes(frame)) for frame in seen))
    assert tshark.faults(capture) == {}


def test_10000_handovers_under_traffic_lose_nothing_and_never_mix_headers(wired):
    """Each request hands over every UE, to the other peer and to a TEID that ends in the round."""
    node, access, core = wired
    ues, rounds = range(1, 21), 500
    peers = [("192.0.2.2", "020000000002"), ("192.0.2.3", "020000000003")]

    def contexts(turn):
        for ue in ues:
            dl = Tunnel("gtpu", NODE[4], peers[turn % 2][0], ue << 16 | turn)
            yield fpc.context(f"ue-{ue}", [f"100.64.0.{ue}/32"], dl=dl)

    node.apply(fpc.create(*contexts(0)))
    handovers = [fpc.update(*contexts(turn)) for turn in range(1, rounds + 1)]
    # Each packet ends with its number, which a zero UDP checksum lets us write.
    packets = (ip(SERVER[4], f"100.64.0.{ue}") / UDP(chksum=0) / bytes(20) for ue in ues)
    frames = [bytes(ethernet("core") / packet)[:-4] for packet in packets]
    sent = 0

    def send_one_each():
        nonlocal sent
        core.send(*(frame + sent.to_bytes(4, "big") for frame in frames))
        sent += 1

    with ThreadPoolExecutor(1) as pool:
        applying = pool.submit(node.apply, *handovers)
        while not applying.done():
            send_one_each()
            time.sleep(0.01)
        applying.result()
    send_one_each()

    received, latest, ended, used = Counter(), Counter(), set(), set()
    for frame in islice(access.frames(), len(ues) * (sent + rounds)):
        ue, turn = struct.unpack_from("!HH", frame, 46)
        assert (str(ip_address(frame[30:34])), frame[:6].hex()) == peers[turn % 2]
        assert (ue, turn) not in ended
        if frame[43] == END_MARKER:
            ended.add((ue, turn))
        else:
            assert (frame[50 + 19], int.from_bytes(frame[-4:], "big")) == (ue, received[ue])
            assert turn >= latest[ue]
            received[ue] += 1
            latest[ue] = turn
            used.add(turn)
    assert (received, latest) == (dict.fromkeys(ues, sent), dict.fromkeys(ues, rounds))
    assert ended == set(product(ues, range(rounds)))
    print(f"{received.total()} packets crossed {len(ended)} handovers")
    assert len(used) > 20, "the traffic did not overlap the handovers"


def test_a_link_that_goes_down_drops_by_name_and_recovers(start):
    node = start(config.example())
    access = Wire(node, "access0")
    node.apply(EXAMPLES / "attach.json")

    def set_link(state):
        node.home.ip(f"link set core0 {state}")
        up = state == "up"
        wait_until(
            lambda: node.show("ports")["ports"]["core"]["up"] == up, f"the link to go {state}"
        )

    packet = ethernet("access") / through(UL, uplink())
    set_link("down")
    access.send(packet)
    wait_until(lambda: node.counters().drops.get("link_down"), "the drop to be counted")
    set_link("up")
    core = Wire(node, "core0")
    access.send(packet)
    assert plain(core.take(1)) == [routed(uplink())]


def test_an_idle_node_leaves_its_core_alone(start):
    node = start(config.example())
    node.apply(EXAMPLES / "attach.json")
    time.sleep(1.5)
    before, since = node.cpu_seconds(), time.monotonic()
    time.sleep(2)
    share = (node.cpu_seconds() - before) / (time.monotonic() - since)
    print(f"an idle node used {share:.1%} of a core")
    # This only tells sleeping from spinning. The figure itself depends on the machine.
    assert share < 0.25
