"""The next hops of FPC's Table 19, and MPLS, NSH and SRv6 that are addressed to the node."""

import pytest
from scapy.contrib.mpls import MPLS
from scapy.contrib.nsh import NSH
from scapy.layers.inet6 import IPv6ExtHdrSegmentRouting

from harness import fpc, tshark
from tests.packets import (
    DL,
    NODE_CORE,
    PEER,
    PEER_MAC,
    ROUTER,
    UL,
    downlink,
    ethernet,
    ip,
    network,
    plain,
    routed,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core

OTHER_PEER, OTHER_MAC = "192.0.2.3", "02:00:00:00:00:03"
SEGMENTS = ["2001:db8:5e9::1", "2001:db8:5e9::2", "2001:db8:5e9::3"]
MPLS_TYPE, NSH_TYPE = 0x8847, 0x894F


@pytest.fixture
def steer(play):
    """Sends an IPv4 and an IPv6 uplink packet to a next hop."""

    def run(nexthop):
        packets = (through(UL, uplink(version)) for version in (4, 6))
        result = play(attach(fpc.profile(UL, nexthop=nexthop)), access(*packets))
        assert result.drops == {}
        return result

    return run


def dissected(result, *names):
    return tshark.fields(result.outcome.folder / "core.pcap", *names)


def assert_carries_the_uplink(result, header_length):
    inner = [frame[14 + header_length :] for _, frame in result.sent["core"]]
    assert inner == [routed(uplink(version)) for version in (4, 6)]


def test_an_ip_next_hop_overrides_the_routes(steer):
    result = steer({"ip": OTHER_PEER})
    assert [frame.dst for frame in result.access] == [OTHER_MAC] * 2
    assert plain(result.access) == [routed(uplink(version)) for version in (4, 6)]


def test_a_mac_next_hop(steer):
    result = steer({"macaddress": "02:00:00:00:01:77"})
    assert [frame.dst for frame in result.core] == ["02:00:00:00:01:77"] * 2
    assert_carries_the_uplink(result, 0)


def test_an_interface_next_hop(play):
    packet = uplink(server=ROUTER[4])
    steps = [attach(fpc.profile(UL, nexthop={"if-index": 1})), access(through(UL, packet))]
    result = play(steps, neighbor=[{"address": ROUTER[4], "mac": OTHER_MAC}])
    assert (plain(result.access), result.core) == ([routed(packet)], [])


@pytest.mark.parametrize(
    ("nexthop", "labels", "bottom"),
    [({"lsp": 1000}, "1000", "1"), ({"kedge:labels": [300, 200, 100]}, "300,200,100", "0,0,1")],
    ids=["label", "stack"],
)
def test_an_mpls_next_hop(steer, nexthop, labels, bottom):
    result = steer(nexthop)
    rows = dissected(result, "eth.dst", "mpls.label", "mpls.bottom")
    assert rows == [[PEER_MAC["core"], labels, bottom]] * 2
    assert_carries_the_uplink(result, 4 * len(labels.split(",")))


def test_a_service_path_next_hop(steer):
    result = steer({"servicepath": 0xABCDEF, "kedge:service-index": 9, "kedge:via": ROUTER[4]})
    rows = dissected(result, "nsh.spi", "nsh.si", "nsh.nextproto", "nsh.length")
    numbers = [[int(field, 0) for field in row] for row in rows]
    assert [row[:3] for row in numbers] == [[0xABCDEF, 9, 1], [0xABCDEF, 9, 2]]
    assert_carries_the_uplink(result, 4 * numbers[0][3])


def test_an_srv6_next_hop(steer):
    result = steer({"kedge:segments": SEGMENTS})
    for frame, (version, protocol) in zip(result.core, ((4, 4), (6, 41)), strict=True):
        outer = network(frame)
        header = outer[IPv6ExtHdrSegmentRouting]
        assert (outer.src, outer.dst) == (NODE_CORE[6], SEGMENTS[0])
        # RFC 8986 §5.2: the reduced header leaves out the first segment.
        assert (header.addresses, header.segleft, header.nh) == (SEGMENTS[:0:-1], 2, protocol)
        assert bytes(header.payload) == routed(uplink(version))


def test_a_next_hop_steers_the_outer_packet_and_counts_against_the_mtu(play):
    dl = fpc.profile(DL, nexthop={"lsp": 1000, "kedge:via": OTHER_PEER})
    fits = downlink(size=1500 - 36 - 4, flags="DF")
    result = play(attach(dl=dl), core(fits, downlink(size=len(fits) + 1, flags="DF")))
    [frame] = result.access
    assert (frame.dst, frame[MPLS].label, network(frame).dst) == (OTHER_MAC, 1000, PEER[4])
    assert tunnelled([frame]) == [(DL, routed(fits))]
    assert result.drops == {"too_big": 1}


def labelled(packet, *labels):
    frame = ethernet("core", type=MPLS_TYPE)
    for index, label in enumerate(labels, 1):
        frame /= MPLS(label=label, s=int(index == len(labels)), ttl=64)
    return frame / packet


def test_labels_that_end_at_the_node_are_popped(play):
    table = {"kedge:routing": {"label": [{"in-label": 500, "pop": [None]}]}}
    explicit_null = {4: 0, 6: 2}
    frames = [
        labelled(downlink(v), *stack) for v in (4, 6) for stack in ([500], [explicit_null[v]])
    ]
    # A label that is not in the table ends here only if the packet is for the node or a context.
    unknown = [labelled(downlink(), 501), labelled(downlink(ue="10.0.0.1"), 501)]
    result = play(attach(), table, core(*frames, *unknown))
    assert tunnelled(result.access) == [(DL, routed(downlink(v))) for v in (4, 4, 6, 6, 4)]
    assert result.drops == {"unknown_label": 1}


def test_a_label_stack_has_a_limit(play):
    result = play(attach(), core(labelled(downlink(), *[0] * 100)))
    assert (result.access, result.drops) == ([], {"too_deep": 1})


def test_nsh_is_removed_on_receipt(play):
    def wrapped(version, **fields):
        header = NSH(nextproto={4: 1, 6: 2}[version], spi=7, si=200, **fields)
        return ethernet("core", type=NSH_TYPE) / header / downlink(version)

    frames = [wrapped(4, mdtype=1), wrapped(6, mdtype=2), wrapped(4, mdtype=1, ver=3)]
    result = play(attach(), core(*frames))
    assert tunnelled(result.access) == [(DL, routed(downlink(v))) for v in (4, 6)]
    assert result.drops == {"bad_nsh_header": 1}


def test_srv6_that_ends_at_the_node_is_removed(play):
    def wrapped(packet, left):
        header = IPv6ExtHdrSegmentRouting(addresses=[NODE_CORE[6], SEGMENTS[0]], segleft=left)
        return ip(ROUTER[6], NODE_CORE[6]) / header / packet

    result = play(
        attach(), core(wrapped(downlink(4), 0), wrapped(downlink(6), 0), wrapped(downlink(), 9))
    )
    assert tunnelled(result.access) == [(DL, routed(downlink(v))) for v in (4, 6)]
    assert result.drops == {"bad_segment_header": 1}
