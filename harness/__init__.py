"""Drives the built `kedge` binary from outside, for the tests, the demo and the benchmarks."""

import os
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "examples"
KEDGE = os.path.abspath(os.environ.get("KEDGE", ROOT / "target/debug/kedge"))

Json = dict[str, Any]


class Failure(Exception):
    """A program did not do what it should. The message is meant for the user."""
