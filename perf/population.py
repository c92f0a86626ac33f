"""An operator's subscribers and their traffic, on an access port and a core port.

Each trait is something that real subscribers have and a plain benchmark leaves out. The same
random numbers are drawn whatever the traits, so two populations differ by their traits alone.
"""

import json
import random
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from ipaddress import IPv4Address, IPv6Address

from harness import Json, fpc
from perf import packets
from perf.packets import GTPU_PORT, TCP, UDP, Address

TRAITS = {
    "cells": "1,000 base stations behind a router",
    "qfi": "A PDU session container on every G-PDU",
    "dual": "Dual-stack sessions, with 40% of the packets over IPv6",
    "tcp": "60% of the packets are TCP, and one in 50 of those is a SYN",
    "tariffs": "32 different APN-AMBRs, and a UE-AMBR",
    "voice": "A fifth of the subscribers have a GBR bearer with a filter of their own",
    "routes": "1,000 routes with two equal-cost next hops each",
    "vlan": "A VLAN on each port",
    "acl": "100 rules on the core side, which drop nothing",
    "policy": "10 policy rules on every subscriber, which drop nothing",
    "slices": "4 slices of 2 classes",
    "spread": "Outer source ports follow the inner flow",
}

_NODE, _ROUTER = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")
_FIRST_CELL, _FIRST_V4 = IPv4Address("10.0.0.1"), IPv4Address("100.64.0.0")
_FIRST_V6 = IPv6Address("2001:db8:100::")
_V4_SERVERS, _V6_SERVERS = IPv4Address("198.18.0.0"), IPv6Address("3fff::")
_V4_GATEWAYS, _V6_GATEWAYS = ["198.51.100.2", "198.51.100.3"], ["2001:db8:c::2", "2001:db8:c::3"]
_VLAN = 100
_SYN, _ACK = 0x02, 0x10
_PER_REQUEST = 4096


@dataclass(frozen=True, slots=True)
class Subscriber:
    """The random choices for one subscriber. Each has an effect only with its trait."""

    number: int
    cell: int
    tariff: int
    server: int
    uses_v6: bool
    uses_tcp: bool
    sends_syn: bool
    has_voice: bool
    is_talking: bool
    port: int
    voice_port: int

    @property
    def v4(self) -> IPv4Address:
        return _FIRST_V4 + self.number

    @property
    def v6(self) -> IPv6Address:
        return _FIRST_V6 + (self.number << 64)


@cache
def _draw(count: int, seed: int) -> tuple[list[Subscriber], dict[bool, list[Subscriber]]]:
    """The subscribers, and the order of their packets in the uplink and in the downlink."""
    draw, everyone = random.Random(seed), []
    for number in range(count):
        cell, tariff, server = (draw.randrange(end) for end in (1000, 32, 1 << 17))
        v6, tcp, syn, voice, talks = (draw.random() < p for p in (0.4, 0.6, 0.02, 0.2, 0.5))
        ports = draw.randrange(1024, 65536), draw.randrange(16384, 32768)
        everyone.append(
            Subscriber(number, cell, tariff, server, v6, tcp, syn, voice, voice and talks, *ports)
        )
    return everyone, {uplink: draw.sample(everyone, count) for uplink in (True, False)}


