"""The Python client of `examples/`, against a running node."""

import sys
from dataclasses import replace

from harness import EXAMPLES, config
from tests.live.wire import Wire
from tests.packets import DL, downlink, ethernet, routed, tunnelled


def test_it_attaches_hands_over_monitors_and_detaches(start):
    node = start(config.example())
    access, core = Wire(node, "access0"), Wire(node, "core0")
    client = node.home.start(sys.executable, EXAMPLES / "client.py", "--period=20", "--packets=1")
    packet = downlink(4)

    client.wait_for(lambda: "attached" in client.output(), "attach")
    core.send(ethernet("core") / packet)
    assert tunnelled(access.take(1)) == [(DL, routed(packet))]

    client.wait_for(lambda: "handed over" in client.output(), "hand over")
    core.send(ethernet("core") / packet)
    _end_marker, moved = access.take(2)
    assert tunnelled([moved]) == [(replace(DL, remote="192.0.2.3", id=3001), routed(packet))]

    assert client.wait() == 0, client.output()
    assert "periodic_report: 0 packets up, 1 down" in client.output()
    assert client.output().splitlines()[-2:] == ["target_deleted: 0 packets up, 2 down", "detached"]
    assert node.show("contexts").get("contexts", []) == []
