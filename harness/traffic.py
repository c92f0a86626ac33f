"""ping and iperf3 between namespaces."""

import json
import re
from dataclasses import dataclass

from harness import Failure
from harness.netns import Namespace


@dataclass(frozen=True)
class Echoes:
    sent: int
    times: list[float]  # in milliseconds, one for each request that was answered

    @property
    def answered(self) -> int:
        return len(self.times)


class Ping:
    """Starts at once, and runs in the background."""

    def __init__(
        self, host: Namespace, target: str, count: int, *options: str, interval: float = 0.02
    ) -> None:
        self._count = count
        # With a deadline, ping waits for late replies, and sends on until it has `count` of them.
        limits = [f"-c{count}", f"-i{interval}", f"-w{round(count * interval) + 5}"]
        self._process = host.start("ping", "-n", *limits, *options, target)

    def _times(self) -> dict[int, float]:
        replies = re.findall(r"icmp_seq=(\d+) ttl=\d+ time=([\d.]+)", self._process.output())
        return {int(number): float(time) for number, time in replies}

    def replies(self) -> int:
        return len(self._times())

    def wait_for_replies(self, count: int) -> None:
        self._process.wait_for(lambda: self.replies() >= count, f"get {count} replies")

    def result(self) -> Echoes:
        self._process.wait()
        times = self._times()
        return Echoes(self._count, [times[n] for n in range(1, self._count + 1) if n in times])

    def finish(self) -> Echoes:
        """Ends early, and counts the requests up to the last that was answered."""
        self._process.kill()
        self._count = max(self._times())
        return self.result()


class Download:
    """An iperf3 stream from `server` to `client`. It starts at once, and runs in the background."""

    UDP_PAYLOAD = 1400

    def __init__(
        self,
        client: Namespace,
        server: Namespace,
        address: str,
        seconds: int,
        *options: str,
        port: int = 5201,
        udp_rate: float | None = None,
    ) -> None:
        listener = server.start("iperf3", "--server", "--one-off", "--forceflush", f"-p{port}")
        listener.wait_for(lambda: "listening" in listener.output(), "listen")
        command = ["iperf3", f"-c{address}", f"-p{port}", f"-t{seconds}", "-i0.1", "-R", "--json"]
        if udp_rate:
            command += ["--udp", f"-b{udp_rate:.0f}", f"-l{self.UDP_PAYLOAD}", "-w2M"]
        self._process = client.start(*command, *options)
        self._listener = listener

    def wait_until_flowing(self) -> None:
        self._listener.wait_for(lambda: "connected to" in self._listener.output(), "start")

    def rate(self, start: float = 1, end: float = float("inf")) -> float:
        """Waits for the end, and gives the payload that arrived in a span of seconds, in bit/s."""
        if self._process.wait() or "error" in (report := json.loads(self._process.output())):
            raise Failure(f"iperf3 failed:\n{self._process.output()[-500:]}")
        self._listener.kill()
        sums = (interval["sum"] for interval in report["intervals"])
        kept = [part for part in sums if start < part["end"] and part["start"] < end]
        return float(8 * sum(part["bytes"] for part in kept) / sum(p["seconds"] for p in kept))
