"""Neighbours, VLANs, jumbo frames and routes."""

from collections import Counter
from dataclasses import replace

import pytest
from scapy.layers.inet6 import (
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
    IPv6,
)
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q

from harness import fpc
from harness.replay import Pause
from tests.packets import (
    DL,
    NODE,
    NODE_MAC,
    PEER,
    PEER_MAC,
    ROUTER,
    UE,
    UL,
    downlink,
    ethernet,
    ip,
    network,
    over,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core

BROADCAST = "ff:ff:ff:ff:ff:ff"
NEW_MAC = "02:00:00:00:00:99"


def question(target, source=None, port="access"):
    """An ARP request or a neighbour solicitation, for an address that ends in 1."""
    mac = PEER_MAC[port]
    if ":" in target:
        header = ethernet(port, dst="33:33:ff:00:00:01") / ip(
            source or PEER[6], "ff02::1:ff00:1", 255
        )
        return header / ICMPv6ND_NS(tgt=target) / ICMPv6NDOptSrcLLAddr(lladdr=mac)
    return ethernet(port, dst=BROADCAST) / ARP(hwsrc=mac, psrc=source or PEER[4], pdst=target)


def answer(version, mac=PEER_MAC["access"]):
    """The tunnel peer tells the node its MAC address."""
    header = ethernet("access", src=mac)
    if version == 4:
        return header / ARP(op=2, hwsrc=mac, psrc=PEER[4], hwdst=NODE_MAC["access"], pdst=NODE[4])
    advertisement = ICMPv6ND_NA(tgt=PEER[6], R=0, S=1, O=1) / ICMPv6NDOptDstLLAddr(lladdr=mac)
    return header / ip(PEER[6], NODE[6], 255) / advertisement


def meaning(frame):
    if ARP in frame:
        arp = frame[ARP]
        return ("who has", arp.pdst) if arp.op == 1 else (arp.psrc, "is at", arp.hwsrc)
    if ICMPv6ND_NS in frame:
        assert frame[IPv6].hlim == 255
        return "who has", frame.tgt
    if ICMPv6ND_NA in frame:
        assert frame[IPv6].hlim == 255
        return frame.tgt, "is at", frame.lladdr
    return "data to", frame.dst


def meanings(frames):
    return [meaning(frame) for frame in frames]


def test_the_node_answers_for_its_own_addresses_only(play):
    targets = [NODE[4], NODE[6], "192.0.2.101", "2001:db8:a:0:1::1", UE[4], UE[6]]
    off_link = question(NODE[6])
    off_link[IPv6].hlim = 254
    result = play(access(*map(question, targets), off_link))
    assert meanings(result.access) == [(NODE[v], "is at", NODE_MAC["access"]) for v in (4, 6)]
    assert {frame.dst for frame in result.access} == {PEER_MAC["access"]}
    assert result.access[1][ICMPv6ND_NA].S == 1


def test_a_proxy_answers_for_the_ue_pool(play, node):
    node["port"][1]["proxy"] = ["100.64.0.0/16", "2001:db8:1::/48"]
    asked = [question(UE[v], ROUTER[v], "core") for v in (4, 6)]
    result = play(attach(), core(*asked, question("100.65.0.1", ROUTER[4], "core")))
    assert meanings(result.core) == [(UE[v], "is at", NODE_MAC["core"]) for v in (4, 6)]


@pytest.mark.parametrize("version", [4, 6])
def test_packets_wait_for_their_next_hop_and_keep_their_order(play, version):
    dl, packets = over(version, DL), [downlink(tag=tag) for tag in range(4)]
    result = play(
        attach(dl=dl), core(*packets[:3]), access(answer(version)), core(packets[3]), neighbor=[]
    )
    data = [("data to", PEER_MAC["access"])] * 4
    assert meanings(result.access) == [("who has", PEER[version]), *data]
    assert result.access[0].dst == {4: BROADCAST, 6: "33:33:ff:00:00:02"}[version]
    assert tunnelled(result.access[1:]) == [(dl, routed(packet)) for packet in packets]


@pytest.mark.parametrize("version", [4, 6])
def test_a_changed_mac_reaches_every_context(play, version):
    second = fpc.context("ue-2", ["100.64.0.2/32"], dl=over(version, replace(DL, id=7)))
    traffic = core(downlink(), downlink(ue="100.64.0.2"))
    result = play(
        [attach(dl=over(version, DL)), fpc.create(second)],
        [traffic, access(answer(version)), Pause(2), access(answer(version, NEW_MAC)), traffic],
        neighbor=[],
    )
    old, new = ("data to", PEER_MAC["access"]), ("data to", NEW_MAC)
    assert meanings(result.access)[1:] == [old, old, new, new]


def test_a_static_neighbour_is_never_replaced(play):
    result = play(attach(), access(answer(4, NEW_MAC)), core(downlink()))
    assert meanings(result.access) == [("data to", PEER_MAC["access"])]


def test_a_neighbour_in_use_is_asked_again_and_dropped_when_silent(play):
    steps = [attach(), core(downlink()), access(answer(4)), core(*[downlink()] * 60, gap=1)]
    result = play(steps, neighbor=[], forwarding={"neighbor_lifetime": "10s"})
    asked = [frame.time for frame in result.access if ARP in frame]
    sent = [frame.time for frame in result.access if ARP not in frame]
    assert 5 < asked[1] < 15
    assert asked[1] < sent[-1] < 30
    assert result.drops == {"no_neighbor": 61 - len(sent)}


@pytest.mark.parametrize("outer_tpid", [None, 0x88A8, 0x8100])
def test_tunnels_on_a_vlan_or_in_two_tags(play, node, outer_tpid):
    interface = {"name": "n3", "port": "access", "vlan": 100}
    interface["addresses"] = node["port"][0].pop("addresses")
    tags = Dot1Q(vlan=100)
    if outer_tpid:
        interface |= {"outer_vlan": 200, "outer_tpid": outer_tpid}
        tags = (Dot1AD if outer_tpid == 0x88A8 else Dot1Q)(vlan=200) / tags
    packet, link = through(UL, uplink()), ethernet("access")
    result = play(
        attach(),
        access(link / tags / packet, link / Dot1Q(vlan=101) / packet),
        access(link / tags / question(NODE[4])[ARP]),
        core(downlink()),
        interface=[interface],
    )
    assert (plain(result.core), result.drops) == ([routed(uplink())], {"unknown_vlan": 1})
    assert [frame.vlan for frame in result.access] == [200 if outer_tpid else 100] * 2
    expected = bytes(link / tags)[12:-2]
    assert all(frame[12:].startswith(expected) for _, frame in result.sent["access"])
    assert meaning(result.access[0]) == (NODE[4], "is at", NODE_MAC["access"])
    assert tunnelled(result.access[1:]) == [(DL, routed(downlink()))]


def test_jumbo_frames_pass_whole(play, node):
    for port in node["port"]:
        port["mtu"] = 9000
    down, up = downlink(6, size=9000 - 36), uplink(6, size=9000 - 36)
    result = play(attach(), core(down), access(through(UL, up)))
    assert tunnelled(result.access) == [(DL, routed(down))]
    assert plain(result.core) == [routed(up)]


def add_router(node, number):
    address, mac = f"198.51.100.{number}", f"02:00:00:00:01:{number:02}"
    node["neighbor"].append({"address": address, "mac": mac})
    return address, mac


def test_equal_cost_routes_spread_flows_and_keep_each_on_one_path(play, node):
    routers = dict(add_router(node, number) for number in (11, 12, 13))
    flows = access(*(through(UL, uplink(ue_port=41000 + flow)) for flow in range(150)))
    result = play(attach(), flows, flows, route=[{"prefix": "0.0.0.0/0", "via": list(routers)}])
    macs = [frame.dst for frame in result.core]
    assert macs[:150] == macs[150:]
    assert all(30 <= Counter(macs[:150])[mac] <= 70 for mac in routers.values())


def test_the_longest_route_wins(play, node):
    (wide, wide_mac), (narrow, narrow_mac) = add_router(node, 11), add_router(node, 12)
    node["route"] += [
        {"prefix": "203.0.113.8/29", "via": narrow},
        {"prefix": "203.0.113.0/24", "via": wide},
    ]
    servers = ["203.0.113.15", "203.0.113.16", "203.0.114.1"]
    result = play(attach(), access(*(through(UL, uplink(server=server)) for server in servers)))
    assert [frame.dst for frame in result.core] == [narrow_mac, wide_mac, PEER_MAC["core"]]


def test_only_a_transit_route_carries_packets_of_no_context(play, node):
    node["route"].append({"prefix": "10.1.0.0/16", "via": PEER[4], "transit": True})
    result = play(core(downlink(ue="10.1.0.1"), downlink(ue="10.2.0.1"), downlink(ue=PEER[4])))
    assert [network(frame).dst for frame in result.access] == ["10.1.0.1"]
    assert (result.core, result.drops) == ([], {"no_context": 2})
