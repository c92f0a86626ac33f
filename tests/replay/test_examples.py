"""The files of examples/, on the wire."""

from dataclasses import replace

import pytest

from harness import EXAMPLES
from harness.fpc import Tunnel
from harness.pcap import bit_rate
from tests.packets import (
    DL,
    NODE,
    NODE_MAC,
    PEER,
    PEER_MAC,
    UL,
    downlink,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, core, steady

ATTACH, HANDOVER, DETACH, PMIP, SLICES = (
    EXAMPLES / f"{name}.json" for name in ("attach", "handover", "detach", "pmip", "slices")
)
VOICE = 20000
VOICE_UL, VOICE_DL = replace(UL, id=1002), replace(DL, id=2002)


@pytest.mark.parametrize("workers", [1, 4])
def test_attach_forwards_both_ways_on_both_bearers(play, workers):
    down = [(DL, downlink(v)) for v in (4, 6)] + [
        (VOICE_DL, downlink(v, port=VOICE)) for v in (4, 6)
    ]
    up = [(UL, uplink(v)) for v in (4, 6)] + [(VOICE_UL, uplink(v, port=VOICE)) for v in (4, 6)]
    result = play(
        ATTACH,
        core(*(packet for _, packet in down)),
        access(*(through(*each) for each in up)),
        workers=workers,
    )
    assert result.drops == {}
    assert tunnelled(result.access) == [(tunnel, routed(packet)) for tunnel, packet in down]
    assert plain(result.core) == [routed(packet) for _, packet in up]
    for port in ("access", "core"):
        assert {(f.src, f.dst) for f in result.frames(port)} == {(NODE_MAC[port], PEER_MAC[port])}


def test_handover_ends_each_old_tunnel_and_uses_the_new_ones(play):
    data, voice = downlink(), downlink(port=VOICE)
    result = play(
        ATTACH, core(data, voice), HANDOVER, core(data, voice), access(through(UL, uplink()))
    )
    sent = tunnelled(result.access)
    assert sent[:2] == [(DL, routed(data)), (VOICE_DL, routed(voice))]
    assert set(sent[2:4]) == {(DL, "end marker"), (VOICE_DL, "end marker")}
    assert sent[4:] == [
        (Tunnel("gtpu", NODE[4], "192.0.2.3", 3001), routed(data)),
        (Tunnel("gtpu", NODE[4], "192.0.2.3", 3002), routed(voice)),
    ]
    assert result.access[-1].dst == "02:00:00:00:00:03"
    assert plain(result.core) == [routed(uplink())]


def test_detach_removes_the_parent_and_its_child(play):
    traffic = [
        core(downlink(), downlink(port=VOICE)),
        access(through(UL, uplink()), through(VOICE_UL, uplink(port=VOICE))),
    ]
    result = play(ATTACH, traffic, DETACH, traffic)
    assert result.drops == {"no_context": 2, "unknown_tunnel": 2}
    assert len(result.core) == 2
    assert [reply["result"] for reply in result.replies] == ["ok", "ok"]


def test_pmip_forwards_over_gre_and_ip_in_ip(play):
    gre, ipinip = Tunnel("gre", NODE[6], PEER[6], 71), Tunnel("ipinip", NODE[4], PEER[4])
    cases = [
        ("100.64.1.1", 4, gre, replace(gre, id=72)),
        ("2001:db8:2:1::1", 6, gre, replace(gre, id=72)),
        ("100.64.1.2", 4, ipinip, ipinip),
        ("2001:db8:2:2::1", 6, ipinip, ipinip),
    ]
    steps = [core(downlink(v, ue)) + access(through(ul, uplink(v, ue))) for ue, v, ul, _ in cases]
    result = play(PMIP, steps)
    assert tunnelled(result.access) == [(dl, routed(downlink(v, ue))) for ue, v, _, dl in cases]
    assert plain(result.core) == [routed(uplink(v, ue)) for ue, v, _, _ in cases]


def test_a_slice_is_held_to_its_shaping_rate(play):
    result = play(ATTACH, SLICES, steady(1, ("core", downlink(size=1400), 95e6)))
    assert bit_rate(result.sent["access"], 0.2, 1) == pytest.approx(80e6, rel=0.02)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_flood_in_one_slice_leaves_the_other_its_share(play, node, workers):
    node["port"][0]["speed"] = 40_000_000
    load = steady(
        1,
        ("core", downlink(size=1400), 40e6),
        ("core", downlink(ue="100.64.1.2", size=1400), 80e6),
    )
    sent = play(ATTACH, PMIP, SLICES, load, workers=workers).sent["access"]
    broadband = [record for record in sent if len(record.frame) == 14 + 36 + 1400]
    sensors = [record for record in sent if len(record.frame) == 14 + 20 + 1400]
    assert bit_rate(broadband, 0.2, 1) == pytest.approx(30e6, rel=0.02)
    assert bit_rate(sensors, 0.2, 1) == pytest.approx(10e6, rel=0.02)


def test_a_strict_high_packet_passes_its_flooded_slice(play):
    urgent = downlink(size=200, tos=46 << 2)
    load = steady(0.5, ("core", downlink(size=1400), 95e6), ("core", urgent, 160e3))
    sent = play(ATTACH, SLICES, load).sent["access"]
    times = [time for time, frame in sent if len(frame) == 14 + 36 + 200]
    assert len(times) == 50
    full_frame = 1450 * 8 / 80e6
    assert max(time - index / 100 for index, time in enumerate(times)) < 3 * full_frame
