"""Each drop reason is provoked on a live node, and found in `kedge trace` and in the metrics."""

import itertools
import os
import re
import socket
import struct
import time
from contextlib import ExitStack
from dataclasses import replace

import pytest
from scapy.contrib import pfcp as p
from scapy.contrib.mpls import MPLS
from scapy.contrib.nsh import NSH
from scapy.layers.inet import ICMP, UDP
from scapy.layers.inet6 import IPv6ExtHdrSegmentRouting
from scapy.layers.l2 import GRE, Dot1Q, Ether
from scapy.packet import Raw

from harness import EXAMPLES, ROOT, config, fpc
from harness.netns import PATIENCE, Namespace, wait_until
from harness.node import Node, tap
from tests import packets as k
from tests.monitoring.tools import get
from tests.packets import DL, NODE, PEER, UL, downlink, ethernet, ip, through, uplink
from tests.pfcp import rules as r
from tests.pfcp.upf import Upf
from tests.replay.test_bad_input import MALFORMED, extended
from tests.trace.tracing import send_at_once, tracing

IDLE, SLOW, PAIR = "100.64.5.1", "100.64.5.2", ["100.64.6.1", "100.64.6.2"]
# Each has a UE, and a slice of 1 Mbit/s whose class drops for that reason.
CLASSES = {
    "queue_full": {"delay-buffer-size": "3000"},
    "queue_delay": {},
    "queue_above_cir": {
        "guaranteed-rate": "1000",
        "delay-buffer-size": "30000",
        "drop-probability": "s-phb-class-drop-probability-high",
    },
    "policed": {"direction": "s-phb-class-direction-in", "maximum-bandwidth": "10000"},
}
SLICED = {reason: f"100.64.7.{n}" for n, reason in enumerate(CLASSES, 1)}


def slices():
    phbs, policies = [], []
    for n, (reason, members) in enumerate(CLASSES.items(), 1):
        own = {"class-id": "default", "direction": "s-phb-class-direction-out"} | members
        rates = fpc.leaves(guaranteed_rate="100000", shaping_rate="1000000")
        phbs.append({"id": n, "classes": {"class": [own]}} | rates)
        selector = {"index": 1, "ipv4": {"destination-prefix": [f"{SLICED[reason]}/32"]}}
        selectors = {"slice-selector": [selector]}
        policies.append(fpc.leaves(name=reason, nrp_id=n, phb=n, slice_selectors=selectors))
    tree = {"phbs": {"phb": phbs}, "slice-policies": {"slice-policy": policies}}
    return {"ietf-slice-policy:network-slicing": tree}


def subscribers(addresses, teids, dl=DL):
    pairs = zip(addresses, teids, strict=False)
    each = (fpc.context(ue, [f"{ue}/32"], ul=replace(UL, id=teid), dl=dl) for ue, teid in pairs)
    return fpc.create(*each)


def numbered_fragments(count):
    """First fragments of as many packets."""
    first = k.split(through(k.over(6, UL), uplink(size=200)), 128)[0]
    frame = bytes(ethernet("access") / first)
    return [frame[:58] + struct.pack("!I", n) + frame[62:] for n in range(count)]


