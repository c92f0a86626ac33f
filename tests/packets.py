"""Builds and opens packets with scapy, for the network of examples/node.toml."""

import struct
from dataclasses import replace
from typing import NamedTuple

from scapy.contrib.gtp import GTPHeader
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import GRE, Ether
from scapy.packet import Raw

from harness.fpc import Tunnel

# By IP version.
UE = {4: "100.64.0.1", 6: "2001:db8:1:1::1"}
SERVER = {4: "203.0.113.9", 6: "2001:db8:5::9"}
NODE = {4: "192.0.2.1", 6: "2001:db8:a::1"}
PEER = {4: "192.0.2.2", 6: "2001:db8:a::2"}
NODE_CORE = {4: "198.51.100.1", 6: "2001:db8:c::1"}
ROUTER = {4: "198.51.100.2", 6: "2001:db8:c::2"}

NODE_MAC = {"access": "02:00:00:00:00:01", "core": "02:00:00:00:01:01"}
PEER_MAC = {"access": "02:00:00:00:00:02", "core": "02:00:00:00:01:02"}
PREFIXES = ["100.64.0.1/32", "2001:db8:1:1::/64"]

# The default bearer of examples/attach.json.
UL = Tunnel("gtpu", NODE[4], PEER[4], 1001)
DL = replace(UL, id=2001)

GTPU_PORT = 2152
PMIP_PORT = 5437
ECHO_REQUEST, ECHO_RESPONSE, ERROR_INDICATION, SUPPORTED_EXTENSIONS = 1, 2, 26, 31
END_MARKER, G_PDU = 254, 255
# Wireshark has no dissector for these, so any payload is well-formed.
UE_PORT, SERVER_PORT = 40001, 40002


def over(version, tunnel):
    return replace(tunnel, local=NODE[version], remote=PEER[version])


def ip(source, destination, ttl=64, tos=0, **fields):
    if ":" in source:
        return IPv6(src=source, dst=destination, hlim=ttl, tc=tos, **fields)
    return IP(src=source, dst=destination, ttl=ttl, tos=tos, **fields)


def parse_ip(data):
    return IPv6(data) if data[0] >> 4 == 6 else IP(data)


def datagram(source, destination, sport, dport, size=100, tag=0, **fields):
    """A UDP packet of `size` bytes, which ends with the number `tag`."""
    headers = ip(source, destination, **fields) / UDP(sport=sport, dport=dport)
    return headers / Raw(tag.to_bytes(size - len(headers), "big"))


def downlink(version=4, ue=None, server=None, ue_port=UE_PORT, port=SERVER_PORT, **fields):
    return datagram(server or SERVER[version], ue or UE[version], port, ue_port, **fields)


def uplink(version=4, ue=None, server=None, ue_port=UE_PORT, port=SERVER_PORT, **fields):
    return datagram(ue or UE[version], server or SERVER[version], ue_port, port, **fields)


def tag_of(packet):
    return int.from_bytes(bytes(packet)[-4:], "big")


def routed(packet):
    """The bytes of an IP packet after one hop."""
    packet = parse_ip(bytes(packet))
    if packet.version == 4:
        packet.ttl -= 1
        del packet.chksum
    else:
        packet.hlim -= 1
    return bytes(packet)


def ethernet(port, **fields):
    return Ether(**{"src": PEER_MAC[port], "dst": NODE_MAC[port]} | fields)


def gtp(teid, payload=b"", message=G_PDU, flags=0x30, optional=b""):
    """`optional` is all that lies between the first eight bytes and the payload."""
    body = optional + bytes(payload)
    return Raw(struct.pack("!BBHI", flags, message, len(body), teid) + body)


def to_gtp_port(message, version=4, sport=GTPU_PORT, source=None, **fields):
    outer = ip(source or PEER[version], NODE[version], **fields)
    return outer / UDP(sport=sport, dport=GTPU_PORT) / message


