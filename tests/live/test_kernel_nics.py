"""Ports on interfaces that the kernel keeps: one end of a veth pair each."""

import socket

import pytest

from harness import EXAMPLES, config
from harness.netns import wait_until
from harness.node import Node
from tests.live.wire import Wire
from tests.packets import (
    DL,
    NODE_MAC,
    UL,
    downlink,
    ethernet,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)


@pytest.mark.parametrize("driver", ["net_af_packet", "net_af_xdp"])
def test_a_subscriber_is_served_on_veth_pairs(namespace, driver):
    home, settings = namespace(), config.example()
    home.sysctl("ipv6/conf/default/disable_ipv6", 1)
    for index, port in enumerate(settings["port"]):
        name = port["name"]
        home.ip(f"link add {name}-nic up type veth peer {name}0", f"link set {name}0 up")
        port["device"] = f"{driver}{index},iface={name}-nic"
    node = Node(home, settings)
    node.wait_until_ready()
    node.apply(EXAMPLES / "attach.json")
    access, core = Wire(node, "access0"), Wire(node, "core0")

    for size in (64, 1464):
        up, down = ([make(size=size, tag=n) for n in range(50)] for make in (uplink, downlink))
        access.send(*(ethernet("access") / through(UL, packet) for packet in up))
        assert plain(core.take(50)) == [routed(packet) for packet in up]
        core.send(*(ethernet("core") / packet for packet in down))
        assert tunnelled(access.take(50)) == [(DL, routed(packet)) for packet in down]

    # The kernel at the far end finds the node by ARP.
    home.ip("address add 192.0.2.9/24 dev access0")
    home.socket(socket.AF_INET, socket.SOCK_DGRAM).sendto(b"", ("192.0.2.1", 9))
    wait_until(lambda: NODE_MAC["access"] in home.ip("neighbor show 192.0.2.1"), "the node's MAC")
    node.stop(counts_buffers=driver != "net_af_xdp")
