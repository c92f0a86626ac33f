"""The examples that the binary holds, away from the repository."""

import os
import subprocess
from pathlib import Path

from harness import EXAMPLES, KEDGE


def write_examples(folder):
    return subprocess.run([KEDGE, "examples", folder], capture_output=True, text=True)


def test_they_carry_a_ping_and_leave_the_node_as_it_was(namespace):
    home = namespace()
    examples = home.folder / "examples"
    assert write_examples(examples).returncode == 0
    files = ["--config", examples / "node.toml", "--apply", examples / "attach.json"]
    environment = {"RUNTIME_DIRECTORY": str(home.folder)}
    node = home.start(KEDGE, "run", *files, **environment)
    node.wait_for(lambda: "kedge is ready" in node.output(), "start")

    environment["PATH"] = f"{Path(KEDGE).parent}:{os.environ['PATH']}"
    # The names of the script's namespaces stay in a /run of its own.
    script = 'mount -t tmpfs none /run && "$0" && "$0" && ip netns list'
    output = home.run("unshare", "--mount", "sh", "-c", script, examples / "ping.sh", **environment)
    assert output.count(" 3 received") == 2, output
    assert "kedge-" not in output
    assert node.stop() == 0, node.output()


def test_a_file_that_was_edited_is_not_overwritten(tmp_path):
    assert [write_examples(tmp_path).returncode for _ in range(2)] == [0, 0]
    assert (tmp_path / "node.toml").read_bytes() == (EXAMPLES / "node.toml").read_bytes()
    (tmp_path / "attach.json").unlink()
    (tmp_path / "node.toml").write_text("mine")
    refused = write_examples(tmp_path)
    assert (refused.returncode, "node.toml exists" in refused.stderr) == (1, True)
    assert (tmp_path / "node.toml").read_text() == "mine"
    assert not (tmp_path / "attach.json").exists()
