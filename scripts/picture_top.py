"""Runs `kedge top` beside a node that is given traffic, and draws its screen. It needs root.

Usage: .venv/bin/python -m scripts.picture_top docs/images/top.svg
"""

import socket
import struct
import sys
import tempfile
import time
from contextlib import ExitStack
from html import escape
from itertools import groupby
from pathlib import Path

import pyte

from harness import EXAMPLES, KEDGE, config, fpc
from harness.netns import Namespace
from harness.node import Node
from harness.terminal import Terminal

LINES, COLUMNS = 27, 94
CELL_WIDTH, CELL_HEIGHT, MARGIN = 8.4, 18, 10
# By the last two bytes of the UE's address, in frames for each tick. The last has no context.
FLOWS = {(0, 1): 20, (0, 2): 14, (0, 3): 7, (1, 1): 5, (1, 2): 2, (9, 9): 1}
TICK, SECONDS, FRAME = 0.01, 3.5, 1400
COLOURS = {
    "cd0000": "#ff7b72",
    "00cd00": "#56d364",
    "cdcd00": "#e3b341",
    "00cdcd": "#56d4dd",
    "7f7f7f": "#484f58",
}


def frame(ue: tuple[int, int]) -> bytes:
    addresses = bytes([203, 0, 113, 1, 100, 64, *ue])
    front = struct.pack("!BBHIBB", 0x45, 0, FRAME - 14, 0, 64, 17)
    checksum = -int.from_bytes(front + addresses) % 0xFFFF
    udp = struct.pack("!4H", 9, 9, FRAME - 34, 0)
    ethernet = bytes.fromhex("020000000101 020000000102 0800")
    return (ethernet + front + checksum.to_bytes(2) + addresses + udp).ljust(FRAME, b"\0")


def subscriber(name: str, ue: str, teid: int, rate: int) -> fpc.Request:
    tunnel = fpc.Tunnel("gtpu", "192.0.2.1", "192.0.2.2", teid)
    dl = fpc.profile(tunnel, qos_profile_parameters=fpc.qos(mbr=rate))
    return fpc.create(fpc.context(name, [f"100.64.{ue}/32"], ul=tunnel, dl=dl))


def measure(owner: ExitStack, folder: Path) -> pyte.Screen:
    settings = config.example()
    for port in settings["port"]:
        port["speed"] = "100M"
    home = Namespace(owner, folder / "node")
    home.sysctl("ipv6/conf/default/disable_ipv6", 1)
    node = Node(home, settings)
    node.wait_until_ready()
    node.apply(
        EXAMPLES / "slices.json",
        EXAMPLES / "attach.json",
        subscriber("ue-2", "0.2", 2, 12_000_000),
        subscriber("ue-3", "0.3", 3, 50_000_000),
        subscriber("camera", "1.1", 4, 8_000_000),
        subscriber("gateway", "1.2", 5, 8_000_000),
    )
    link = node.home.socket(socket.AF_PACKET, socket.SOCK_RAW)
    link.bind(("core0", 0))
    frames = [frame(ue) for ue, count in FLOWS.items() for _ in range(count)]
    terminal = Terminal(owner, node.home, (LINES, COLUMNS), KEDGE, "top")
    start = time.monotonic()
    for tick in range(round(SECONDS / TICK)):
        time.sleep(max(start + tick * TICK - time.monotonic(), 0))
        for each in frames:
            link.send(each)
    terminal.wait_for("camera")
    return terminal.screen


def draw(screen: pyte.Screen) -> str:
    used = len("\n".join(screen.display).rstrip().splitlines())
    width, height = round(COLUMNS * CELL_WIDTH) + 2 * MARGIN, used * CELL_HEIGHT + 2 * MARGIN
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="14" fill="#e6edf3">',
        '<rect width="100%" height="100%" rx="6" fill="#0d1117"/>',
    ]
    for line in range(used):
        cells, column, words = [screen.buffer[line][at] for at in range(COLUMNS)], 0, []
        # Each word has its own place and length, so that any font lines up.
        for (colour, bold, blank), run in groupby(cells, lambda c: (c.fg, c.bold, c.data == " ")):
            text = "".join(cell.data for cell in run)
            x, y = MARGIN + column * CELL_WIDTH, MARGIN + (line + 0.75) * CELL_HEIGHT
            style = f' fill="{COLOURS[colour]}"' if colour in COLOURS else ""
            style += ' font-weight="bold"' if bold else ""
            place = f'x="{x:.1f}" y="{y:.0f}" textLength="{len(text) * CELL_WIDTH:.1f}"'
            words += [] if blank else [f"<text {place}{style}>{escape(text)}</text>"]
            column += len(text)
        parts += ["".join(words)] if words else []
    return "\n".join([*parts, "</svg>\n"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as stack:
        Path(sys.argv[1]).write_text(draw(measure(stack, Path(temporary))))
