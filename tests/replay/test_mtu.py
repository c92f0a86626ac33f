"""Packets that do not fit: fragmentation, too-big, path MTU, the TCP MSS and reassembly."""

from dataclasses import replace
from itertools import permutations

import pytest
from scapy.layers.inet import ICMP, TCP
from scapy.layers.inet6 import ICMPv6PacketTooBig
from scapy.packet import Raw

from harness import fpc
from harness.fpc import Tunnel
from harness.replay import Pause
from tests.packets import (
    DL,
    NODE,
    PEER,
    SERVER,
    UE,
    UL,
    downlink,
    icmp_of,
    inner_packets,
    ip,
    joined,
    network,
    over,
    plain,
    routed,
    split,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core

OVERHEAD = {4: 36, 6: 56}  # of GTP-U, by outer version
TOO_BIG = {4: (3, 4), 6: (2, 0)}

both_outers = pytest.mark.parametrize("outer", [4, 6])


def unfragmentable(version, size, make=downlink):
    return make(version, size=size, **({"flags": "DF"} if version == 4 else {}))


def too_big(packets):
    """The MTU that each of the errors gives."""
    assert all(icmp_of(packet)[:2] == TOO_BIG[packet.version] for packet in packets)
    return [icmp_of(packet).rest for packet in packets]


@both_outers
def test_field_09_a_full_size_packet_is_fragmented_if_it_may_be(play, outer):
    packet = downlink(size=1500, tag=12345)
    result = play(attach(dl=over(outer, DL)), core(packet))
    assert max(len(network(frame)) for frame in result.access) <= 1500
    assert joined(inner_packets(result.access)) == bytes(packet.payload)
    assert (result.core, result.drops) == ([], {})


@both_outers
def test_field_09_a_packet_that_may_not_be_fragmented_draws_too_big(play, outer):
    dl, room = over(outer, DL), 1500 - OVERHEAD[outer]
    packets = [unfragmentable(v, size) for size in (room, room + 1, 1500) for v in (4, 6)]
    result = play(attach(dl=dl), core(*packets))
    assert tunnelled(result.access) == [(dl, routed(packet)) for packet in packets[:2]]
    assert too_big([network(frame) for frame in result.core]) == [room] * 4
    assert [network(frame).dst for frame in result.core] == [SERVER[4], SERVER[6]] * 2
    assert result.drops == {"too_big": 4}


def test_the_mtu_size_of_a_context_is_honoured(play):
    result = play(attach(dl=fpc.profile(DL, mtu_size=1400)), core(unfragmentable(4, 1365)))
    assert too_big([network(frame) for frame in result.core]) == [1364]


def test_an_ipv6_packet_of_the_minimum_mtu_crosses_any_tunnel(play):
    """RFC 2473 §7.1: no host goes below 1280 bytes, so the outer packet is fragmented."""
    packets = downlink(6, size=1280), downlink(6, size=1281)
    result = play(attach(dl=fpc.profile(DL, mtu_size=1000)), core(*packets))
    assert joined([network(frame) for frame in result.access])[16:] == routed(packets[0])
    assert too_big([network(frame) for frame in result.core]) == [1280]


def test_a_ue_is_told_the_mtu_of_the_core(play, node):
    node["port"][1]["mtu"] = 1300
    packets = [unfragmentable(4, 1400, uplink), unfragmentable(6, 1400, uplink), uplink(size=1400)]
    result = play(attach(), access(*(through(UL, packet) for packet in packets)))
    assert too_big(inner_packets(result.access)) == [1300, 1300]
    assert joined([network(frame) for frame in result.core]) == bytes(packets[2].payload)


@both_outers
def test_a_setting_fragments_the_outer_packet(play, outer):
    packets = [unfragmentable(4, 1500), unfragmentable(6, 1500)]
    result = play(attach(dl=over(outer, DL)), core(*packets), forwarding={"fragment_outer": True})
    pieces = [network(frame) for frame in result.access]
    assert max(map(len, pieces)) <= 1500
    assert [joined(pieces[:2])[16:], joined(pieces[2:])[16:]] == [routed(p) for p in packets]
    assert result.core == []


def path_complaint(tunnel, mtu):
    """From a router on the way, about a packet in the tunnel."""
    sent = through(replace(tunnel, local=tunnel.remote, remote=tunnel.local), downlink(size=1400))
    quote = Raw(bytes(sent)[:200])
    if ":" in tunnel.local:
        return ip("2001:db8:a::9", tunnel.local) / ICMPv6PacketTooBig(mtu=mtu) / quote
    return ip("192.0.2.9", tunnel.local) / ICMP(type=3, code=4, nexthopmtu=mtu) / quote


@both_outers
def test_a_path_mtu_is_learnt_from_icmp_and_forgotten(play, outer):
    dl, large = over(outer, DL), core(unfragmentable(4, 1400))
    result = play(attach(dl=dl), large, access(path_complaint(dl, 1350)), large, Pause(1200), large)
    assert too_big([network(frame) for frame in result.core]) == [1350 - OVERHEAD[outer]]
    assert len(result.access) == 2


@both_outers
def test_icmp_about_another_path_or_an_absurd_mtu_teaches_nothing(play, outer):
    dl = over(outer, DL)
    elsewhere = replace(dl, remote={4: "192.0.2.77", 6: "2001:db8:a::77"}[outer])
    result = play(
        attach(dl=dl),
        access(path_complaint(elsewhere, 1300), path_complaint(dl, 9000)),
        core(unfragmentable(4, 1400), unfragmentable(4, 1500)),
        access(path_complaint(dl, 68)),
        core(unfragmentable(4, 500)),
    )
    assert [len(packet) for packet in inner_packets(result.access)] == [1400, 500]
    assert too_big([network(frame) for frame in result.core]) == [1500 - OVERHEAD[outer]]


def syn(source, destination, mss, flags="S", before=()):
    options = [*before, ("MSS", mss), ("WScale", 7)]
    return ip(source, destination) / TCP(sport=40001, dport=40002, flags=flags, options=options)


@pytest.mark.parametrize(
    ("tunnel", "overhead"),
    [(DL, 36), (over(6, DL), 56), (Tunnel("gre", NODE[4], PEER[4], 1), 28)],
    ids=["gtpu", "gtpu-ipv6", "gre"],
)
def test_the_mss_is_clamped_both_ways_and_only_lowered(play, tunnel, overhead):
    steps, down, up = [attach(tunnel, tunnel)], [], []
    for version, headers in ((4, 40), (6, 60)):
        ue, server, most = UE[version], SERVER[version], 1500 - overhead - headers
        # After one NOP the value straddles two words of the checksum.
        for mss, before in ((1460, ()), (1460, [("NOP", None)]), (most + 1, ()), (1200, ())):
            steps += access(through(tunnel, syn(ue, server, mss, "S", before)))
            steps += core(syn(server, ue, mss, "SA", before))
            up.append(routed(syn(ue, server, min(mss, most), "S", before)))
            down.append((tunnel, routed(syn(server, ue, min(mss, most), "SA", before))))
    result = play(steps)
    assert (plain(result.core), tunnelled(result.access)) == (up, down)


def test_clamping_can_be_turned_off(play):
    packet = syn(SERVER[4], UE[4], 1460)
    result = play(attach(), core(packet), forwarding={"clamp_mss": False})
    assert tunnelled(result.access) == [(DL, routed(packet))]


@both_outers
def test_field_08_a_full_size_uplink_packet_in_two_outer_fragments(play, outer):
    ul, packet = over(outer, UL), uplink(size=1500, tag=12345)
    result = play(attach(ul), access(*split(through(ul, packet), 1448)))
    assert (plain(result.core), result.drops) == ([routed(packet)], {})


@both_outers
@pytest.mark.parametrize("workers", [1, 4])
def test_fragments_are_reassembled_in_any_order_and_interleaved(play, outer, workers):
    ul, orders = over(outer, UL), list(permutations(range(3)))
    packets = [uplink(size=1500, tag=tag) for tag in range(len(orders))]
    pieces = [split(through(ul, packet), 600, tag) for tag, packet in enumerate(packets)]
    arriving = [pieces[tag][order[turn]] for turn in range(3) for tag, order in enumerate(orders)]
    result = play(attach(ul), access(*arriving), workers=workers)
    assert plain(result.core) == [routed(packet) for packet in packets]


@both_outers
def test_overlapping_fragments_are_dropped(play, outer):
    ul = over(outer, UL)
    packet = through(ul, uplink(size=1000))
    first, second = split(packet, 600)
    result = play(attach(ul), access(first, split(packet, 592)[1], second))
    assert result.core == []
    assert (result.drops["bad_fragment"] >= 1, sum(result.drops.values())) == (True, 3)


def test_a_fragment_does_not_wait_for_ever(play):
    first, second = split(through(UL, uplink(size=1000)), 600)
    result = play(attach(), access(first), Pause(61), access(second))
    assert (result.core, result.drops) == ([], {"reassembly_timeout": 2})
