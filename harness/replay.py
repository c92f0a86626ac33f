"""Runs `kedge replay` on a script of requests, packets and pauses."""

import json
import subprocess
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from harness import KEDGE, Failure, Json, config, fpc, pcap
from harness.counters import Counters


@dataclass(frozen=True)
class Arrival:
    port: str
    frame: bytes
    gap: float = 0.001  # seconds until the next step


@dataclass(frozen=True)
class Pause:
    seconds: float


@dataclass(frozen=True)
class Capture:
    """A file that a port receives, at the times that it holds."""

    port: str
    path: Path


Step = fpc.Request | Arrival | Pause | Capture


def side_by_side(seconds: float, *flows: Arrival) -> list[Arrival]:
    """Repeats each arrival at its own gap, all of them over the same span of time."""
    events = [(n * flow.gap, flow) for flow in flows for n in range(round(seconds / flow.gap))]
    events.sort(key=lambda event: event[0])
    ends = [time for time, _ in events[1:]] + [seconds]
    return [
        Arrival(flow.port, flow.frame, end - time)
        for (time, flow), end in zip(events, ends, strict=True)
    ]


@dataclass(frozen=True)
class Outcome:
    folder: Path
    sent: dict[str, list[pcap.Record]]  # by port; a script's first packet arrives at time zero
    counters: Counters
    report: Json  # all of counters.json
    replies: list[Json]
    events: list[Json]
    status: int
    log: str


def replay(node: Json, steps: Iterable[Step], folder: Path, workers: int = 1) -> Outcome:
    """Fails if kedge does not finish, or cannot account for every packet."""
    out = folder / "out"
    command = [KEDGE, "replay", f"--config={config.write(node, folder / 'node.toml')}"]
    command += [f"--out={out}", f"--workers={workers}", *_arguments(steps, folder)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    counters = out / "counters.json"
    if done.returncode not in (0, 1) or not (counters.exists() and counters.stat().st_size):
        raise Failure(f"kedge replay ended with status {done.returncode}:\n{done.stderr}")
    report = json.loads(counters.read_text())
    outcome = Outcome(
        folder=out,
        sent={port: pcap.read(out / f"{port}.pcap") for port in report["ports"]},
        counters=Counters.parse(report),
        report=report,
        replies=json.loads((out / "replies.json").read_text()),
        events=json.loads((out / "events.json").read_text()),
        status=done.returncode,
        log=done.stderr,
    )
    received = sum(capture["packets"] for capture in report["inputs"])
    sent = sum(map(len, outcome.sent.values()))
    if missing := outcome.counters.unexplained(received, sent):
        raise Failure(
            f"{missing} packets unexplained: {received} in, {sent} out, {outcome.counters}"
        )
    return outcome


def _arguments(steps: Iterable[Step], folder: Path) -> list[str]:
    arguments: list[str] = []
    arrivals: dict[str, list[pcap.Record]] = defaultdict(list)
    now = 0.0
    for index, step in enumerate(steps):
        match step:
            case Arrival(port, frame, gap):
                arrivals[port].append(pcap.Record(now, frame))
                now += gap
            case Pause(seconds):
                if not arrivals:
                    raise ValueError("time starts with the first packet")
                now += seconds
            case Capture(port, path):
                arguments.append(f"--in={port}={path}")
            case _:
                path = fpc.as_file(step, folder / f"request-{index}.json")
                arguments.append(f"--apply={path}@{now:.9f}")
    for port, records in arrivals.items():
        arguments.append(f"--in={port}={pcap.write(folder / f'{port}.pcap', records)}")
    return arguments
