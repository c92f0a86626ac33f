"""Network namespaces, and programs within them, that cannot outlive this process.

A namespace has no name on the host. It lasts as long as a file descriptor or a process refers to
it, and each process is killed by the kernel when its parent ends.
"""

import ctypes
import itertools
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness import Failure

PATIENCE = 60.0  # seconds; only a fault makes anything take this long

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result:
        cause = os.strerror(ctypes.get_errno())
        raise Failure(f"cannot use a network namespace, which needs root: {cause}")


@contextmanager
def _returning() -> Iterator[None]:
    """Brings the thread back to the namespace that it is in now."""
    with open(_OWN) as home:
        try:
            yield
        finally:
            if os.stat(_OWN).st_ino != os.fstat(home.fileno()).st_ino:
                _check(_libc.setns(home.fileno(), _CLONE_NEWNET))


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what}")
        time.sleep(0.02)


class Process:
    """A program in the background, with its output in a file."""

    def __init__(self, command: list[str], log: Path, environment: dict[str, str]) -> None:
        self.name = Path(command[0]).name
        self._log = log
        with log.open("w") as file:
            # In a session of its own it does not see Ctrl-C, so its owner can stop it in order.
            self._child = subprocess.Popen(
                ["setpriv", "--pdeathsig=KILL", *command],
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=log.parent,
                env=os.environ | {"LC_ALL": "C"} | environment,
                start_new_session=True,
            )
        self.pid = self._child.pid

    def output(self) -> str:
        return self._log.read_text(errors="replace")

    def running(self) -> bool:
        return self._child.poll() is None

    def wait_for(self, condition: Callable[[], object], what: str) -> None:
        """Waits for something that the program should bring about while it runs."""
        wait_until(lambda: not self.running() or condition(), f"{self.name} to {what}")
        if not self.running():
            raise Failure(f"{self.name} did not {what}:\n{self.output()}")

    def wait(self, seconds: float = PATIENCE) -> int:
        try:
            return self._child.wait(seconds)
        except subprocess.TimeoutExpired:
            self.kill()
            raise Failure(f"{self.name} did not end in time:\n{self.output()[-2000:]}") from None

    def stop(self) -> int:
        self._child.terminate()
        return self.wait()

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()


class Namespace:
    """Has only a loopback interface at first. `owner` ends it with all that was started in it."""

    def __init__(self, owner: ExitStack, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self._owner = owner
        self._numbers = itertools.count()
        with _returning():
            _check(_libc.unshare(_CLONE_NEWNET))
            self._descriptor = os.open(_OWN, os.O_RDONLY)
        owner.callback(os.close, self._descriptor)
        # A new namespace inherits the host's IPv4 settings.
        for scope in ("all", "default"):
            self.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
            self.sysctl(f"ipv6/conf/{scope}/accept_dad", 0)
        self.ip("link set lo up")

    @contextmanager
    def _entered(self) -> Iterator[None]:
        with _returning():
            _check(_libc.setns(self._descriptor, _CLONE_NEWNET))
            yield

    def file(self, suffix: str) -> Path:
        """A path that is not yet in use."""
        return self.folder / f"{next(self._numbers)}{suffix}"

    def sysctl(self, name: str, value: int) -> None:
        with self._entered():
            Path("/proc/sys/net", name).write_text(str(value))

    def start(self, *command: str | Path, **environment: str) -> Process:
        with self._entered():
            process = Process([str(word) for word in command], self.file(".log"), environment)
        self._owner.callback(process.kill)
        return process

    def run(self, *command: str | Path, **environment: str) -> str:
        process = self.start(*command, **environment)
        if status := process.wait():
            output = process.output()[-2000:]
            raise Failure(f"{process.name} ended with status {status}:\n{output}")
        return process.output()

    def ip(self, *commands: str) -> str:
        script = self.file(".ip")
        script.write_text("".join(f"{command}\n" for command in commands))
        return self.run("ip", "-batch", script)

    def give(self, link: str, to: "Namespace") -> None:
        """Moves an interface to another namespace, and brings it up there."""
        self.ip(f"link set {link} netns /proc/{os.getpid()}/fd/{to._descriptor}")
        to.ip(f"link set {link} up")

    def socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        with self._entered():
            return self._owner.enter_context(socket.socket(family, kind, protocol))
