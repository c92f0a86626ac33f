"""`kedge top`"""

import re
import time
from dataclasses import replace

import pytest

from harness import KEDGE, fpc
from harness.netns import Namespace
from harness.node import Node, tap
from harness.terminal import Terminal
from tests.packets import DL, UL, downlink, ethernet
from tests.trace.conftest import ODD_UE, PFCP_UE
from tests.trace.tracing import refusal

TOP = KEDGE, "top", "--interval=0.2"


def number(figure):
    return float(figure.replace("k", "e3").replace("M", "e6").rstrip("%"))


def test_one_view_ranks_subscribers_and_adds_up(upf):
    """The last context lies beyond the first turn of a sweep."""
    crowd = [f"100.65.{n >> 8}.{n & 255}" for n in range(1100)]
    tunnels = (replace(UL, id=5000 + n) for n in range(1100))
    each = zip(crowd, tunnels, strict=True)
    upf.node.apply(fpc.create(*(fpc.context(ue, [f"{ue}/32"], ul=ul, dl=DL) for ue, ul in each)))
    sizes = {PFCP_UE: 1400, "100.64.0.1": 700, crowd[-1]: 300, ODD_UE: 100, "100.64.9.9": 100}
    frames = [bytes(ethernet("core") / downlink(ue=ue, size=size)) for ue, size in sizes.items()]
    top = upf.home.start(KEDGE, "top", "--once")
    while top.running():
        for frame in frames:
            upf.links["core"].send(frame)
        time.sleep(0.005)
    assert top.wait() == 0
    summary, *panels = top.output().split("\n\n")
    assert summary.startswith("sessions: 1103 ")
    ports, workers, slices, busiest, drops = (
        [re.split("  +", line.strip()) for line in panel.splitlines()[2:]] for panel in panels
    )
    names = [f"SEID {upf.seid}", "ue-1", crowd[-1], r'a"\u{1b}[2J\nb']
    assert [row[0] for row in busiest] == names
    assert [row[2] for row in busiest] == ["0"] * 4

    # Each reading is taken at its own moment, so the sums are rough.
    def about(value):
        return pytest.approx(value, rel=0.4)

    rounds = number(ports[1][2]) / len(frames)
    assert rounds > 0
    assert number(busiest[0][3]) == about(rounds * 1400 * 8)
    assert sum(number(row[2]) for row in workers) == about(rounds * len(frames))
    assert 0 < sum(number(row[4]) for row in workers) <= 200
    [broadband] = [row for row in slices if row[:2] == ["access", "broadband"]]
    assert number(broadband[2]) == about(rounds * 750 * 8)
    assert broadband[3:5] == ["30.0M", "80.0M"]
    assert (drops[0][0], number(drops[0][1])) == ("no_context", about(rounds))


def assert_restored(terminal):
    terminal.text()
    assert not terminal.is_raw()
    for mode, last in ((b"1049", b"l"), (b"25", b"h")):  # the other screen, and the cursor
        assert re.findall(rb"\x1b\[\?" + mode + b"([hl])", terminal.written)[-1] == last


@pytest.mark.parametrize("key", [b"q", b"\x03", None], ids=["q", "ctrl-c", "sigterm"])
def test_it_fits_any_size_and_restores_the_terminal(owner, upf, key):
    terminal = Terminal(owner, upf.home, (30, 100), *TOP)
    terminal.wait_for("Ports", "Workers", "broadband", "Busiest subscribers", "Drops")
    assert terminal.is_raw()
    terminal.resize(2, 5)
    terminal.wait_for("kedg")
    terminal.resize(16, 60)
    terminal.wait_for("Slices (2 of 6)")
    if key:
        terminal.type(key)
    assert (terminal.process.wait() if key else terminal.process.stop()) == 0
    assert_restored(terminal)


def test_it_ends_with_the_cause_when_the_node_stops(owner, tmp_path):
    node = Node(Namespace(owner, tmp_path / "node"), {"port": [tap(0, "n3", [])]})
    node.wait_until_ready()
    terminal = Terminal(owner, node.home, (24, 80), *TOP)
    terminal.wait_for("n3")
    node.stop()
    assert terminal.process.wait() == 1
    assert "node" in terminal.process.output()
    assert_restored(terminal)


def test_without_a_terminal_it_names_the_way_out(upf):
    assert "needs a terminal; --once" in refusal(upf.home, "top")
    assert "from 0.2 to 60" in refusal(upf.home, "top", "--once", "--interval=0")
