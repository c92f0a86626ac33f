"""Health, readiness, the watchdog and the log."""

import json
import os
import resource
import signal
import socket
from pathlib import Path

from harness import EXAMPLES, KEDGE, config
from harness.netns import PATIENCE, wait_until
from harness.node import Node
from harness.process import thread_held
from tests.monitoring.tools import get

WELL = [(200, "healthy\n"), (200, "ready\n")]


def probes(home):
    return [get(home, path) for path in ("/healthz", "/readyz")]


def run(home, settings, *options):
    file = config.write(settings, home.file(".toml"))
    process = home.start(KEDGE, "run", "--config", file, *options, RUNTIME_DIRECTORY=".")
    process.wait_for(lambda: "kedge is ready" in process.output(), "start")
    return process, file


def test_the_probes_pass_by_the_time_that_the_service_manager_is_told(namespace):
    home = namespace()
    manager = home.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind(str(home.folder / "notify"))
    manager.settimeout(PATIENCE)
    node = Node(home, config.example(), NOTIFY_SOCKET=manager.getsockname())
    assert "READY=1" in manager.recv(4096).decode().splitlines()
    assert probes(home) == WELL
    assert get(home, "/") == (404, "kedge serves /metrics, /healthz and /readyz here\n")
    node.stop()


def test_a_stalled_worker_fails_the_probes_and_one_that_stays_so_ends_the_process(namespace):
    home, core = namespace(), max(os.sched_getaffinity(0))
    node, _ = run(home, config.example(dpdk={"workers": [core], "stall_timeout": "5s"}))
    resource.prlimit(node.pid, resource.RLIMIT_CORE, (0, 0))
    cause = f"the worker on core {core} has stalled"
    with thread_held(node.pid, "worker"):
        wait_until(lambda: probes(home) == [(503, f"{cause}\n")] * 2, "the probes to fail")
    wait_until(lambda: probes(home) == WELL, "the probes to pass")

    with thread_held(node.pid, "worker"):
        status = Path(f"/proc/{node.pid}/status")
        wait_until(lambda: "\nState:\tZ" in status.read_text(), "the process to end")
    assert node.wait() == -signal.SIGABRT
    assert f"{cause} for 5s, so the node ends" in node.output()


def test_every_line_of_a_json_log_is_json_even_dpdks_and_hostile_text(namespace):
    home = namespace()
    options = ["--log-format=json", "--log-level=debug", "--apply", EXAMPLES / "attach.json"]
    node, file = run(home, config.example(), *options)
    file.write_text('"a\\"}\\nforged \\u001b[2J" = 1\n')
    os.kill(node.pid, signal.SIGHUP)
    node.wait_for(lambda: "not reloaded" in node.output(), "refuse the file")
    assert node.stop() == 0

    assert "\x1b" not in node.output()
    # Standard output has the one line that says that the node is ready.
    lines = [line for line in node.output().splitlines() if not line.startswith("kedge is ready")]
    events = [json.loads(line) for line in lines]
    assert all(event.keys() >= {"timestamp", "level", "message"} for event in events)
    assert any("EAL" in event["message"] for event in events)
    [refusal] = [event for event in events if "forged" in event["message"]]
    assert refusal["level"] == "ERROR"
