"""Progress bars are for terminals only."""

import contextlib
import os
import pty
import subprocess

from harness import EXAMPLES, KEDGE, pcap
from tests.cli.command import kedge


def test_a_replay_shows_its_progress_only_on_a_terminal(tmp_path):
    capture = pcap.write(tmp_path / "in.pcap", [pcap.Record(0, bytes(1000))] * 100)
    arguments = ["replay", f"--config={EXAMPLES / 'node.toml'}", f"--in=core={capture}"]
    arguments += [f"--out={tmp_path / 'out'}"]
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run([KEDGE, *arguments], stderr=terminal, env=environment, check=True, timeout=60)
    os.close(terminal)
    drawn = b""
    with open(screen, "rb", buffering=0) as reader, contextlib.suppress(OSError):
        while part := reader.read(4096):
            drawn += part
    assert f"/{capture.stat().st_size / 1024:.2f} KiB".encode() in drawn

    [line] = kedge(*arguments).stderr.splitlines()
    assert "100 packets received" in line
