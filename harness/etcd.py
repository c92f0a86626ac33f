"""A real etcd, each member in a namespace of its own, on a network that can be partitioned."""

import itertools
import json
from contextlib import ExitStack
from pathlib import Path

from harness import ROOT, Failure, Json
from harness.netns import Namespace, Process, wait_until

_PROGRAMS = ROOT / ".venv/peers/usr/bin"


class Switch:
    """The network `subnet`.0/24. Its hosts reach it by an interface called `name`."""

    def __init__(self, home: Namespace, name: str, subnet: str) -> None:
        self.home, self._name, self._subnet = home, name, subnet
        self._ports: dict[Namespace, str] = {}
        self._numbers = itertools.count(1)
        home.ip("link add switch up type bridge", f"address add {subnet}.254/24 dev switch")
        # A bridge would take the lowest address of its ports, which come and go.
        home.ip("link set switch address 02:00:00:00:ff:fe")

    def plug(self, host: Namespace) -> str:
        """Gives the host's address."""
        number = next(self._numbers)
        port = self._ports[host] = f"port{number}"
        self.home.ip(f"link add {port} up master switch type veth peer name {self._name}")
        self.home.give(self._name, host)
        address = f"{self._subnet}.{number}"
        host.ip(f"address add {address}/24 dev {self._name}")
        return address

    def cut(self, host: Namespace) -> None:
        """Its link stays up, and its packets vanish."""
        self.home.ip(f"link set {self._ports[host]} nomaster")

    def mend(self, host: Namespace) -> None:
        self.home.ip(f"link set {self._ports[host]} master switch")


class Etcd:
    """With `tls`, a folder that has ca.pem, etcd.pem and etcd.key, clients need certificates."""

    SUBNET = "10.0.0"

    def __init__(
        self,
        owner: ExitStack,
        folder: Path,
        size: int = 3,
        tls: Path | None = None,
        syncs: bool = False,
    ) -> None:
        self.network = Switch(Namespace(owner, folder / "network"), "cluster0", self.SUBNET)
        self.homes = [Namespace(owner, folder / f"etcd{number}") for number in range(size)]
        self._addresses = [self.network.plug(home) for home in self.homes]
        self.urls = [f"http{'s' if tls else ''}://{own}:2379" for own in self._addresses]
        self._tls, self._syncs = tls, syncs
        self._processes: dict[int, Process] = {}
        for member in range(size):
            self.start(member)
        self.leader()

    def start(self, member: int) -> None:
        """One that has run before keeps its data."""
        peers = [f"http://{own}:2380" for own in self._addresses]
        options = {
            "name": member,
            "data-dir": "data",
            "listen-client-urls": self.urls[member],
            "advertise-client-urls": self.urls[member],
            "listen-peer-urls": peers[member],
            "initial-advertise-peer-urls": peers[member],
            "initial-cluster": ",".join(f"{number}={url}" for number, url in enumerate(peers)),
            # A member that comes back from a partition then causes no election.
            "pre-vote": "true",
            # Only processes are killed here, and a busy disk must not cost etcd its leader.
            "unsafe-no-fsync": not self._syncs,
        }
        if self._tls:
            options |= {
                "cert-file": self._tls / "etcd.pem",
                "key-file": self._tls / "etcd.key",
                "trusted-ca-file": self._tls / "ca.pem",
                "client-cert-auth": "true",
            }
        words = (f"--{name}={value}" for name, value in options.items())
        self._processes[member] = self.homes[member].start(_PROGRAMS / "etcd", *words)

    def kill(self, member: int) -> None:
        self._processes.pop(member).kill()

    def ctl(self, *words: str) -> str:
        """Runs etcdctl against the members that have not been killed."""
        options = ["--endpoints=" + ",".join(self.urls[own] for own in self._processes)]
        if self._tls:
            files = {"cacert": "ca.pem", "cert": "etcd.pem", "key": "etcd.key"}
            options += [f"--{name}={self._tls / file}" for name, file in files.items()]
        return self.network.home.run(_PROGRAMS / "etcdctl", *options, *words)

    def keys(self, prefix: str) -> list[str]:
        return self.ctl("get", "--prefix", "--keys-only", prefix).split()

    def statuses(self) -> dict[int, Json]:
        rows = json.loads(self.ctl("endpoint", "status", "--write-out=json"))
        return {self.urls.index(row["Endpoint"]): row["Status"] for row in rows}

    def leader(self) -> int:
        """Waits until the members agree on one of them."""
        found: list[int] = []

        def is_elected() -> bool:
            for process in self._processes.values():
                process.wait_for(lambda: True, "run")
            try:
                statuses = self.statuses()
            except (Failure, json.JSONDecodeError):
                return False
            leaders = {status.get("leader") for status in statuses.values()}
            found[:] = (n for n, own in statuses.items() if {own["header"]["member_id"]} == leaders)
            return bool(found)

        wait_until(is_elected, "etcd to elect a leader")
        return found[0]
