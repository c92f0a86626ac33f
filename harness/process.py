"""Looking into a running program: its memory, and its threads."""

import ctypes
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from harness import Failure
from harness.netns import wait_until

_PTRACE_DETACH, _PTRACE_SEIZE, _PTRACE_INTERRUPT = 17, 0x4206, 0x4207
_WAIT_FOR_THREADS = 0x40000000


def peak_growth(pid: int, action: Callable[[], object]) -> int:
    """How far the process's resident memory rises during the action, in bytes."""

    def peak() -> int:
        status = Path(f"/proc/{pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s+(\d+) kB", status)[0]) << 10

    Path(f"/proc/{pid}/clear_refs").write_text("5")
    before = peak()
    action()
    return peak() - before


@contextmanager
def thread_held(pid: int, name: str, asleep: bool = False) -> Iterator[None]:
    """Stops one thread as a debugger would. One that is `asleep` first holds no mutex."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    [task] = [task for task in tasks if name in (task / "comm").read_text()]
    if asleep:
        wait_until(lambda: "\nState:\tS" in (task / "status").read_text(), f"{name} to sleep")
    thread, ptrace = int(task.name), ctypes.CDLL(None, use_errno=True).ptrace
    for request in (_PTRACE_SEIZE, _PTRACE_INTERRUPT):
        if ptrace(request, thread, None, None):
            raise Failure(f"cannot stop {name}: {os.strerror(ctypes.get_errno())}")
    os.waitpid(thread, _WAIT_FOR_THREADS)
    try:
        yield
    finally:
        # If the process has ended, its parent hears of that only once the thread is collected.
        if ptrace(_PTRACE_DETACH, thread, None, None):
            os.waitpid(thread, _WAIT_FOR_THREADS)
