"""Public captures of real tunnels, from ../shared."""

from collections import defaultdict
from ipaddress import ip_address
from itertools import takewhile
from xml.etree import ElementTree

import pytest

from harness import ROOT, fpc, tshark
from harness.fpc import Tunnel
from harness.replay import Capture

pytestmark = pytest.mark.shared

FOLDER = ROOT.parent / "shared/captures/tunnels"
# Without the folder, one test is left to fail.
CAPTURES = sorted(path.name for path in FOLDER.glob("*.pcap")) or ["missing"]
# How many tunnels with packets to forward each holds, so that the comparison cannot come up empty.
TUNNELS = {
    "pcpp_GrePackets.pcap": 2,
    "pcpp_gtp.pcap": 1,
    "telekom_n3_example.pcap": 2,
    "zeek_4in4.pcap": 1,
    "zeek_4in6.pcap": 1,
    "zeek_6in4.pcap": 1,
    "zeek_6in6-tunnel-change.pcap": 2,
    "zeek_6in6.pcap": 1,
    "zeek_6in6in6.pcap": 1,
    "zeek_gre-pptp.pcap": 2,
    "zeek_gre-sample.pcap": 2,
    "zeek_gtp1_gn_normal_incl_fragmentation.pcap": 1,
    "zeek_gtp4_udp_2152_inside.pcap": 1,
    "zeek_gtp8_teredo.pcap": 7,
    "zeek_gtp9_unknown_or_too_short_payload.pcap": 2,
    "zeek_gtp_ext_header.pcap": 1,
    "zeek_ping6-in-ipv4.pcap": 2,
}
IP = ("ip", "ipv6")
CHANGED_BY_A_HOP = ("ip.ttl", "ip.checksum", "ip.checksum_calculated", "ipv6.hlim")


class Layer:
    """A protocol of one packet, as tshark sees it."""

    def __init__(self, element):
        self.name = element.get("name")
        self._fields = list(element.iter("field"))

    def get(self, name):
        shown = (f.get("show") for f in self._fields if f.get("name") == f"{self.name}.{name}")
        return next(shown, None)

    def content(self):
        return [
            (field.get("name"), field.get("value"))
            for field in self._fields
            if field.get("size") != "0" and field.get("name") not in CHANGED_BY_A_HOP
        ]


def dissect(path):
    options = ["-otcp.desegment_tcp_streams:FALSE", "-otcp.analyze_sequence_numbers:FALSE"]
    packets = ElementTree.fromstring(tshark.run(path, "-Tpdml", *options))
    # The first three are the capture's record, the frame and its Ethernet header.
    return [[Layer(protocol) for protocol in packet[3:]] for packet in packets]


def content(layers):
    """An IP packet's header, and its transport header and payload."""
    return [layer.content() for layer in layers[:2]]


def tunnel_of(layers):
    """The tunnel, if it is of a kind that kedge ends, and the layers of the IP packet inside."""
    names = ["ip" if layer.name in IP else layer.name for layer in layers]
    if names[:4] == ["ip", "udp", "gtp", "ip"] and layers[1].get("dstport") == "2152":
        kind, identifier, start = "gtpu", layers[2].get("teid"), 3
    elif names[:3] == ["ip", "gre", "ip"]:
        kind, identifier, start = "gre", layers[1].get("key"), 2
    elif names[:2] == ["ip", "ip"] and layers[0].get("routing.segleft") in (None, "0"):
        kind, identifier, start = "ipinip", None, 1
    else:
        return None, []
    ends = layers[0].get("dst"), layers[0].get("src")
    return Tunnel(kind, *ends, identifier and int(identifier, 0)), layers[start:]


def is_unicast(*addresses):
    addresses = map(ip_address, addresses)
    return not any(a.is_multicast or a.is_loopback or a.is_link_local for a in addresses)


def is_forwarded(header, node_address=None):
    if header.get("checksum.status") == "0" or header.get("bogus_ip_length") is not None:
        return False
    source, destination = header.get("src"), header.get("dst")
    alive = int(header.get("ttl") or header.get("hlim")) > 1
    return alive and is_unicast(source, destination) and destination != node_address


def vlans_of(layers):
    tags = takewhile(lambda layer: layer.name == "vlan", layers)
    return tuple(int(tag.get("id")) for tag in tags)


def on_vlans(node, packets):
    """Gives the port `access` an interface for each VLAN of the packets."""
    stacks = {tuple(filter(None, vlans_of(layers))) for layers in packets} - {()}
    node["interface"] = [
        {"name": f"vlan{index}", "port": "access"}
        | dict(zip(("vlan", "outer_vlan"), reversed(stack), strict=False))
        for index, stack in enumerate(sorted(stacks))
    ]


def forwarded(result, node_address=None):
    """Leaves out what the node itself says, such as Error Indications for the other tunnels."""
    sent = dissect(result.outcome.folder / "core.pcap")
    return [content(layers) for layers in sent if layers[0].get("src") != node_address]


@pytest.fixture
def node(node):
    for port in node["port"]:
        port["mtu"] = 9000
    return node | {"forwarding": {"clamp_mss": False, "ue_to_ue": "core"}}


@pytest.mark.parametrize("name", CAPTURES)
def test_every_packet_is_accounted_for_and_each_tunnel_gives_its_inner_packets(play, node, name):
    packets, capture = dissect(FOLDER / name), Capture("access", FOLDER / name)
    on_vlans(node, packets)
    result = play(capture)
    assert sum(result.drops.values()) + sum(result.consumed.values()) == len(packets)

    tunnels = defaultdict(list)
    for layers in packets:
        tunnel, inner = tunnel_of(layers[len(vlans_of(layers)) :])
        if tunnel and is_unicast(tunnel.local) and is_forwarded(inner[0], tunnel.local):
            tunnels[tunnel].append(inner)
    assert len(tunnels) == TUNNELS.get(name, 0)
    for tunnel, inners in tunnels.items():
        sources = {ip_address(inner[0].get("src")) for inner in inners}
        prefixes = [f"{source}/{source.max_prefixlen}" for source in sources]
        ul = fpc.profile(tunnel)
        if tunnel.id:
            del ul["tunnel-remote-address"]
        request = fpc.create(fpc.context("ue", prefixes, ul=ul))
        # Some inner packets were captured before a NIC had filled in their checksums.
        result = play(request, capture, loopbacks=[tunnel.local], judged=False)
        expected = [content(inner) for inner in inners]
        assert forwarded(result, tunnel.local) == expected, (tunnel, result.drops)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("pcpp_MplsPackets.pcap", 1),
        ("zeek_mixed-vlan-mpls.pcap", 25),
        ("tcpdump_nsh.pcap", 1),
    ],
)
def test_vlans_labels_and_nsh_give_their_inner_packets(play, node, name, count):
    packets = dissect(FOLDER / name)
    on_vlans(node, packets)
    for route in node["route"]:
        route["transit"] = True
    labels = {int(layer.get("label")) for p in packets for layer in p if layer.name == "mpls"}
    table = {"kedge:routing": {"label": [{"in-label": label, "pop": [None]} for label in labels]}}
    inners = ([p for p in layers if p.name not in ("vlan", "mpls", "nsh")] for layers in packets)
    expected = [
        content(inner) for inner in inners if inner[0].name in IP and is_forwarded(inner[0])
    ]
    assert len(expected) == count
    result = play(table, Capture("access", FOLDER / name), judged=False)
    assert forwarded(result) == expected, result.drops
