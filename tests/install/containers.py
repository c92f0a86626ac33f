"""Commands on the host and in containers."""

import os
import subprocess

from harness import ROOT

SANDBOX = ROOT / "docker/sandbox"
LONGEST = 900  # seconds; only a fault makes a build take this long


def attempt(*command, **environment):
    return subprocess.run(
        command,
        cwd=ROOT,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=LONGEST,
    )


def run(*command, **environment):
    result = attempt(*command, **environment)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-6000:]
    return result.stdout


class Container:
    """Runs in the background, with no network but its loopback."""

    def __init__(self, owner, start, *arguments):
        self.id = run(*start, "--detach", "--network=none", *arguments).strip()
        owner.callback(attempt, "docker", "rm", "--force", self.id)

    def sh(self, script):
        return run("docker", "exec", self.id, "sh", "-ec", script).strip()

    def can(self, script):
        return attempt("docker", "exec", self.id, "sh", "-ec", script).returncode == 0
