"""The steps of a replay, and its result as scapy packets."""

from dataclasses import replace
from functools import cached_property

from scapy.layers.l2 import Ether

from harness import fpc
from harness.replay import Arrival, side_by_side
from tests.packets import DL, PREFIXES, UL, ethernet


def arrivals(port, packets, gap=0.001):
    """A packet without an Ethernet header gets that of the port's usual peer."""
    frames = (p if isinstance(p, bytes | Ether) else ethernet(port) / p for p in packets)
    return [Arrival(port, bytes(frame), gap) for frame in frames]


def access(*packets, gap=0.001):
    return arrivals("access", packets, gap)


def core(*packets, gap=0.001):
    return arrivals("core", packets, gap)


def steady(seconds, *flows):
    """Flows of (port, packet, bit/s of that packet), side by side."""
    repeated = (
        Arrival(port, bytes(ethernet(port) / packet), 8 * len(packet) / rate)
        for port, packet, rate in flows
    )
    return side_by_side(seconds, *repeated)


def attach(ul=UL, dl=DL, **members):
    return fpc.create(fpc.context("ue-1", PREFIXES, ul=ul, dl=dl, **members))


def far_side(tunnel):
    """Makes a profile a relay, with this tunnel on the other side of the node."""
    members = fpc.leaves(
        tunnel_local_address=tunnel.local,
        tunnel_remote_address=tunnel.remote,
        tunnel_type=tunnel.kind,
    )
    return {"kedge:relay": members | ({"tunnel-identifier": tunnel.id} if tunnel.id else {})}


def component(identifier, **values):
    return fpc.leaves(component_type_identifier=identifier, **values)


def bearer(teid, *contents, precedence=10, direction="bidirectional"):
    """A child of ue-1 with one filter, and the same TEID both ways."""
    rule = fpc.leaves(
        identifier=1, direction=direction, evaluation_precedence=precedence, contents=list(contents)
    )
    side = fpc.profile(replace(UL, id=teid), {fpc.GPP + "packet-filters": [rule]})
    return fpc.create(fpc.context(f"bearer-{teid}", parent_context="ue-1", ul=side, dl=side))


class Result:
    def __init__(self, outcome):
        self.outcome = outcome
        self.sent = outcome.sent
        self.replies = [next(iter(reply.values())) for reply in outcome.replies]
        self.drops = outcome.counters.drops
        self.consumed = outcome.counters.consumed

    def frames(self, port):
        frames = []
        for time, data in self.outcome.sent[port]:
            frames.append(Ether(data))
            frames[-1].time = time
        return frames

    @cached_property
    def access(self):
        return self.frames("access")

    @cached_property
    def core(self):
        return self.frames("core")

    def events(self, kind):
        events = (notice["kedge:event"] for notice in self.outcome.events)
        return [event for event in events if event["event"].split(":")[-1] == kind]