@dataclass(frozen=True)
class Population:
    traits: frozenset[str]
    # The slices divide the addresses by prefix, so this is a power of two.
    count: int = 65_536
    seed: int = 1

    def order(self, uplink: bool) -> list[Subscriber]:
        """Each subscriber has one packet in each direction."""
        return _draw(self.count, self.seed)[1][uplink]

    def port_name(self, uplink: bool) -> str:
        """The port at which a direction's packets arrive."""
        return ("access" if uplink else "core") + ("-port" if "vlan" in self.traits else "")

    def settings(self, devices: list[str]) -> Json:
        links = {"access": [f"{_NODE}/24"], "core": ["198.51.100.1/24", "2001:db8:c::1/64"]}
        ports, interfaces = [], []
        for at, (name, addresses) in enumerate(links.items()):
            port: Json = {"name": self.port_name(name == "access"), "device": devices[at]}
            ports.append(port | {"mac": f"02:00:00:00:0{at}:01", "speed": "400G"})
            if "vlan" in self.traits:
                interfaces.append({"name": name, "port": port["name"], "vlan": _VLAN})
            (interfaces or ports)[-1]["addresses"] = addresses
        hops = 2 if "routes" in self.traits else 1
        routes = {"10.0.0.0/16": [str(_ROUTER)], "0.0.0.0/0": _V4_GATEWAYS[:hops]}
        routes["::/0"] = _V6_GATEWAYS[:hops]
        if "routes" in self.traits:
            routes |= {f"{_V4_SERVERS + 128 * n}/25": _V4_GATEWAYS for n in range(1000)}
        neighbors = enumerate([str(_ROUTER), *_V4_GATEWAYS, *_V6_GATEWAYS])
        return {
            "gtp": {"flow_source_port": "spread" in self.traits},
            "port": ports,
            "interface": interfaces,
            "route": [{"prefix": prefix, "via": via} for prefix, via in routes.items()],
            "neighbor": [{"address": own, "mac": f"02:00:00:00:02:0{n}"} for n, own in neighbors],
        }

    def requests(self) -> Iterator[str]:
        everyone = _draw(self.count, self.seed)[0]
        if "slices" in self.traits:
            yield json.dumps(_slices(everyone))
        if "acl" in self.traits:
            yield json.dumps(_acl())
        if "policy" in self.traits:
            yield json.dumps(_policy())
        for first in range(0, self.count, _PER_REQUEST):
            some = everyone[first : first + _PER_REQUEST]
            yield json.dumps(fpc.create(*(own for who in some for own in self._contexts(who))))

    def _cell(self, who: Subscriber) -> IPv4Address:
        return _FIRST_CELL + who.cell if "cells" in self.traits else _ROUTER

    def _contexts(self, who: Subscriber) -> Iterator[Json]:
        def bearer(is_voice: bool, rates: Json, parameters: Json) -> Json:
            teid, qfi = self._bearer(who, is_voice)
            parameters |= {fpc.GPP + "tunnel-identifier": teid}
            side = fpc.leaves(
                tunnel_local_address=str(_NODE),
                tunnel_remote_address=str(self._cell(who)),
                mobility_tunnel_parameters=parameters | ({"kedge:qfi": qfi} if qfi else {}),
                qos_profile_parameters=fpc.leaves(fpc.GPP, **rates),
            )
            return {"ul": side, "dl": side}

        rates = {"qci": 9, "apn_ambr": 100_000_000}
        if "tariffs" in self.traits:
            rates["apn_ambr"] += 10_000_000 * who.tariff
            rates["ue_ambr"] = 2 * rates["apn_ambr"]
        prefixes = [f"{who.v4}/32"] + ([f"{who.v6}/64"] if "dual" in self.traits else [])
        parent = fpc.leaves(context_id=who.number, delegated_ip_prefixes=prefixes)
        parent[fpc.GPP + "imsi"] = str(1010000000000 + who.number)
        if "policy" in self.traits:
            parent["vports"] = ["consumer"]
        yield parent | bearer(False, rates, {})
        if who.has_voice and "voice" in self.traits:
            child = fpc.leaves(context_id=f"{who.number}-voice", parent_context=who.number)
            rates = {"qci": 1, "gbr": 1_000_000, "mbr": 10_000_000}
            yield child | bearer(True, rates, {fpc.GPP + "packet-filters": [_voice_filter(who)]})

    def _bearer(self, who: Subscriber, is_voice: bool) -> tuple[int, int | None]:
        """The bearer's TEID, which is the same in both directions, and its QFI."""
        return 2 * who.number + 1 + is_voice, (1 + is_voice if "qfi" in self.traits else None)

    def _is_talking(self, who: Subscriber) -> bool:
        return who.is_talking and "voice" in self.traits

    def user_packet(self, who: Subscriber, uplink: bool, ttl: int = 64) -> bytes:
        is_v6, is_talking = who.uses_v6 and "dual" in self.traits, self._is_talking(who)
        ends: list[tuple[Address, int]] = [
            (
                (_V6_SERVERS if is_v6 else _V4_SERVERS) + who.server,
                who.voice_port if is_talking else 443,
            ),
            (who.v6 + 1 if is_v6 else who.v4, who.port),
        ]
        (source, source_port), (destination, port) = ends[::-1] if uplink else ends
        if who.uses_tcp and "tcp" in self.traits and not is_talking:
            # A SYN offers an MSS of 1460, and other segments have four no-operation options.
            flags, options = (_SYN, b"\x02\x04\x05\xb4") if who.sends_syn else (_ACK, b"\x01" * 4)
            header = struct.pack("!HHIIBBHI", source_port, port, 1, 1, 0x60, flags, 1000, 0)
            protocol, body = TCP, header + options + bytes(2)
        else:
            protocol, body = UDP, packets.udp(source_port, port, bytes(18))
        return packets.ip(source, destination, protocol, body, ttl, dont_fragment=True)

    def tunnel_header(self, who: Subscriber, packet: bytes, uplink: bool) -> bytes:
        teid, qfi = self._bearer(who, self._is_talking(who))
        return packets.gtpu(teid, packet, qfi, uplink)

    def link_bytes(self) -> int:
        return 18 if "vlan" in self.traits else 14

    def frame(self, who: Subscriber, uplink: bool) -> bytes:
        packet = self.user_packet(who, uplink)
        if uplink:
            message = self.tunnel_header(who, packet, uplink) + packet
            datagram = packets.udp(GTPU_PORT, GTPU_PORT, message)
            packet = packets.ip(self._cell(who), _NODE, UDP, datagram, dont_fragment=True)
        macs = bytes([2, 0, 0, 0, not uplink, 1, 2, 0, 0, 0, not uplink, 2])
        tag = struct.pack("!HH", 0x8100, _VLAN) if "vlan" in self.traits else b""
        return macs + tag + packets.ether_type(packet) + packet