PING = ip(PEER[4], NODE[4]) / ICMP()
TO_NODE = ip(PEER[4], NODE[4])
FRAMES = MALFORMED | {
    "truncated": [downlink(len=400)],
    "other_mac": [ethernet("access", dst="02:00:00:00:09:09") / downlink()],
    "unknown_vlan": [ethernet("access") / Dot1Q(vlan=77) / downlink()],
    "bad_udp_checksum": [TO_NODE / UDP(dport=2152, chksum=1) / k.gtp(UL.id, uplink())],
    "unknown_gtp_extension": [extended(b"\xfe\x01\x00\x00\x00")],
    "bad_gre_header": [TO_NODE / GRE(version=3) / uplink()],
    "bad_nsh_header": [ethernet("access", type=0x894F) / NSH(ver=3, mdtype=1) / downlink()],
    "bad_segment_header": [
        ip(PEER[6], NODE[6]) / IPv6ExtHdrSegmentRouting(addresses=[NODE[6]], segleft=9) / downlink()
    ],
    "bad_icmp": [TO_NODE / ICMP(chksum=1)],
    "unknown_tunnel": [through(replace(UL, id=999), uplink())],
    "unknown_label": [ethernet("access") / MPLS(label=501, ttl=9) / downlink(ue="10.0.0.1")],
    "no_context": [downlink(ue="100.64.9.9")],
    "no_listener": [TO_NODE / UDP(dport=9)],
    "wrong_source": [through(UL, uplink(ue="100.64.9.9"))],
    "wrong_destination": [through(replace(UL, id=900), downlink(ue="100.64.9.9"))],
    "no_filter_match": [through(replace(UL, id=1002), uplink())],
    "denied": [through(replace(UL, id=901), uplink(ue="100.64.8.1"))],
    "node_from_ue": [through(UL, uplink(server=NODE[4]))],
    "ue_to_ue": [through(UL, uplink(server=SLOW))],
    "over_rate": [downlink(ue=SLOW, size=1400)] * 20,
    "ecn_conflict": [through(UL, uplink(), tos=3)],
    "ttl_expired": [downlink(ttl=1)],
    "too_big": [downlink(size=1500, flags="DF")],
    "no_route": [through(UL, uplink(6))],
    "no_neighbor": [through(UL, uplink(server="198.51.100.77"))],
    "bad_fragment": [ip(PEER[4], NODE[4], flags="MF", proto=17) / Raw(bytes(61))],
    "reassembly_timeout": numbered_fragments(1),
    "buffer_full": [downlink(ue=IDLE)] * 200,
    "buffer_timeout": [downlink(ue=PAIR[0])],
    "reply_limit": [PING] * 100,
    # Reassembled packets this large have a pool of 127 buffers, and these wait for an idle UE.
    "no_buffer": k.split(through(replace(UL, id=902), downlink(size=2500)), 1400) * 140,
    **{reason: [downlink(ue=ue, size=1400)] * 50 for reason, ue in SLICED.items()},
    "reassembly_full": numbered_fragments(4400),
}
# For a node with short rings, a port that is down, and one whose device refuses long frames.
CRAMPED = {
    "link_down": [downlink(ue="10.1.0.1")],
    "transmit_full": [downlink(ue="10.2.0.1", size=1400)] * 900,
    "host_busy": [PING] * 900,
    "handoff_full": [downlink(ue=PAIR[0])] * 900 + [downlink(ue=PAIR[1])] * 900,
}
BY_THEMSELVES = ["buffer_discarded", "oversized"]
# A node that drops as `shutdown` has closed its listeners.
ELSEWHERE = {"standby": "tests/cluster", "shutdown": "dataplane/engine/src/scheduler/tests"}


def counts(node):
    lines = re.findall(
        r'^kedge_drops_total{reason="(\w+)"} (\d+)', get(node.home, "/metrics")[1], re.M
    )
    return {reason: int(count) for reason, count in lines}


def wire_form(packets):
    known = {}
    for own in packets:
        if id(own) not in known:
            is_frame = isinstance(own, bytes | Ether)
            known[id(own)] = bytes(own if is_frame else ethernet("access") / own)
    return [known[id(own)] for own in packets]


def check(node, reason, provoke):
    """Provokes again each second, since a node that keeps up may not drop."""
    before, end, due = counts(node)[reason], time.monotonic() + PATIENCE / 4, 0
    with tracing(node.home, "--dropped") as trace:
        while reason not in (seen := {record["reason"] for record in trace.records()}):
            assert time.monotonic() < end, f"the trace has only {seen}"
            if time.monotonic() > due:
                provoke()
                due = time.monotonic() + 1
            time.sleep(0.01)
    assert counts(node)[reason] > before


