"""Builds the headers of the benchmarks' packets. scapy is too slow for a million of them."""

import struct
from ipaddress import IPv4Address, IPv6Address

Address = IPv4Address | IPv6Address

TCP, UDP = 6, 17
GTPU_PORT = 2152


def ether_type(packet: bytes) -> bytes:
    return b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"


def udp(source: int, destination: int, payload: bytes) -> bytes:
    return struct.pack("!HHHH", source, destination, 8 + len(payload), 0) + payload


def gtpu(teid: int, packet: bytes, qfi: int | None, uplink: bool) -> bytes:
    """The header of a G-PDU. With a QFI it has a PDU session container."""
    options = b"" if qfi is None else bytes([0, 0, 0, 0x85, 1, uplink << 4, qfi, 0])
    flags = 0x34 if options else 0x30
    return struct.pack("!BBHI", flags, 255, len(options) + len(packet), teid) + options


def ip(
    source: Address,
    destination: Address,
    protocol: int,
    payload: bytes,
    ttl: int = 64,
    dscp: int = 0,
    dont_fragment: bool = False,
) -> bytes:
    addresses = source.packed + destination.packed
    if source.version == 6:
        first = struct.pack("!IHBB", 6 << 28 | dscp << 22, len(payload), protocol, ttl)
        return first + addresses + payload
    length, flags = 20 + len(payload), dont_fragment << 14
    first = struct.pack("!BBHIBB", 0x45, dscp << 2, length, flags, ttl, protocol)
    checksum = -int.from_bytes(first + addresses) % 0xFFFF
    return first + checksum.to_bytes(2) + addresses + payload
