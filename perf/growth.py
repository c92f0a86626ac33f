"""What one more route or rule costs a running node beside 5,000 of them, and beside 50,000."""

import json
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from http.client import HTTPConnection
from ipaddress import IPv4Address
from pathlib import Path
from statistics import mean

from harness import Failure, Json
from harness.netns import Namespace
from perf import scenario
from perf.cases import Load
from perf.files import Files
from perf.rates import start_kedge

_SIZES = (5000, 50_000)
_TARGET = 3
# So many include the rare addition that stores and compiles even the larger table whole again.
_ADDITIONS = 3500
_ACLS = "ietf-access-control-list:acls"


def _prefix(number: int) -> str:
    """These are all different, and scattered over 16.0.0.0/4."""
    return f"{IPv4Address(0x1000_0000 + (number * 648_391 % 2**20 << 8))}/24"


def _routes(numbers: range) -> Json:
    routes = [{"prefix": _prefix(n), "via": ["192.0.2.2"]} for n in numbers]
    return {"kedge:routing": {"instance": [{"name": "default", "route": routes}]}}


def _aces(numbers: range) -> Json:
    def ace(n: int) -> Json:
        port = {"destination-port": {"port": 1 + n % 1000}}
        matches = {"ipv4": {"source-ipv4-network": _prefix(n)}, "tcp": port}
        return {"name": f"e{n}", "matches": matches, "actions": {"forwarding": "drop"}}

    point = {"interface-id": "link", "ingress": {"acl-sets": {"acl-set": [{"name": "a"}]}}}
    acl = {"name": "a", "aces": {"ace": [ace(n) for n in numbers]}}
    return {_ACLS: {"acl": [acl], "attachment-points": {"interface": [point]}}}


@dataclass(frozen=True)
class _Kind:
    name: str
    request: Callable[[range], Json]


class _Node:
    """A node with a store on disk, which is sent its additions over RESTCONF."""

    def __init__(self, owner: ExitStack, files: Files, kind: _Kind, size: int) -> None:
        self._kind, self._count = kind, size
        self.seconds: list[float] = []
        home = Namespace(owner, files.new_path())
        settings = scenario.settings(Load(), "net_null0,no-rx=1")
        settings |= {"state": {"dir": str(home.folder / "state")}, "dpdk": {"eal": ["--no-huge"]}}
        first = files.requests((kind, size), lambda: [json.dumps(kind.request(range(size)))])
        self._process = start_kedge(home, Load(), files.configuration(settings), first)
        self._connection = HTTPConnection("127.0.0.1:8181")
        self._connection.sock = home.socket(socket.AF_INET, socket.SOCK_STREAM)
        self._connection.sock.connect(("127.0.0.1", 8181))
        self._connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # The first reply waits until the large request has been stored.
        self.add()
        self.seconds.clear()
        self._written_before = self._written()

    def add(self) -> None:
        request = self._kind.request(range(self._count, self._count + 1))
        self._count += 1
        [tree], body = request, json.dumps(request).encode()
        start = time.perf_counter()
        headers = {"Content-Type": "application/yang-data+json"}
        self._connection.request("PATCH", f"/restconf/data/{tree}", body, headers)
        reply = self._connection.getresponse()
        text = reply.read()
        self.seconds.append(time.perf_counter() - start)
        if reply.status != 204:
            raise Failure(f"{self._kind.name}: {reply.status} {text!r}")

    def _written(self) -> int:
        lines = Path(f"/proc/{self._process.pid}/io").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("wchar"))

    def costs(self) -> tuple[float, float, float]:
        """The mean and the longest time in milliseconds, and the mean kilobytes written."""
        written = (self._written() - self._written_before) / len(self.seconds)
        return 1e3 * mean(self.seconds), 1e3 * max(self.seconds), written / 1e3


def measure(files: Files) -> list[Json]:
    lines = ["one more   beside   mean ms   longest ms   kB written"]
    for kind in (_Kind("route", _routes), _Kind("ACL rule", _aces)):
        with ExitStack() as owner:
            nodes = [_Node(owner, files, kind, size) for size in _SIZES]
            for _ in range(_ADDITIONS):
                for node in nodes:
                    node.add()
            small, large = costs = [node.costs() for node in nodes]
        for size, (took, longest, written) in zip(_SIZES, costs, strict=True):
            lines.append(f"{kind.name:<9}{size:>8,}{took:>10.2f}{longest:>13.1f}{written:>13.1f}")
        times, sizes = large[0] / small[0], large[2] / small[2]
        verdict = "met" if max(times, sizes) <= _TARGET else "missed"
        ratios = f"{times:>10.2f}{'':>13}{sizes:>13.2f}"
        lines.append(f"{kind.name:<9}{'ratio':>8}{ratios}   (target {_TARGET}, {verdict})")
    return [{"program": "growth", "output": "\n".join(lines)}]
