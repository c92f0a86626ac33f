"""`kedge trace` in the background."""

import json
import os
import signal
from contextlib import contextmanager

from harness import KEDGE


class Trace:
    def __init__(self, home, *options):
        self.process = home.start(KEDGE, "trace", *options, KEDGE_LOG="info")
        self.process.wait_for(lambda: "the trace is on" in self.process.output(), "start")

    def records(self):
        """The whole lines that `--json` has printed so far."""
        lines = self.process.output().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def result(self):
        """Waits until it ends by itself."""
        assert self.process.wait() == 0, self.process.output()
        return self.records()


@contextmanager
def tracing(home, *options):
    trace = Trace(home, "--json", "--count=0", *options)
    try:
        yield trace
    finally:
        status = trace.process.stop()
    assert status == 0, trace.process.output()


def send_at_once(upf, port, frames):
    """The frames wait in the tap, so that the node gets them in full bursts."""
    os.kill(upf.node.pid, signal.SIGSTOP)
    try:
        for frame in frames:
            upf.links[port].send(frame)
    finally:
        os.kill(upf.node.pid, signal.SIGCONT)


def refusal(home, *arguments):
    process = home.start(KEDGE, *arguments)
    assert process.wait() in (1, 2), process.output()
    return process.output()


def way(record):
    return [(step["kind"], step["name"]) for step in record["steps"] if step["kind"] != "handoff"]