def _voice_filter(who: Subscriber) -> Json:
    contents = [
        fpc.leaves(component_type_identifier=48, next_header=UDP),
        fpc.leaves(component_type_identifier=64, local_port=who.port),
        fpc.leaves(component_type_identifier=80, remote_port=who.voice_port),
    ]
    return fpc.leaves(
        identifier=1, direction="bidirectional", evaluation_precedence=10, contents=contents
    )


def _slices(everyone: list[Subscriber]) -> Json:
    quarter, policies = len(everyone) // 4, []
    host_bits = quarter.bit_length() - 1
    for at, first in enumerate(everyone[::quarter]):
        selectors = [
            {"index": 1, "ipv4": {"destination-prefix": [f"{first.v4}/{32 - host_bits}"]}},
            {"index": 2, "ipv6": {"destination-prefix": [f"{first.v6}/{64 - host_bits}"]}},
        ]
        policy = fpc.leaves(name=f"s{at}", nrp_id=at + 1, phb=1)
        policies.append(policy | {"slice-selectors": {"slice-selector": selectors}})
    classes = [
        fpc.leaves(class_id="voice", guaranteed_rate_percent=20) | {"kedge:match": {"qci": [1]}},
        fpc.leaves(class_id="default", guaranteed_rate_percent=60),
    ]
    phb = fpc.leaves(id=1, guaranteed_rate="50000000000", classes={"class": classes})
    tree = {"phbs": {"phb": [phb]}, "slice-policies": {"slice-policy": policies}}
    return {"ietf-slice-policy:network-slicing": tree}


def _acl() -> Json:
    def rule(n: int) -> Json:
        match = fpc.leaves(source_prefix=[f"203.0.113.{n}/32"], protocol=[TCP])
        match["destination-port"] = {"min": n, "max": n}
        return {"name": f"r{n}", "order": n, "match": match, "actions": {"drop": [None]}}

    rib = {"name": "in", "interface": ["core"], "group": [{"name": "edge", "order": 1}]}
    group = {"name": "edge", "rule": [rule(n) for n in range(1, 101)]}
    instance = {"name": "default", "fb-rib": [rib]}
    return {"kedge:routing": {"rule-group": [group], "instance": [instance]}}


def _policy() -> Json:
    destination = "ietf-dmm-fpc-policyext:destination-ip"
    actions = [fpc.leaves(action_id="drop", action_order=1)]
    uplink = ([fpc.leaves(descriptor_id=n, direction="uplink")] for n in range(10))
    rules = [{"order": n, "descriptors": d, "actions": actions} for n, d in enumerate(uplink, 1)]
    body = fpc.leaves(
        op_type="create",
        descriptors=[{"descriptor-id": n, destination: f"203.0.113.{n}/32"} for n in range(10)],
        actions=[fpc.leaves(action_id="drop", drop=[None])],
        policies=[fpc.leaves(policy_id="filter", rules=rules)],
        policy_groups=[fpc.leaves(policy_group_id="basic", policies=["filter"])],
        ports=[fpc.leaves(vport_id="consumer", policy_groups=["basic"])],
    )
    return {"ietf-dmm-fpc:configure": body}
