"""A program on a capture that is looped from memory, and DPDK's own count of what it sends.

It starts once and is suspended between its rounds, since a million sessions are slow to load.
"""

import json
import os
import signal
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from harness import KEDGE, Failure, Json
from harness.netns import Namespace, Process
from perf import peers, scenario
from perf.cases import Load, Spread
from perf.files import Files
from perf.workloads import Workload

PROGRAMS = Path(KEDGE).parent
_PFCP = "127.0.0.1:8805"
_WARM_UP = 0.15
_PATIENCE = 600


@dataclass(frozen=True)
class Rate:
    mpps: float
    resident_bytes: int
    handovers_per_second: float
    # The share of the packets received that were not sent, because a hand-off ring was full.
    lost: float


def favour(process: Process) -> None:
    """Gives it the CPU ahead of other sessions, where the kernel shares the CPU by session."""
    with suppress(OSError):
        Path(f"/proc/{process.pid}/autogroup").write_text("-20")


def start_kedge(home: Namespace, load: Load, configuration: Path, requests: list[Path]) -> Process:
    command = ("run", f"--config={configuration}", *(f"--apply={path}" for path in requests))
    process = home.start(load.binary, *command, RUNTIME_DIRECTORY=str(home.folder))
    favour(process)
    deadline = time.monotonic() + _PATIENCE
    while "is ready" not in process.output():
        if not process.running() or time.monotonic() > deadline:
            raise Failure(f"kedge did not start:\n{process.output()}")
        time.sleep(0.05)
    return process


class Bench:
    def __init__(self, owner: ExitStack, load: Load, files: Files, huge_pages: bool) -> None:
        self._load = load
        self._home = home = Namespace(owner, files.new_path())
        workload = Workload.of(load, files)
        devices = workload.devices()
        self._ports, self._mean_sent_bytes = len(devices), workload.mean_sent_bytes()
        if load.program == "testpmd":
            self._process = peers.start_testpmd(home, load, devices, huge_pages)
        elif load.program == "ovs":
            if not huge_pages:
                raise Failure("Open vSwitch needs huge pages")
            self._process = peers.start_ovs(home, load, devices[0])
        else:
            settings = workload.settings(devices, huge_pages)
            if load.pfcp:
                settings["control"] = {"pfcp": _PFCP}
            elif load.binary == KEDGE:
                workload.check_output()
            configuration = files.configuration(settings)
            self._process = start_kedge(home, load, configuration, workload.requests())
        if load.pfcp:
            home.run(PROGRAMS / "pfcp", _PFCP, str(load.sessions), str(scenario.ue(load, 0)), "1")
        favour(self._process)
        self._process.wait_for(lambda: self._counts()["opackets"], "send")
        self._trace = None
        if load.traced:
            self._trace = trace = home.start(load.binary, "trace", "--context=0", "--count=0")
            trace.wait_for(lambda: "received" in trace.output(), "follow a packet")
        if load.program == "ovs":
            # Its flow cache fills from the slow path.
            time.sleep(1 + load.sessions / 20_000)
        os.kill(self._process.pid, signal.SIGSTOP)

    def measure(self, seconds: float) -> Rate:
        os.kill(self._process.pid, signal.SIGCONT)
        try:
            return self._measure(seconds)
        except Failure as failure:
            raise Failure(f"{self._load}: {failure}\n{self._process.output()[-2000:]}") from None
        finally:
            if self._process.running():
                os.kill(self._process.pid, signal.SIGSTOP)

    def _measure(self, seconds: float) -> Rate:
        load, drops, mover = self._load, self._drops(), None
        if load.handovers:
            numbers = map(str, (load.sessions, load.handovers, seconds + 2 * _WARM_UP))
            mover = self._home.start(PROGRAMS / "handovers", "127.0.0.1:50051", *numbers)
            favour(mover)
        time.sleep(_WARM_UP)
        traced = self._traced()
        first, start = self._counts(), time.monotonic()
        time.sleep(seconds)
        last, elapsed = self._counts(), time.monotonic() - start
        if not first["opackets"] or last["opackets"] <= first["opackets"]:
            raise Failure("it sent nothing")
        if self._trace and self._traced() == traced:
            raise Failure(f"the trace has stopped:\n{self._trace.output()[-500:]}")
        if mover and mover.wait():
            raise Failure(mover.output())
        if (now := self._drops()) != drops:
            raise Failure(f"its drops went from {drops} to {now}")
        sent, size = (last[name] - first[name] for name in ("opackets", "obytes"))
        if abs(size / sent / self._mean_sent_bytes - 1) > 0.02:
            raise Failure(f"the frames that it sent have {size / sent:.1f} bytes")
        # End Markers are sent too, and are not forwarded packets.
        received = last["ipackets"] - first["ipackets"]
        forwarded = received if mover else sent
        # Packet buffers are on huge pages, which this leaves out.
        resident = int(Path(f"/proc/{self._process.pid}/statm").read_text().split()[1]) * 4096
        moved = float(mover.output()) if mover else 0
        return Rate(forwarded / elapsed / 1e6, resident, moved, max(0, 1 - sent / received))

    def _traced(self) -> int:
        """A number that grows while the trace follows packets."""
        return len(self._trace.output()) if self._trace else 0

    def _drops(self) -> dict[str, int]:
        if self._load.program != "kedge":
            return {}
        drops = json.loads(self._home.run(self._load.binary, "show", "drops", "--json"))["drops"]
        # The source never waits, so it may overrun a ring between workers.
        spared = None if self._load.spread is Spread.RSS else "handoff_full"
        return {name: count for name, count in drops.items() if count and name != spared}

    def _counts(self) -> Json:
        """Sums the counts of all ports."""
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
                link.settimeout(10)
                link.connect(str(next(self._home.folder.rglob("dpdk_telemetry.v2*"))))
                link.recv(4096)
                ports = []
                for port in range(self._ports):
                    link.send(f"/ethdev/stats,{port}".encode())
                    ports.append(json.loads(link.recv(16384))["/ethdev/stats"])
                names = ("ipackets", "opackets", "obytes")
                return {name: sum(port[name] for port in ports) for name in names}
        except (OSError, TypeError, StopIteration):
            return {"opackets": 0}
