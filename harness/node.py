"""A running `kedge`."""

import json
import os
import re
import signal
from pathlib import Path

from harness import KEDGE, Failure, Json, config, fpc
from harness.counters import Counters
from harness.netns import Namespace


class Node:
    """It has the namespace to itself, and so listens at the default gRPC address."""

    def __init__(self, home: Namespace, settings: Json, **environment: str) -> None:
        self.home = home
        self.file = config.write(settings, home.file(".toml"))
        # DPDK would keep its sockets in /var/run. Their paths must be short, so it is relative.
        environment |= {"RUNTIME_DIRECTORY": ".", "KEDGE_LOG": "info"}
        self._process = home.start(KEDGE, "run", "--config", self.file, **environment)

    @property
    def pid(self) -> int:
        return self._process.pid

    def wait_until_ready(self) -> None:
        self._process.wait_for(lambda: "kedge is ready" in self._process.output(), "start")

    def _command(self, *arguments: str | Path) -> str:
        return self.home.run(KEDGE, *arguments, "--endpoint=http://127.0.0.1:50051")

    def apply(self, *requests: fpc.Request) -> None:
        """Sends them one after the other. Fails at the first that is refused."""
        self._command("apply", *(fpc.as_file(each, self.home.file(".json")) for each in requests))

    def reload(self, settings: Json | None = None) -> str:
        """Saves `settings` if there are any, and sends SIGHUP. Gives the log's line about it."""

        def outcomes() -> list[str]:
            return re.findall("(?:not )?reloaded.*", self._process.output())

        if settings:
            config.write(settings, self.file)
        before = len(outcomes())
        os.kill(self.pid, signal.SIGHUP)
        self._process.wait_for(lambda: len(outcomes()) > before, "reload")
        return outcomes()[-1]

    def show(self, *subject: str) -> Json:
        report: Json = json.loads(self._command("show", *subject, "--json"))
        return report

    def counters(self) -> Counters:
        return Counters.parse(self.show())

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        user, system = fields[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def stop(self, counts_buffers: bool = True) -> None:
        """Fails unless the node ends cleanly, with every mbuf back in its pool."""
        status = self._process.stop()
        log = self._process.output()
        if status or ("every mbuf is back in its pool" in log) != counts_buffers:
            raise Failure(f"kedge did not stop cleanly (status {status}):\n{log}")


def tap(index: int, name: str, addresses: list[str], **settings: object) -> Json:
    """A `[[port]]` whose far end is a kernel interface of the same name."""
    device = f"net_tap{index},iface={name}"
    return {"name": name, "device": device, "addresses": addresses} | settings
