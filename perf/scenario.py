"""The configuration, the requests and the frames of a load whose subscribers are all alike."""

import json
import random
import struct
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address, ip_network

from harness import Json, fpc
from perf import packets
from perf.cases import Load
from perf.packets import GTPU_PORT, UDP, Address

_MACS = bytes.fromhex("020000000001020000000002")
_DSCPS = (46, 34, 18, 0)
_QFI = 9
_PER_REQUEST = 1000
_ANY_ID = 987_654_321


_V4_ENDS = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2"), IPv4Address("203.0.113.9")
_V6_ENDS = IPv6Address("2001:db8:a::1"), IPv6Address("2001:db8:a::2"), IPv6Address("3fff::9")
_FIRST_V4, _FIRST_V6 = IPv4Address("100.64.0.0"), IPv6Address("2001:db8:100::1")


def _ends(load: Load) -> tuple[Address, Address, Address]:
    """The node, its tunnel peer and a server."""
    return _V6_ENDS if load.v6 else _V4_ENDS


def ue(load: Load, session: int) -> Address:
    return _FIRST_V6 + (session << 64) if load.v6 else _FIRST_V4 + session


def tunnel_id(load: Load, session: int) -> int:
    return load.teids[session] if load.teids else session + 1


def settings(load: Load, device: str) -> Json:
    node, peer, _ = _ends(load)
    port: Json = {"name": "link", "device": device, "mac": "02:00:00:00:00:01"}
    port |= {"addresses": [f"{node}/{64 if load.v6 else 24}"], "speed": 400_000_000_000}
    return {
        "port": [port],
        "route": [{"prefix": "::/0" if load.v6 else "0.0.0.0/0", "via": str(peer)}],
        "neighbor": [{"address": str(peer + n), "mac": f"02:00:00:00:00:0{2 + n}"} for n in (0, 1)],
    }


def requests(load: Load) -> Iterator[str]:
    """Gives JSON texts. A million contexts are slow to build, so a template is filled in."""
    if load.slices:
        yield json.dumps(_slicing(load))
    template = json.dumps(list(_contexts(load)))[1:-1].replace(str(_ANY_ID), "%(id)d")

    def contexts(session: int) -> str:
        prefix = f"{ue(load, session) - 1}/64" if load.v6 else f"{ue(load, session)}/32"
        return template % {"name": session, "prefix": prefix, "id": tunnel_id(load, session)}

    for first in range(0, load.sessions, _PER_REQUEST):
        sessions = range(first, min(first + _PER_REQUEST, load.sessions))
        yield json.dumps(fpc.create({})).replace("{}", ",".join(map(contexts, sessions)))


def _contexts(load: Load) -> Iterator[Json]:
    node, peer, _ = _ends(load)
    number = None if load.tunnel == "ipinip" else _ANY_ID
    tunnel = fpc.Tunnel(load.tunnel, str(node), str(peer), number)

    def both(parameters: Json, **rates: int) -> Json:
        side = fpc.profile(tunnel, parameters, qos_profile_parameters=fpc.qos(**rates))
        return {"ul": side, "dl": side}

    default = both({"kedge:qfi": 1} if load.bearers else {}, qci=9, apn_ambr=4_000_000_000)
    yield fpc.context("%(name)d", ["%(prefix)s"]) | default
    if load.bearers:
        # The traffic matches the last of the filters.
        filters = [_filter(rank, port) for rank, port in enumerate((53, 80, 123, 443), start=1)]
        parameters = {"kedge:qfi": _QFI, fpc.GPP + "packet-filters": filters}
        child = fpc.context("%(name)d-flow", parent_context="%(name)d")
        yield child | both(parameters, qci=8, mbr=4_000_000_000)


def _filter(rank: int, port: int) -> Json:
    contents = [
        fpc.leaves(component_type_identifier=48, next_header=17),
        fpc.leaves(component_type_identifier=80, remote_port=port),
    ]
    return fpc.leaves(
        identifier=rank, direction="bidirectional", evaluation_precedence=rank, contents=contents
    )


def _slicing(load: Load) -> Json:
    names = [*map(str, _DSCPS[:-1]), "default"]
    classes = [fpc.leaves(class_id=name, guaranteed_rate_percent=20) for name in names]
    phb = fpc.leaves(id=1, guaranteed_rate="1000000000", classes={"class": classes})
    length = (load.sessions // load.slices).bit_length()
    policies = []
    for number in range(load.slices):
        prefix = ip_network((ue(load, number << length), 32 - length))
        selector = {"index": 1, "ipv4": {"destination-prefix": [str(prefix)]}}
        selectors = {"slice-selector": [selector]}
        policies.append(
            fpc.leaves(name=f"s{number}", nrp_id=number + 1, phb=1, slice_selectors=selectors)
        )
    tree = {"phbs": {"phb": [phb]}, "slice-policies": {"slice-policy": policies}}
    return {"ietf-slice-policy:network-slicing": tree}


def order(load: Load) -> list[int]:
    """The session of each packet."""
    sessions = [number % load.sessions for number in range(load.packets)]
    random.Random(1).shuffle(sessions)
    return sessions


def user_packet(load: Load, session: int, ttl: int = 64) -> bytes:
    ends = [(_ends(load)[2], 443), (ue(load, session), 5000)]
    (source, source_port), (destination, port) = ends[::-1] if load.uplink else ends
    size = load.sizes[session % len(load.sizes)] - (48 if load.v6 else 28)
    dscp = _DSCPS[session % len(_DSCPS)] if load.slices else 0
    return packets.ip(
        source, destination, UDP, packets.udp(source_port, port, bytes(size)), ttl, dscp
    )


def tunnel_header(load: Load, session: int, packet: bytes) -> bytes:
    """What lies between the outer IP or UDP header and the user's packet."""
    if load.tunnel == "ipinip":
        return b""
    if load.tunnel == "gre":
        return struct.pack("!HHI", 0x2000, 0x86DD if load.v6 else 0x0800, tunnel_id(load, session))
    qfi = _QFI if load.bearers else 1 if load.pfcp else None
    return packets.gtpu(tunnel_id(load, session), packet, qfi, load.uplink)


def outer_bytes(load: Load) -> int:
    """The length of the outer IP and UDP headers that are sent."""
    return 0 if load.uplink else (40 if load.v6 else 20) + 8 * (load.tunnel == "gtpu")


def sent(load: Load, session: int) -> bytes:
    """What should follow the outer IP and UDP headers of a frame that is sent."""
    packet = user_packet(load, session, ttl=63)
    return packet if load.uplink else tunnel_header(load, session, packet) + packet


def mean_sent_bytes(load: Load) -> float:
    sample = range(min(load.sessions, 1000))
    if load.program == "testpmd":
        return sum(len(frame(load, session)) for session in sample) / len(sample)
    return 14 + outer_bytes(load) + sum(len(sent(load, n)) for n in sample) / len(sample)


def frames(load: Load) -> Iterator[bytes]:
    return (frame(load, session) for session in range(load.sessions))


def frame(load: Load, session: int) -> bytes:
    packet = user_packet(load, session)
    if load.uplink:
        node, peer, _ = _ends(load)
        payload = tunnel_header(load, session, packet) + packet
        protocol = {"gtpu": 17, "gre": 47, "ipinip": 41 if load.v6 else 4}[load.tunnel]
        if protocol == UDP:
            payload = packets.udp(GTPU_PORT, GTPU_PORT, payload)
        packet = packets.ip(peer, node, protocol, payload)
    return _MACS + packets.ether_type(packet) + packet
