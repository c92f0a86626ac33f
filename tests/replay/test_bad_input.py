"""Malformed packets and floods. `play` fails if any packet is not accounted for."""

import random
import struct
from collections import Counter

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt
from scapy.layers.l2 import ARP, Ether
from scapy.packet import Raw

from harness import EXAMPLES
from harness.fpc import Tunnel
from tests.packets import (
    DL,
    ECHO_REQUEST,
    NODE,
    PEER,
    SERVER,
    UE,
    UL,
    downlink,
    ethernet,
    gtp,
    ip,
    over,
    routed,
    split,
    through,
    to_gtp_port,
    uplink,
)
from tests.replay.script import access, attach, core


def chain(count):
    packet = ip(SERVER[6], UE[6])
    for _ in range(count):
        packet /= IPv6ExtHdrDestOpt()
    return packet / UDP(sport=40001, dport=40002)


def extended(extensions):
    return to_gtp_port(gtp(UL.id, uplink(), flags=0x34, optional=bytes(3) + extensions))


LINK = ethernet("access")
MALFORMED = {
    "truncated": [
        b"\x02" * 13,
        downlink(len=400),
        downlink(6, plen=400),
        through(UL, uplink(len=400)),
    ],
    "unknown_ether_type": [ethernet("access", type=0x88CC) / Raw(bytes(46))],
    "bad_ip_header": [
        downlink(ihl=4),
        downlink(len=19),
        ethernet("core", type=0x86DD) / downlink(),
    ],
    "bad_ip_checksum": [
        downlink(chksum=1),
        through(UL, uplink(), chksum=1),
        through(UL, uplink(chksum=1)),
    ],
    "bad_udp_header": [ip(PEER[4], NODE[4]) / UDP(dport=2152, len=7) / gtp(UL.id, uplink())],
    "bad_gtp_header": [
        to_gtp_port(gtp(UL.id, uplink(), flags=0x50)),
        to_gtp_port(gtp(UL.id, uplink(), flags=0x20)),
        extended(b"\x85\x00\x00\x00\x00"),
    ],
    "unknown_gtp_message": [to_gtp_port(gtp(UL.id, uplink(), message=16))],
    "not_ip": [through(UL, Raw(b"\x75" * 40))],
    "too_deep": [chain(20), extended(b"\x20\x01\x00\x00" * 20 + b"\x00")],
    "martian": [
        downlink(server="127.0.0.1"),
        downlink(server="224.0.0.1"),
        downlink(6, server="ff02::1"),
        through(UL, uplink(server="127.0.0.1")),
        through(UL, uplink(6, server="::1")),
    ],
    "bad_arp": [LINK / ARP(hwlen=8, hwsrc=bytes(8), hwdst=bytes(8), psrc=PEER[4], pdst=NODE[4])],
}


@pytest.mark.parametrize("reason", MALFORMED)
def test_a_malformed_packet_is_dropped_under_its_reason(play, reason):
    result = play(attach(), access(*MALFORMED[reason]))
    assert result.drops == {reason: len(MALFORMED[reason])}
    assert result.access == result.core == []


def samples():
    """Frames that the contexts of attach.json and pmip.json forward."""
    gre, ipinip = Tunnel("gre", NODE[6], PEER[6], 71), Tunnel("ipinip", NODE[4], PEER[4])
    packets = [
        downlink(4),
        chain(2),
        through(UL, uplink(6)),
        extended(b"\x85\x01\x10\x09\x00"),
        through(gre, uplink(ue="100.64.1.1")),
        through(ipinip, uplink(6, "2001:db8:2:2::1")),
    ]
    return [bytes(LINK / packet) for packet in packets]


CONTEXTS = [EXAMPLES / "attach.json", EXAMPLES / "pmip.json"]


def test_a_frame_that_is_cut_anywhere_is_dropped(play):
    cuts = [frame[:length] for frame in samples() for length in range(1, len(frame))]
    result = play(CONTEXTS, access(*cuts, *samples()))
    assert result.drops == {"truncated": len(cuts)}
    assert len(result.access + result.core) == len(samples())


