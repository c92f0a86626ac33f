"""The packets of the TRex profile, built by a model of TRex's field engine, pass through kedge."""

import random
import sys
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest
from scapy.contrib.gtp import GTP_U_Header
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.utils import checksum

from harness.replay import Arrival, replay
from perf.trex import node, streams

SESSIONS = 5


def flow_variable(name, min_value, max_value, size, op):
    assert (size, op) == (4, "random")
    dice = random.Random(1)
    return lambda _, values: values.update({name: dice.randint(min_value, max_value)})


def write_variable(fv_name, pkt_offset, add_val):
    def step(frame, values):
        frame[pkt_offset : pkt_offset + 4] = (values[fv_name] + add_val).to_bytes(4)

    return step


def fix_ipv4(offset):
    def step(frame, _):
        frame[offset + 10 : offset + 12] = bytes(2)
        frame[offset + 10 : offset + 12] = checksum(bytes(frame[offset : offset + 20])).to_bytes(2)

    return step


def stream(packet, mode, mac_src_override_by_pkt, mac_dst_override_mode):
    """The frames of twenty seconds."""
    frames = []
    for _ in range(20 * mode.pps):
        frame, values = bytearray(packet.pkt_buffer), {}
        for step in packet.vm:
            step(frame, values)
        frames.append(bytes(frame))
    return frames


@pytest.mark.parametrize("way", ["up", "down"])
def test_each_packet_of_the_profile_is_forwarded_in_its_session(way, tmp_path, monkeypatch):
    api = SimpleNamespace(
        STLVmFlowVar=flow_variable,
        STLVmWrFlowVar=write_variable,
        STLVmFixIpv4=fix_ipv4,
        STLScVmRaw=list,
        STLPktBuilder=SimpleNamespace,
        STLTXCont=SimpleNamespace,
        STLStream=stream,
    )
    monkeypatch.setitem(sys.modules, "trex.stl.api", api)
    built = streams.register().get_streams(way=way, sessions=SESSIONS, size="imix", direction=0)
    source, sink = ("access", "core") if way == "up" else ("core", "access")
    arrivals = [Arrival(source, frame) for frames in built for frame in frames]
    steps = [*node.write_requests(SESSIONS, tmp_path), *arrivals]
    outcome = replay(node.settings("net_null0", "net_null1"), steps, tmp_path)

    sizes, sessions = [], set()
    for record in outcome.sent[sink]:
        frame = Ether(record.frame)
        assert frame.dst == streams.trex_mac(sink == "access")
        packet = frame[IP] if way == "up" else frame[GTP_U_Header][IP]
        address = IPv4Address(packet.src if way == "up" else packet.dst)
        session = int(address) - int(streams.FIRST_UE)
        assert way == "up" or frame[GTP_U_Header].teid == session + 1
        sizes.append(packet.len)
        sessions.add(session)
    assert sizes == [46] * 140 + [576] * 80 + [1446] * 20
    assert sessions == set(range(SESSIONS))
