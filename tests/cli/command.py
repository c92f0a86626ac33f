"""Runs the `kedge` command."""

import json
import subprocess

from harness import KEDGE, ROOT


def kedge(*arguments, folder=ROOT):
    command = [KEDGE, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=60)


def check(*arguments):
    """The findings of `kedge check`, whose exit status must agree with them."""
    done = kedge("check", "--json", *arguments)
    findings = json.loads(done.stdout)["findings"]
    assert done.returncode == any(own["level"] == "error" for own in findings), done.stderr
    return findings


def problems(findings):
    return [own for own in findings if own["level"] != "ok"]
