"""The frames of a soak: well-formed, malformed and damaged at random."""

import socket
from dataclasses import replace

from scapy.layers.inet import ICMP, IP, TCP
from scapy.layers.l2 import ARP, Ether
from scapy.utils import checksum

from harness.fpc import Tunnel
from tests.packets import (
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
    split,
    through,
    to_gtp_port,
    uplink,
)
from tests.replay.test_bad_input import MALFORMED

# Offsets in a frame.
IPV4, TEID, INNER_IPV4 = 14, 46, 50


def _framed(port, packet):
    if not isinstance(packet, bytes | Ether):
        packet = ethernet(port) / packet
    # The kernel sends nothing shorter than an Ethernet header.
    return port, bytes(packet).ljust(IPV4, b"\0")


def _well_formed():
    """For the contexts of attach.json and pmip.json, and for the node itself."""
    gre, ipinip = Tunnel("gre", NODE[6], PEER[6], 71), Tunnel("ipinip", NODE[4], PEER[4])
    core = [
        *(downlink(version, size=size) for version in (4, 6) for size in (64, 600, 1400, 1500)),
        downlink(port=20000),
        downlink(ue="100.64.1.1", size=1000),
        downlink(6, ue="2001:db8:2:2::1"),
        downlink(ttl=1),
        downlink(size=1500, flags="DF"),
        ip(SERVER[4], UE[4]) / TCP(flags="S", options=[("MSS", 1460)]),
    ]
    access = [
        *(through(UL, uplink(version, size=size)) for version in (4, 6) for size in (64, 1400)),
        through(replace(UL, id=1002), uplink(port=20000)),
        through(gre, uplink(ue="100.64.1.1")),
        through(ipinip, uplink(6, ue="2001:db8:2:2::1")),
        through(replace(UL, id=7), uplink()),
        through(UL, uplink(server="198.51.100.77")),  # a neighbour that never answers
        *split(through(UL, uplink(size=1200)), 800),
        to_gtp_port(gtp(0, message=ECHO_REQUEST, flags=0x32, optional=bytes(4))),
        ip(PEER[4], NODE[4]) / ICMP(),
        ethernet("access") / ARP(hwsrc="02:00:00:00:00:09", psrc="192.0.2.9", pdst=NODE[4]),
    ]
    return [_framed("core", own) for own in core] + [_framed("access", own) for own in access]


def _readdress(frame, header, offset, address):
    frame[header + offset : header + offset + 4] = socket.inet_aton(address)
    frame[header + 10 : header + 12] = bytes(2)
    frame[header + 10 : header + 12] = checksum(bytes(frame[header : header + 20])).to_bytes(2)


def _without_udp_checksum(packet):
    packet[IP].payload.chksum = 0
    return packet


class Traffic:
    def __init__(self, chance):
        self._chance = chance
        self._well_formed = _well_formed()
        self._malformed = [_framed("access", own) for kind in MALFORMED.values() for own in kind]
        _, self._down = _framed("core", _without_udp_checksum(downlink(size=400)))
        _, self._up = _framed("access", _without_udp_checksum(through(UL, uplink(size=400))))

    def frames(self, count, subscribers):
        """Pairs of a port and a frame. `subscribers` are those that come and go."""
        choose = self._chance.choice
        kinds = [
            lambda: choose(self._well_formed),
            lambda: self._of(choose(subscribers)),
            lambda: choose(self._malformed),
            lambda: self._damaged(*choose(self._well_formed)),
        ]
        return [make() for make in self._chance.choices(kinds, [4, 4, 1, 1], k=count)]

    def _of(self, subscriber):
        if self._chance.getrandbits(1):
            frame = bytearray(self._down)
            _readdress(frame, IPV4, 16, subscriber.address)
            return "core", frame
        frame = bytearray(self._up)
        frame[TEID : TEID + 4] = subscriber.teid.to_bytes(4)
        _readdress(frame, INNER_IPV4, 12, subscriber.address)
        return "access", frame

    def _damaged(self, port, original):
        frame = bytearray(original)
        for _ in range(self._chance.randint(1, 4)):
            frame[self._chance.randrange(12, min(len(frame), 110))] = self._chance.getrandbits(8)
        if frame[12:14] == b"\x08\x00":
            # With a right checksum, the damage gets past the first check.
            _readdress(frame, IPV4, 16, socket.inet_ntoa(frame[30:34]))
        if self._chance.random() < 0.2:
            del frame[self._chance.randrange(IPV4 + 8, len(frame)) :]
        return port, frame
