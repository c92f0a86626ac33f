"""Wireshark's opinion of a capture."""

import subprocess
from pathlib import Path

from harness import Failure

_OPTIONS = [
    *(f"-o{protocol}.check_checksum:TRUE" for protocol in ("ip", "udp", "tcp")),
    # RFC 5844's tunnel has no dissector of its own.
    "-dudp.port==5437,ip",
]
_CHECKSUMS = ("ip", "udp", "tcp", "icmp", "icmpv6", "gre")
_FAULTY = " || ".join(
    ["_ws.malformed", "_ws.expert.severity == error"]
    + [f"{protocol}.checksum.status == 0" for protocol in _CHECKSUMS]
)


def run(capture: Path, *arguments: str) -> str:
    command = ["tshark", "-n", "-r", str(capture), *_OPTIONS, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if done.returncode:
        raise Failure(f"tshark ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def fields(capture: Path, *names: str, where: str = "frame") -> list[list[str]]:
    """One row for each packet. A field that occurs several times is joined by commas."""
    text = run(capture, "-Y", where, "-Tfields", *(f"-e{name}" for name in names))
    return [line.split("\t") for line in text.splitlines()]


def faults(capture: Path) -> dict[int, str]:
    """The packets that are malformed or have a bad checksum in any layer, by their number."""
    rows = fields(capture, "frame.number", "frame.protocols", "_ws.expert.message", where=_FAULTY)
    return {int(number): " ".join(description) for number, *description in rows}
