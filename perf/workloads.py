"""What a program is given for a load, and what it should send in return."""

import random
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from statistics import mean

from harness import Failure, Json, fpc, replay
from perf import peers, scenario
from perf.cases import Load, Spread
from perf.files import Files
from perf.population import Population

_CHECKED_PACKETS = 500
_CHECKED_SESSIONS = 4096
_OUTER_IPV4_AND_UDP = 28


class Workload(ABC):
    def __init__(self, load: Load, files: Files) -> None:
        self._load, self._files = load, files

    @staticmethod
    def of(load: Load, files: Files) -> "Workload":
        return _Operator(load, files) if load.traits is not None else _Uniform(load, files)

    def devices(self) -> list[str]:
        """A `net_pcap` device for each port, which loops a capture on each of its queues."""
        ports = (",".join(f"rx_pcap={path}" for path in queues) for queues in self.captures())
        return [f"net_pcap{at},{queues},infinite_rx=1" for at, queues in enumerate(ports)]

    def settings(self, devices: list[str], huge_pages: bool) -> Json:
        dpdk: Json = {"workers": [1, 0][: self._load.workers], "mbufs": self._load.buffers()}
        # The node is suspended between its rounds.
        dpdk |= {"stall_timeout": "1h", "eal": [] if huge_pages else ["--no-huge"]}
        return self._network(devices) | {"dpdk": dpdk}

    @abstractmethod
    def _network(self, devices: list[str]) -> Json: ...

    @abstractmethod
    def captures(self) -> list[list[Path]]:
        """For each port, the capture of each receive queue."""

    @abstractmethod
    def requests(self) -> list[Path]: ...

    @abstractmethod
    def mean_sent_bytes(self) -> float: ...

    @abstractmethod
    def check_output(self) -> None:
        """Replays a sample through the same engine, so that a fast wrong answer fails."""


class _Uniform(Workload):
    """Subscribers who are all alike, in one direction on one port."""

    def __init__(self, load: Load, files: Files) -> None:
        super().__init__(load, files)
        if load.workers > 1 and load.uplink:
            self._load = replace(load, teids=self._chosen_teids())

    def _chosen_teids(self) -> tuple[int, ...]:
        """Has kedge assign the TEIDs in a replay, since the capture must exist before it runs."""
        load = self._load
        bits = {fpc.GPP + "instr-3gpp-mob": "assign-fteid-ip assign-fteid-teid"}
        downlink = fpc.Tunnel("gtpu", "192.0.2.1", "192.0.2.2", 1)
        contexts = [
            fpc.context(str(n), [f"{scenario.ue(load, n)}/32"], dl=downlink, instructions=bits)
            for n in range(load.sessions)
        ]
        steps: list[replay.Step] = [
            fpc.create(*contexts[first : first + 1000]) for first in range(0, len(contexts), 1000)
        ]
        steps.append(replay.Arrival("link", scenario.frame(load, 0)))
        folder = self._files.new_folder()
        outcome = replay.replay(self._network(["net_null0"]), steps, folder, load.workers)
        if outcome.status:
            raise Failure(outcome.log)
        bodies = (body for reply in outcome.replies for body in reply.values())
        tunnels = (own["ul"]["mobility-tunnel-parameters"] for b in bodies for own in b["contexts"])
        return tuple(tunnel[fpc.GPP + "tunnel-identifier"] for tunnel in tunnels)

    def _network(self, devices: list[str]) -> Json:
        return scenario.settings(self._load, devices[0])

    def _queues(self) -> list[int]:
        """The receive queue of each session."""
        load, sessions = self._load, range(self._load.sessions)
        if load.workers == 1:
            return [0] * load.sessions
        if load.spread is Spread.RANDOM:
            return random.Random(2).choices(range(load.workers), k=load.sessions)
        queues = self._rss(int(scenario.ue(load, n)) for n in sessions)
        if load.teids and self._rss(load.teids) != queues:
            raise Failure("kedge has chosen TEIDs that do not hash as their UEs' addresses do")
        return [(queue + (load.spread is Spread.CROSSED)) % load.workers for queue in queues]

    def _rss(self, words: Iterable[int]) -> list[int]:
        return [own % self._load.workers for own in peers.soft_rss(words, self._files)]

    def captures(self) -> list[list[Path]]:
        frames, queues = list(scenario.frames(self._load)), self._queues()
        order = scenario.order(self._load)
        shares = ((frames[n] for n in order if queues[n] == q) for q in range(self._load.workers))
        return [[self._files.capture(share) for share in shares]]

    def requests(self) -> list[Path]:
        return [] if self._load.pfcp else self._requests(self._load)

    def _requests(self, load: Load) -> list[Path]:
        return self._files.requests(replace(load, uplink=False), lambda: scenario.requests(load))

    def mean_sent_bytes(self) -> float:
        return scenario.mean_sent_bytes(self._load)

    def check_output(self) -> None:
        count = min(self._load.sessions, _CHECKED_SESSIONS)
        load = replace(self._load, sessions=count, packets=count)
        sample = scenario.order(load)[:_CHECKED_PACKETS]
        steps: list[replay.Step] = [*self._requests(load)]
        steps += (replay.Arrival("link", scenario.frame(load, session)) for session in sample)
        outcome = replay.replay(self._network(["net_null0"]), steps, self._files.new_folder())
        sent = outcome.sent["link"]
        if len(sent) != len(sample):
            raise Failure(f"{len(sent)} of {len(sample)} packets came out of {load}")
        for session, record in zip(sample, sent, strict=True):
            if record.frame[14 + scenario.outer_bytes(load) :] != scenario.sent(load, session):
                raise Failure(f"session {session} of {load} sent {record.frame.hex()}")


