"""The steps of a replay, and its result as scapy packets."""

from functools import cached_property

from scapy.layers.l2 import Ether

from harness import fpc
from harness.replay import Arrival
from tests.packets import DL, PREFIXES, UL, ethernet


def arrivals(port, packets, gap=0.001):
    """A packet without an Ethernet header gets that of the port's usual peer."""
    frames = (p if isinstance(p, bytes | Ether) else ethernet(port) / p for p in packets)
    return [Arrival(port, bytes(frame), gap) for frame in frames]


def access(*packets, gap=0.001):
    return arrivals("access", packets, gap)


def core(*packets, gap=0.001):
    return arrivals("core", packets, gap)


def attach(ul=UL, dl=DL, **members):
    return fpc.create(fpc.context("ue-1", PREFIXES, ul=ul, dl=dl, **members))


class Result:
    def __init__(self, outcome):
        self.outcome = outcome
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