@pytest.fixture(scope="module")
def upf(tmp_path_factory):
    with ExitStack() as owner:
        upf = Upf(
            owner,
            tmp_path_factory.mktemp("reasons"),
            route=config.example()["route"][:1],
            forwarding={"ue_to_ue": "drop", "verify_udp_checksum": True},
            buffering={"time": "1s", "packets_per_context": 150},
            limits={"replies_per_second": 20},
            pfcp={"heartbeat_interval": "600s"},
        )
        upf.outside.ip("link set access0 txqueuelen 10000")
        slow = fpc.profile(DL, qos_profile_parameters=fpc.qos(mbr=10_000))
        upf.node.apply(
            EXAMPLES / "attach.json",
            slices(),
            subscribers(SLICED.values(), itertools.count(10)),
            subscribers([SLOW], [20], slow),
            subscribers([IDLE], [21]),
            fpc.delete(f"{IDLE}/dl/tunnel-remote-address"),
        )
        upf.control = upf.smf()
        upf.control.associate()
        upf.control.establish(
            r.pdr(1, r.CORE, r.fteid(900), r.ue("100.64.8.1", to=True), far=1),
            r.pdr(2, r.ACCESS, r.fteid(901), far=2),
            r.pdr(3, r.CORE, r.fteid(902), far=3),
            r.pdr(4, r.CORE, r.ue(PAIR[0], to=True), far=3),
            r.far(1, r.ACCESS, r.outer()),
            r.far(2, does="DROP"),
            r.far(3, does="BUFF"),
        )
        yield upf
        upf.node.stop()


@pytest.fixture(scope="module")
def cramped(tmp_path_factory):
    ports = [*config.example()["port"], *(tap(n + 1, f"p{n}", [f"10.{n}.1.1/24"]) for n in (1, 2))]
    ports[-1]["device"] = "net_pcap0,tx_iface=lo"
    routes = [{"prefix": f"10.{n}.0.0/24", "via": f"10.{n}.1.2", "transit": True} for n in (1, 2)]
    neighbors = [{"address": own["via"], "mac": k.PEER_MAC["core"]} for own in routes]
    with ExitStack() as owner:
        upf = Upf(
            owner,
            tmp_path_factory.mktemp("cramped"),
            port=[port | {"descriptors": 64, "queues": 1} for port in ports],
            route=routes,
            neighbor=config.example()["neighbor"] + neighbors,
            dpdk={"workers": sorted(os.sched_getaffinity(0))[:2], "mbufs": 4608},
        )
        upf.outside.ip("link set access0 txqueuelen 10000")
        upf.home.ip("link set p1 down", "link set lo mtu 1280")
        wait_until(lambda: not upf.node.show("ports")["ports"]["p1"]["up"], "the link to go down")
        upf.node.apply(subscribers(PAIR, itertools.count(10)))
        yield upf
        upf.node.stop()


@pytest.mark.parametrize("reason", FRAMES)
def test_frames_are_dropped(upf, reason):
    frames = wire_form(FRAMES[reason])
    check(upf.node, reason, lambda: send_at_once(upf, "access", frames))


def test_the_control_plane_has_held_packets_dropped(upf):
    ue = "100.64.8.2"

    def provoke():
        held = r.pdr(1, r.CORE, r.ue(ue, to=True), far=1), r.far(1, does="BUFF NOCP")
        session = upf.control.establish(*held)
        upf.down(downlink(ue=ue))
        upf.control.report()
        session.modify(r.update_far(1, r.outer()), p.IE_PFCPSMReqFlags(DROBU=1))
        session.delete()

    check(upf.node, "buffer_discarded", provoke)


@pytest.mark.parametrize("reason", CRAMPED)
def test_a_cramped_node_drops(cramped, reason):
    frames = wire_form(CRAMPED[reason])
    check(cramped.node, reason, lambda: send_at_once(cramped, "access", frames))


def test_a_frame_is_larger_than_a_buffer(tmp_path):
    """A tap would count it as an error of the device."""
    with ExitStack() as owner:
        home = Namespace(owner, tmp_path / "node")
        home.ip("link add near mtu 9000 up type veth peer far mtu 9000", "link set far up")
        node = Node(home, {"port": [{"name": "n3", "device": "net_pcap0,iface=near"}]})
        node.wait_until_ready()
        link = home.socket(socket.AF_PACKET, socket.SOCK_RAW)
        link.bind(("far", 0))
        check(node, "oversized", lambda: link.send(*wire_form([downlink(size=4000)])))
        node.stop()


def test_every_reason_has_its_test(upf):
    assert sorted([*FRAMES, *CRAMPED, *BY_THEMSELVES, *ELSEWHERE]) == sorted(counts(upf.node))
    for reason, folder in ELSEWHERE.items():
        text = "".join(path.read_text() for path in (ROOT / folder).glob("*.*"))
        assert re.search(f'"{reason}"|DropReason::{reason.title()}', text), reason