def through(tunnel, inner, **fields):
    """`inner` as the tunnel's peer sends it to the node."""
    outer = ip(tunnel.remote, tunnel.local, **fields)
    match tunnel.kind:
        case "gtpu":
            return outer / UDP(sport=GTPU_PORT, dport=GTPU_PORT) / gtp(tunnel.id, inner)
        case "gre":
            return outer / GRE(key_present=tunnel.id is not None, key=tunnel.id) / inner
        case "udp":
            return outer / UDP(sport=PMIP_PORT, dport=PMIP_PORT) / Raw(bytes(inner))
    return outer / inner


def network(frame):
    """A frame's IP packet, without the padding that may follow it."""
    layer = frame
    while not isinstance(layer, IP | IPv6):
        assert layer, f"not IP: {frame!r}"
        layer = layer.payload
    return parse_ip(bytes(layer)[: layer.len if layer.version == 4 else 40 + layer.plen])


def plain(frames):
    return [bytes(network(frame)) for frame in frames]


def gtp_of(frame):
    """The bytes of a frame's GTP-U message."""
    return bytes(network(frame)[UDP].payload)


def opened(frame):
    """The tunnel that the node sent a frame into, and the bytes that it carries."""
    outer = network(frame)
    layer = outer.payload

    def tunnel(kind, identifier=None):
        return Tunnel(kind, outer.src, outer.dst, identifier)

    if isinstance(layer, IP | IPv6):
        return tunnel("ipinip"), bytes(layer)
    if isinstance(layer, GRE):
        assert layer.proto == {4: 0x0800, 6: 0x86DD}[bytes(layer.payload)[0] >> 4]
        return tunnel("gre", layer.key if layer.key_present else None), bytes(layer.payload)
    assert isinstance(layer, UDP), f"not a tunnel: {frame!r}"
    data = bytes(layer.payload)
    if layer.dport == PMIP_PORT:
        return tunnel("udp"), data
    assert layer.dport == GTPU_PORT
    flags, message, length, teid = struct.unpack_from("!BBHI", data)
    assert (flags & 0xF8, length) == (0x30, len(data) - 8)
    if message == END_MARKER:
        return tunnel("gtpu", teid), "end marker"
    assert message == G_PDU, f"not a G-PDU: {GTPHeader(data)!r}"
    start = 12 if flags & 0x07 else 8
    while flags & 0x04 and data[start - 1]:
        start += 4 * data[start]
    return tunnel("gtpu", teid), data[start:]


def tunnelled(frames):
    return [opened(frame) for frame in frames]


def inner_packets(frames):
    return [parse_ip(data) for _, data in tunnelled(frames)]


class Icmp(NamedTuple):
    type: int
    code: int
    rest: int  # the second word: an MTU, or an echo's id and sequence number
    body: bytes


def icmp_of(packet):
    assert (packet.proto == 1) if packet.version == 4 else (packet.nh == 58), repr(packet)
    data = bytes(packet.payload)
    return Icmp(*struct.unpack_from("!BBxxI", data), data[8:])


def split(packet, size, identification=1):
    """The fragments of an IP packet, each with at most `size` bytes of its payload."""
    packet = parse_ip(bytes(packet))
    data, pieces = bytes(packet.payload), []
    for start in range(0, len(data), size):
        more = int(start + size < len(data))
        if packet.version == 4:
            fields = {"id": identification, "frag": start // 8, "flags": more}
            header = ip(packet.src, packet.dst, proto=packet.proto, **fields)
        else:
            fields = {"id": identification, "offset": start // 8, "m": more}
            header = ip(packet.src, packet.dst) / IPv6ExtHdrFragment(nh=packet.nh, **fields)
        pieces.append(header / Raw(data[start : start + size]))
    return pieces


def joined(pieces):
    """The payload that a complete run of fragments adds up to."""
    data = b""
    for piece in pieces:
        if piece.version == 4:
            header, offset, more = piece, piece.frag, piece.flags.MF
        else:
            header = piece[IPv6ExtHdrFragment]
            offset, more = header.offset, header.m
        assert (8 * offset, header.id, bool(more)) == (
            len(data),
            _id(pieces[0]),
            piece is not pieces[-1],
        )
        data += bytes(header.payload)
    return data


def _id(piece):
    return piece.id if piece.version == 4 else piece[IPv6ExtHdrFragment].id
