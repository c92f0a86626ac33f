"""`make demo`: its claims hold, and it leaves nothing behind."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from harness import ROOT


def host_network():
    return os.listdir("/sys/class/net"), subprocess.check_output(["ip", "netns"])


@pytest.fixture
def demo(tmp_path):
    """Starts the demo. Afterwards none of its files, processes or interfaces may remain."""
    before, started = host_network(), []

    def run(*prefix):
        command = [*prefix, sys.executable, "-m", "demo"]
        environment = os.environ | {"TMPDIR": str(tmp_path)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(subprocess.Popen(command, cwd=ROOT, env=environment, **pipes))
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.communicate()
    assert list(tmp_path.iterdir()) == []
    folders = (os.path.realpath(link) for link in Path("/proc").glob("[0-9]*/cwd") if link.exists())
    assert [folder for folder in folders if folder.startswith(str(tmp_path))] == []
    assert host_network() == before


@pytest.mark.alone
def test_every_claim_holds_live(demo):
    process = demo()
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0, output
    assert "the UE pings the server" in output


def test_without_privileges_it_says_what_it_needs_and_replays(demo):
    process = demo("setpriv", "--bounding-set=-sys_admin,-net_admin")
    output, _ = process.communicate(timeout=120)
    assert process.returncode == 0, output
    assert "Live traffic needs" in output
    assert "kedge replay" in output


def test_ctrl_c_ends_it_cleanly(demo):
    process = demo("env", "--default-signal=INT")
    assert any("2. Classify" in line for line in process.stdout)
    process.send_signal(signal.SIGINT)
    output, _ = process.communicate(timeout=60)
    assert process.returncode == 130, output
    assert "Traceback" not in output
