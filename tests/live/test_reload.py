"""SIGHUP, and what a node tells its service manager."""

import socket
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from harness import EXAMPLES, config
from harness.netns import PATIENCE
from harness.node import Node
from tests.live.wire import Wire
from tests.packets import PEER, PEER_MAC, ROUTER, UL, downlink, ethernet, tag_of, through, uplink

OTHER_ROUTER, OTHER_MAC = "198.51.100.3", "02:00:00:00:01:03"


def with_router(address, mac):
    settings = config.example()
    settings["route"][0]["via"] = address
    others = [own for own in settings["neighbor"] if own["address"] != ROUTER[4]]
    return settings | {"neighbor": [*others, {"address": address, "mac": mac}]}


class Served:
    def __init__(self, node):
        node.apply(EXAMPLES / "attach.json")
        self.node, self.access, self.core = node, Wire(node, "access0"), Wire(node, "core0")

    def router(self):
        """The MAC that an uplink packet is sent to."""
        self.access.send(ethernet("access") / through(UL, uplink()))
        return self.core.take(1)[0].dst


@pytest.fixture
def served(start):
    return Served(start(config.example()))


def test_routes_and_neighbours_change_under_traffic_and_no_packet_is_lost(served):
    rounds, each = 20, 300
    frame = bytes(ethernet("access") / through(UL, uplink()))
    frames = [frame[:-4] + tag.to_bytes(4) for tag in range(rounds * each)]
    routers = [(OTHER_ROUTER, OTHER_MAC), (ROUTER[4], PEER_MAC["core"])]
    with ThreadPoolExecutor(2) as pool:
        received = pool.submit(lambda: list(islice(served.core.frames(), len(frames))))
        for number in range(rounds):
            sending = pool.submit(served.access.send, *frames[number * each :][:each])
            assert served.node.reload(with_router(*routers[number % 2])).startswith("reloaded")
            sending.result()
        assert [tag_of(own) for own in received.result()] == list(range(len(frames)))
    assert {own[:6].hex(":") for own in received.result()} == {mac for _, mac in routers}
    # The kernel's own IPv6 reaches a tap before the test can turn that off.
    assert served.node.counters().drops.keys() <= {"martian", "no_listener"}
    assert served.router() == PEER_MAC["core"]


def test_a_new_mac_reaches_the_tunnels_that_are_set_up(served):
    settings = config.example()
    next(own for own in settings["neighbor"] if own["address"] == PEER[4])["mac"] = OTHER_MAC
    served.node.reload(settings)
    served.core.send(ethernet("core") / downlink())
    assert served.access.take(1)[0].dst == OTHER_MAC


def test_routes_from_requests_outlive_a_reload_and_the_reverse(served):
    route = {"prefix": "203.0.113.0/24", "via": ["198.51.100.4"]}
    settings = with_router(OTHER_ROUTER, OTHER_MAC)
    settings["neighbor"].append({"address": "198.51.100.4", "mac": "02:00:00:00:01:04"})
    served.node.apply({"kedge:routing": {"instance": [{"name": "default", "route": [route]}]}})
    served.node.reload(settings)
    assert served.router() == "02:00:00:00:01:04"

    clash = settings | {"route": [{"prefix": route["prefix"], "via": OTHER_ROUTER}]}
    assert "not reloaded" in served.node.reload(clash)
    served.node.apply({"kedge:delete": ["/kedge:routing"]})
    assert served.router() == OTHER_MAC


def test_a_bad_file_is_named_and_changes_nothing(served):
    node, moved = served.node, with_router(OTHER_ROUTER, OTHER_MAC)
    for changes, cause in [
        ({"rout": []}, "unknown key `rout`"),
        ({"route": [{"prefix": "0.0.0.0/0", "via": "10.9.9.9"}]}, "10.9.9.9"),
        ({"forwarding": {"clamp_mss": False}}, "`forwarding` has changed"),
        ({"control": {"grpc": "127.0.0.1:50099"}}, "`control.grpc` has changed"),
    ]:
        outcome = node.reload(moved | changes)
        assert outcome.startswith("not reloaded")
        assert cause in outcome
    node.file.unlink()
    assert "No such file" in node.reload()
    assert served.router() == PEER_MAC["core"]
    node.reload(moved)
    assert served.router() == OTHER_MAC


def test_the_service_manager_hears_of_each_state(namespace):
    home = namespace()
    manager = home.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind(str(home.folder / "notify"))
    manager.settimeout(PATIENCE)

    def told():
        return dict(line.split("=", 1) for line in manager.recv(4096).decode().splitlines())

    node = Node(home, config.example(), NOTIFY_SOCKET=manager.getsockname())
    assert told()["READY"] == "1"
    node.apply(EXAMPLES / "attach.json")
    node.reload(config.example(role="access"))
    assert told().keys() == {"RELOADING", "MONOTONIC_USEC"}
    assert "`role` has changed" in told()["STATUS"]
    node.stop()
    assert told() == {"STOPPING": "1"}
