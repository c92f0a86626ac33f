"""A node that shares its host: the kernel's use of a port, and N6 behind the kernel's NAT."""

import socket

from scapy.layers.inet import UDP

from harness import config
from harness.netns import PATIENCE
from tests.packets import NODE, ROUTER, SERVER, SERVER_PORT, UE, inner_packets, uplink
from tests.pfcp import rules as r
from tests.pfcp.smf import Smf


def test_the_kernel_shares_a_port_through_its_tap(own_upf):
    ports = config.example()["port"]
    ports[0]["kernel_tap"] = "host0"
    upf = own_upf(port=ports, control={"pfcp": "0.0.0.0"})
    upf.home.ip(f"address add {NODE[4]}/24 dev host0", "link set host0 up")
    upf.outside.ip("address add 192.0.2.7/24 dev access0")
    # PFCP, ARP and GTP-U all use the one port and its one address.
    smf = Smf(upf.outside, "192.0.2.7", NODE[4], upf.transcript)
    smf.associate()
    smf.establish(*r.simple())
    upf.up(uplink())
    upf.take("core")
    listener = upf.outside.socket(socket.AF_INET, socket.SOCK_STREAM)
    listener.bind(("192.0.2.7", 80))
    listener.listen()
    client = upf.home.socket(socket.AF_INET, socket.SOCK_STREAM)
    client.settimeout(PATIENCE)
    client.connect(("192.0.2.7", 80))
    assert client.getsockname()[0] == NODE[4]
    upf.stop()


def test_n6_on_a_tap_is_masqueraded_by_the_kernel(own_upf):
    neighbors = config.example()["neighbor"][:1]
    upf = own_upf(neighbor=neighbors)
    upf.outside.give("core0", upf.home)
    upf.home.sysctl("ipv4/ip_forward", 1)
    upf.home.ip(
        f"address add {ROUTER[4]}/24 dev core0",
        "route add 100.64.0.0/10 via 198.51.100.1",
        "link add wan up type veth peer name internet",
        "address add 203.0.113.1/24 dev wan",
    )
    upf.home.give("internet", upf.outside)
    upf.outside.ip(f"address add {SERVER[4]}/24 dev internet")
    masquerade = "iptables -t nat -A POSTROUTING -s 100.64.0.0/10 ! -o core0 -j MASQUERADE"
    upf.home.run(*masquerade.split())
    server = upf.outside.socket(socket.AF_INET, socket.SOCK_DGRAM)
    server.bind((SERVER[4], SERVER_PORT))
    server.settimeout(PATIENCE)

    smf = upf.smf()
    smf.associate()
    smf.establish(*r.simple())
    upf.up(uplink())
    _, source = server.recvfrom(2000)
    assert source[0] == "203.0.113.1"
    server.sendto(b"answer", source)
    (answer,) = inner_packets(upf.take("access"))
    assert (answer.dst, bytes(answer[UDP].payload)) == (UE[4], b"answer")
    upf.stop()
