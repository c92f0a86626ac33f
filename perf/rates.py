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
from perf.cases import Load
from perf.files import Files

PROGRAMS = Path(KEDGE).parent
_PFCP = "127.0.0.1:8805"
_WARM_UP = 0.15
_PATIENCE = 600


@dataclass(frozen=True)
class Rate:
    mpps: float
    resident_bytes: int
    handovers_per_second: float


def favour(process: Process) -> None:
    """Gives it the CPU ahead of other sessions, where the kernel shares the CPU by session."""
    with suppress(OSError):
        Path(f"/proc/{process.pid}/autogroup").write_text("-20")


def start_kedge(home: Namespace, load: Load, settings: Json, files: Files) -> Process:
    applied = (f"--apply={request}" for request in files.requests(load))
    command = ("run", f"--config={files.configuration(settings)}", *applied)
    process = home.start(KEDGE, *command, RUNTIME_DIRECTORY=str(home.folder))
    favour(process)
    deadline = time.monotonic() + _PATIENCE
    while "is ready" not in process.output():
        if not process.running() or time.monotonic() > deadline:
            raise Failure(f"kedge did not start:\n{process.output()}")
        time.sleep(0.05)
    return process


class Bench:
    def __init__(self, owner: ExitStack, load: Load, files: Files) -> None:
        self._load = load
        self._home = home = Namespace(owner, files.new_path())
        device = files.device(load)
        if load.program == "testpmd":
            self._process = peers.start_testpmd(home, load, device)
        elif load.program == "ovs":
            self._process = peers.start_ovs(home, load, device)
        elif load.pfcp:
            settings = scenario.settings(load, device) | {"control": {"pfcp": _PFCP}}
            self._process = start_kedge(home, load, settings, files)
            home.run(PROGRAMS / "pfcp", _PFCP, str(load.sessions), str(scenario.ue(load, 0)), "1")
        else:
            files.check_output(load)
            self._process = start_kedge(home, load, scenario.settings(load, device), files)
        favour(self._process)
        self._process.wait_for(lambda: self._counts()["opackets"], "send")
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
        first, start = self._counts(), time.monotonic()
        time.sleep(seconds)
        last, elapsed = self._counts(), time.monotonic() - start
        if not first["opackets"] or last["opackets"] <= first["opackets"]:
            raise Failure("it sent nothing")
        if mover and mover.wait():
            raise Failure(mover.output())
        if (now := self._drops()) != drops:
            raise Failure(f"its drops went from {drops} to {now}")
        sent, size = (last[name] - first[name] for name in ("opackets", "obytes"))
        if abs(size / sent / scenario.mean_sent_bytes(load) - 1) > 0.02:
            raise Failure(f"the frames that it sent have {size / sent:.1f} bytes")
        # End Markers are sent too, and are not forwarded packets.
        forwarded = last["ipackets"] - first["ipackets"] if mover else sent
        # Packet buffers are on huge pages, which this leaves out.
        resident = int(Path(f"/proc/{self._process.pid}/statm").read_text().split()[1]) * 4096
        return Rate(forwarded / elapsed / 1e6, resident, float(mover.output()) if mover else 0)

    def _drops(self) -> dict[str, int]:
        if self._load.program != "kedge":
            return {}
        drops = json.loads(self._home.run(KEDGE, "show", "drops", "--json"))["drops"]
        # The source never waits, so it may overrun a ring between workers.
        spared = "handoff_full" if self._load.crossed else None
        return {name: count for name, count in drops.items() if count and name != spared}

    def _counts(self) -> Json:
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
                link.settimeout(10)
                link.connect(str(next(self._home.folder.rglob("dpdk_telemetry.v2*"))))
                link.recv(4096)
                link.send(b"/ethdev/stats,0")
                return dict(json.loads(link.recv(16384))["/ethdev/stats"])
        except (OSError, TypeError, StopIteration):
            return {"opackets": 0}