@pytest.mark.parametrize("workers", [1, 3])
def test_damaged_frames_are_all_accounted_for(play, workers):
    chance, frames = random.Random(workers), []
    originals = samples() + [bytes(LINK / p) for p in split(through(over(6, UL), uplink()), 64)]
    for _ in range(15_000):
        frame = bytearray(chance.choice(originals))
        for _ in range(chance.randint(1, 3)):
            frame[chance.randrange(12, len(frame))] = chance.choice([0, 255, chance.randrange(256)])
        frames.append(bytes(frame))
    last = uplink(tag=0xC0FFEE)
    steps = [CONTEXTS, access(*frames, through(UL, last))]
    # Damage to a payload is passed on, and tshark would object to it.
    result = play(steps, workers=workers, judged=False)
    assert routed(last) in (frame[14:] for _, frame in result.sent["core"])
    assert len(result.drops) > 8


FLOOD, SPACING = 20_000, 50e-6


def numbered(packet, offset):
    """Copies of a frame that differ in the two bytes at `offset`."""
    frame = bytes(LINK / packet)
    return [frame[:offset] + struct.pack("!H", n + 2) + frame[offset + 2 :] for n in range(FLOOD)]


@pytest.fixture
def flood(play):
    """Runs a one-second flood beside a subscriber's traffic, none of which may be lost."""

    def run(frames, *requests, **settings):
        good = access(through(UL, uplink()), gap=0) + core(downlink(), gap=0)
        steps = [access(*frames[at : at + 200], gap=SPACING) + good for at in range(0, FLOOD, 200)]
        result = play(attach(), *requests, steps, limits={"replies_per_second": 100}, **settings)
        others = []
        for port, packet in (("core", routed(uplink())), ("access", routed(downlink()))):
            rest = [frame for _, frame in result.sent[port] if not frame.endswith(packet)]
            assert len(result.sent[port]) - len(rest) == FLOOD // 200
            others += rest
        return result.drops, others

    return run


def test_a_flood_of_unknown_teids_draws_few_replies(flood):
    drops, replies = flood(numbered(to_gtp_port(gtp(0, uplink()), 6), 14 + 48 + 4))
    assert drops == {"unknown_tunnel": FLOOD}
    assert 1 <= len(replies) <= 200


def test_a_flood_of_echo_requests_draws_few_replies(flood):
    request = to_gtp_port(gtp(0, message=ECHO_REQUEST, flags=0x32, optional=bytes(4)))
    drops, replies = flood([bytes(LINK / request)] * FLOOD)
    assert drops == {"reply_limit": FLOOD - len(replies)}
    assert 1 <= len(replies) <= 200


def arp_request(number):
    mac = f"02:00:00:00:09:{number:02x}"
    return Ether(src=mac, dst="ff:ff:ff:ff:ff:ff") / ARP(
        hwsrc=mac, psrc=f"192.0.2.{number}", pdst=NODE[4]
    )


def echo_request(number):
    request = to_gtp_port(gtp(0, message=ECHO_REQUEST, flags=0x32, optional=bytes(4)))
    request.src = f"203.0.113.{number}"
    return LINK / request


@pytest.mark.parametrize("ask", [arp_request, echo_request])
def test_a_host_that_floods_takes_no_answers_from_another(play, ask):
    flood, modest = bytes(ask(66)), bytes(ask(77))
    result = play(attach(), (access(flood, gap=0.0001) * 100 + access(modest, gap=0)) * 100)
    frames = [frame for sent in result.sent.values() for _, frame in sent]
    # The asker's IPv4 address ends at this offset in the answer.
    askers = Counter(frame[41 if ask is arp_request else 33] for frame in frames)
    assert askers[77] == 100
    assert 800 <= askers[66] <= 1100
    assert result.drops == {"reply_limit": 10_000 - askers[66]}


def test_a_flood_of_fragments_is_held_within_a_bound(flood):
    first = split(through(over(6, UL), uplink(size=200)), 128)[0]
    drops, _ = flood(numbered(first, 14 + 40 + 4))
    assert drops["reassembly_full"] + drops["reassembly_timeout"] == FLOOD
    assert drops["reassembly_full"] > FLOOD / 2


def test_a_flood_to_unresolved_next_hops_draws_few_solicitations(flood):
    scan = through(UL, ip(UE[6], "2001:db8:c::1:0", nh=59))
    drops, replies = flood(numbered(scan, 14 + 36 + 38))
    assert drops == {"no_neighbor": FLOOD}
    assert 1 <= len(replies) <= 1000


def test_a_tunnel_whose_peer_is_its_own_ue_does_not_loop(play):
    circle = Tunnel("gtpu", NODE[4], UE[4], DL.id)
    result = play(attach(dl=circle), core(downlink()))
    assert len(result.access + result.core) + sum(result.drops.values()) == 1
