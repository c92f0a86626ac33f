"""The captures and the request files of loads, each made once."""

import itertools
from dataclasses import replace
from functools import cache
from pathlib import Path

from harness import Failure, Json, config, pcap, replay
from perf import scenario
from perf.cases import Load

_CHECKED_PACKETS = 500
_CHECKED_SESSIONS = 4000


class Files:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers = itertools.count()
        self._requests = cache(self._write_requests)

    def new_path(self, suffix: str = "") -> Path:
        return self._folder / f"{next(self._numbers)}{suffix}"

    def configuration(self, settings: Json) -> Path:
        return config.write(settings, self.new_path(".toml"))

    def requests(self, load: Load) -> list[Path]:
        return [] if load.pfcp else self._requests(replace(load, uplink=False))

    def _write_requests(self, load: Load) -> list[Path]:
        paths = []
        for text in scenario.requests(load):
            paths.append(self.new_path(".json"))
            paths[-1].write_text(text)
        return paths

    def capture(self, load: Load, worker: int = 0) -> Path:
        """Of the sessions that the worker owns or, if they are crossed, that it does not."""
        frames = list(scenario.frames(load))
        owner = (worker + load.crossed) % load.workers
        own = (session for session in scenario.order(load) if session % load.workers == owner)
        return pcap.write(self.new_path(".pcap"), (pcap.Record(0, frames[n]) for n in own))

    def device(self, load: Load) -> str:
        captures = (f"rx_pcap={self.capture(load, worker)}" for worker in range(load.workers))
        return f"net_pcap0,{','.join(captures)},infinite_rx=1"

    def check_output(self, load: Load) -> None:
        """Replays a sample through the same engine, so that a fast wrong answer fails."""
        count = min(load.sessions, _CHECKED_SESSIONS)
        load = replace(load, sessions=count, packets=count)
        sample, frames = scenario.order(load)[:_CHECKED_PACKETS], list(scenario.frames(load))
        steps: list[replay.Step] = [*self.requests(load)]
        steps += (replay.Arrival("link", frames[session]) for session in sample)
        (folder := self.new_path()).mkdir()
        sent = replay.replay(scenario.settings(load, "net_null0"), steps, folder).sent["link"]
        if len(sent) != len(sample):
            raise Failure(f"{len(sent)} of {len(sample)} packets came out of {load}")
        for session, record in zip(sample, sent, strict=True):
            if record.frame[14 + scenario.outer_bytes(load) :] != scenario.sent(load, session):
                raise Failure(f"session {session} of {load} sent {record.frame.hex()}")
