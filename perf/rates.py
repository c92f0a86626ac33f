"""One round of one load: a capture looped from memory, and DPDK's own count of what is sent."""

import json
import socket
import statistics
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import KEDGE, Failure, config, fpc, pcap, replay
from harness.netns import Namespace, Process
from perf import scenario
from perf.cases import Load

_CHECKED_PACKETS = 500


@dataclass(frozen=True)
class Rate:
    mpps: float
    resident_bytes: int


class Bench:
    """The files of one load, made once for all of its rounds."""

    def __init__(self, load: Load, folder: Path) -> None:
        folder.mkdir()
        self.load = load
        self._folder = folder

    @cached_property
    def _device(self) -> str:
        """One capture for each worker, with the sessions that it owns."""
        load, captures = self.load, []
        order = scenario.order(load)
        for worker in range(load.workers):
            own = (session for session in order if (session + 1) % load.workers == worker)
            records = (pcap.Record(0, scenario.frame(load, session)) for session in own)
            captures.append(f"rx_pcap={pcap.write(self._folder / f'{worker}.pcap', records)}")
        return f"net_pcap0,{','.join(captures)},infinite_rx=1"

    @cached_property
    def _requests(self) -> list[Path]:
        requests = enumerate(scenario.requests(self.load))
        return [fpc.as_file(request, self._folder / f"{at}.json") for at, request in requests]

    def check_output(self) -> None:
        """Replays a sample through the same engine, so that a fast wrong answer fails."""
        load = replace(self.load, sessions=min(self.load.sessions, 65_536))
        sample = scenario.order(replace(load, packets=load.sessions))[:_CHECKED_PACKETS]
        arrivals = [replay.Arrival("link", scenario.frame(load, session)) for session in sample]
        steps: list[replay.Step] = [*self._requests[:67], *arrivals]
        sent = replay.replay(scenario.settings(load, "net_null0"), steps, self._folder).sent["link"]
        if len(sent) != len(sample):
            raise Failure(f"{len(sent)} of {len(sample)} packets came out of {load}")
        for session, record in zip(sample, sent, strict=True):
            packet = scenario.user_packet(load, session, ttl=63)
            header = b"" if load.uplink else scenario.tunnel_header(load, session, packet)
            outer = 0 if load.uplink else (40 if load.v6 else 20) + 8 * (load.tunnel == "gtpu")
            if record.frame[14 + outer :] != header + packet:
                raise Failure(f"session {session} of {load} sent {record.frame.hex()}")

    def measure(self, seconds: float) -> Rate:
        """The median of five samples, after one to warm up."""
        with TemporaryDirectory() as folder, ExitStack() as owner:
            home = Namespace(owner, Path(folder, "n"))
            process = self._start(home)
            while not _sent(home):
                if not process.running():
                    raise Failure(f"{process.name} did not start:\n{process.output()}")
                time.sleep(0.1)
            marks = []
            for _ in range(6):
                time.sleep(seconds / 6)
                marks.append((_sent(home), time.monotonic()))
            if self.load.program == "kedge":
                report = json.loads(home.run(KEDGE, "show", "drops", "--json"))
                if drops := {name: count for name, count in report["drops"].items() if count}:
                    raise Failure(f"{self.load} dropped packets: {drops}")
            rates = [(b[0] - a[0]) / (b[1] - a[1]) / 1e6 for a, b in pairwise(marks)]
            # Packet buffers are on huge pages, which this leaves out.
            resident = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096
            return Rate(statistics.median(rates), resident)

    def _start(self, home: Namespace) -> Process:
        load, runtime = self.load, str(home.folder)
        if load.program == "kedge":
            path = config.write(scenario.settings(load, self._device), home.file(".toml"))
            applied = (f"--apply={request}" for request in self._requests)
            return home.start(KEDGE, "run", f"--config={path}", *applied, RUNTIME_DIRECTORY=runtime)
        cores = "0@1,1@1" + ",2@0" * (load.workers - 1)
        eal = ["--no-pci", "--in-memory", f"--lcores={cores}", f"--vdev={self._device}"]
        queues = [f"--{name}={load.workers}" for name in ("nb-cores", "rxq", "txq")]
        options = ["--forward-mode=macswap", "--port-topology=loop", "--burst=64", "--no-flush-rx"]
        # With a statistics period it runs on without a terminal.
        options += [f"--total-num-mbufs={load.packets + 8191}", "--stats-period=3600"]
        return home.start("dpdk-testpmd", *eal, "--", *queues, *options, RUNTIME_DIRECTORY=runtime)


def _sent(home: Namespace) -> int:
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
            link.settimeout(10)
            link.connect(str(next(home.folder.rglob("dpdk_telemetry.v2*"))))
            link.recv(4096)
            link.send(b"/ethdev/stats,0")
            return int(json.loads(link.recv(16384))["/ethdev/stats"]["opackets"])
    except (OSError, TypeError, StopIteration):
        return 0