class _Operator(Workload):
    """An operator's subscribers, in both directions on two ports."""

    def __init__(self, load: Load, files: Files) -> None:
        super().__init__(load, files)
        self._population = Population(load.traits or frozenset(), load.sessions, load.seed)

    def _network(self, devices: list[str]) -> Json:
        return self._population.settings(devices)

    def _frames(self, uplink: bool) -> Iterator[bytes]:
        return (self._population.frame(who, uplink) for who in self._population.order(uplink))

    def captures(self) -> list[list[Path]]:
        return [[self._files.capture(self._frames(uplink))] for uplink in (True, False)]

    def requests(self) -> list[Path]:
        return self._files.requests(self._population, self._population.requests)

    def mean_sent_bytes(self) -> float:
        """Each direction sends frames as long as those that the other receives."""
        population, sample = self._population, self._population.order(True)[:_CHECKED_SESSIONS]
        return mean(len(population.frame(who, up)) for who in sample for up in (True, False))

    def check_output(self) -> None:
        population = replace(self._population, count=min(self._load.sessions, _CHECKED_SESSIONS))
        samples = {up: population.order(up)[:_CHECKED_PACKETS] for up in (True, False)}
        steps: list[replay.Step] = [*self._files.requests(population, population.requests)]
        for uplink, sample in samples.items():
            port = population.port_name(uplink)
            steps += (replay.Arrival(port, population.frame(who, uplink)) for who in sample)
        settings = population.settings(["net_null0", "net_null1"])
        outcome = replay.replay(settings, steps, self._files.new_folder())
        for uplink, sample in samples.items():
            sent = outcome.sent[population.port_name(not uplink)]
            if len(sent) != len(sample):
                raise Failure(f"{len(sent)} of {len(sample)} packets came out of {self._load}")
            start = population.link_bytes() + (0 if uplink else _OUTER_IPV4_AND_UDP)
            for who, record in zip(sample, sent, strict=True):
                packet = population.user_packet(who, uplink, ttl=63)
                wanted = packet if uplink else population.tunnel_header(who, packet, False) + packet
                # A SYN's MSS is lowered. That changes its last ten bytes, from the checksum on.
                end = len(wanted) - (10 if who.sends_syn else 0)
                if record.frame[start : start + end] != wanted[:end]:
                    raise Failure(f"{who} of {self._load} sent {record.frame.hex()}")
