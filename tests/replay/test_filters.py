"""Traffic flow templates choose the bearer."""

from dataclasses import replace

from scapy.layers.inet import ICMP, TCP, UDP, IPOption_NOP, IPOption_Router_Alert
from scapy.layers.inet6 import (
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
)
from scapy.layers.ipsec import AH, ESP
from scapy.packet import Raw

from harness import fpc
from tests.packets import (
    DL,
    PREFIXES,
    SERVER,
    SERVER_PORT,
    UE,
    UE_PORT,
    UL,
    downlink,
    ip,
    plain,
    routed,
    split,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, bearer, component, core


def teids(result):
    return [tunnel.id for tunnel, _ in tunnelled(result.access)]


def both_ways(version=4, **fields):
    return downlink(version, **fields), uplink(version, **fields)


def carrying(payload, version=4):
    return ip(SERVER[version], UE[version]) / payload, ip(UE[version], SERVER[version]) / payload


def each(field, values, version=4):
    return [both_ways(version, **{field: value}) for value in values]


def classes(*dscps):
    return [both_ways(version, tos=dscp << 2 | 1) for dscp in dscps for version in (4, 6)]


TCP_ACK = TCP(sport=UE_PORT, dport=UE_PORT, flags="A")
# A component, the packets that it takes, and their nearest neighbours that it does not.
COMPONENTS = [
    (component(17, ipv4_local="100.64.0.1"), [both_ways()], each("ue", ["100.64.0.0"])),
    (
        component(35, ipv6_prefix_local="2001:db8:1:1::/65"),
        each("ue", [UE[6], "2001:db8:1:1:7fff::1"], 6),
        [*each("ue", ["2001:db8:1:1:8000::"], 6), both_ways(4)],
    ),
    (
        component(16, ipv4_ipv6_remote=SERVER[4]),
        [both_ways()],
        [*each("server", ["203.0.113.8"]), both_ways(6)],
    ),
    (
        component(32, ipv4_ipv6_remote=SERVER[6]),
        [both_ways(6)],
        [*each("server", ["2001:db8:5::8"], 6), both_ways(4)],
    ),
    (
        component(33, ipv6_prefix_remote="2001:db8:4::/47"),
        each("server", ["2001:db8:4::1", "2001:db8:5:ffff::1"], 6),
        each("server", ["2001:db8:3:ffff::1", "2001:db8:6::"], 6),
    ),
    (
        component(48, next_header=6),
        [carrying(TCP_ACK, 4), carrying(TCP_ACK, 6)],
        [both_ways(4), both_ways(6)],
    ),
    (
        component(64, local_port=UE_PORT),
        [both_ways(4), both_ways(6), carrying(TCP_ACK)],
        [both_ways(ue_port=SERVER_PORT, port=UE_PORT), carrying(ICMP())],
    ),
    (
        component(65, local_port_lo=41000, local_port_hi=41010),
        each("ue_port", [41000, 41010]),
        each("ue_port", [40999, 41011]) + each("port", [41005]),
    ),
    (
        component(80, remote_port=SERVER_PORT),
        [both_ways(4), both_ways(6)],
        [both_ways(ue_port=SERVER_PORT, port=UE_PORT), carrying(ICMP())],
    ),
    (
        component(81, remote_port_lo=41000, remote_port_hi=41010),
        each("port", [41000, 41010], 6),
        each("port", [40999, 41011], 6) + each("ue_port", [41005], 6),
    ),
    (
        component(96, ipsec_index=0x9C419C42),
        [
            carrying(ESP(spi=0x9C419C42, data=bytes(32)), 4),
            carrying(ESP(spi=0x9C419C42, data=bytes(32)), 6),
            carrying(AH(spi=0x9C419C42, nh=59, payloadlen=4, icv=bytes(12)), 4),
        ],
        # The UDP ports of the second lie where an SPI would.
        [carrying(ESP(spi=0x9C419C43, data=bytes(32))), both_ways()],
    ),
    (component(112, traffic_class=46), classes(46), classes(45, 47, 0)),
    (component(112, traffic_class_lo=10, traffic_class_hi=14), classes(10, 14), classes(9, 15)),
    (
        component(128, flow_label=[7, 0xFFFFF]),
        each("fl", [7, 0xFFFFF], 6),
        [*each("fl", [0, 8], 6), both_ways(4)],
    ),
]


def test_every_component_in_both_directions(play):
    steps = [fpc.create(fpc.context("ue-1", ["100.64.0.0/31", PREFIXES[1]], ul=UL, dl=DL))]
    bearers, forwarded, refused = [], [], 0
    for teid, (content, taken, left) in enumerate(COMPONENTS, 1):
        steps += [bearer(teid, content), core(*(down for down, _ in taken + left))]
        steps += access(*(through(replace(UL, id=teid), up) for _, up in taken + left))
        steps.append(fpc.delete(f"bearer-{teid}"))
        bearers += [teid] * len(taken) + [DL.id] * len(left)
        forwarded += [routed(up) for _, up in taken]
        refused += len(left)
    result = play(steps)
    assert teids(result) == bearers
    assert plain(result.core) == forwarded
    assert result.drops == {"no_filter_match": refused}


def test_the_lowest_precedence_wins_and_every_component_must_match(play):
    udp, port = component(48, next_header=17), component(80, remote_port=41000)
    result = play(
        attach(),
        bearer(1, udp, precedence=30),
        bearer(2, udp, port, component(64, local_port=UE_PORT), precedence=10),
        bearer(3, port, precedence=20),
        core(downlink(port=41000), downlink(port=41000, ue_port=41001), downlink()),
        core(carrying(TCP_ACK)[0]),
    )
    assert teids(result) == [2, 3, 1, DL.id]


def test_a_filter_applies_only_in_its_direction(play):
    directions = ["uplink", "downlink", "preRel7Tft"]
    bearers = [
        bearer(teid, component(80, remote_port=41000 + teid), direction=direction, precedence=teid)
        for teid, direction in enumerate(directions, 1)
    ]
    result = play(
        attach(),
        bearers,
        core(*(downlink(port=41000 + teid) for teid in (1, 2, 3))),
        access(*(through(replace(UL, id=teid), uplink(tag=teid)) for teid in (1, 2, 3))),
    )
    assert teids(result) == [DL.id, 2, 3]
    # A bearer without uplink filters takes any uplink packet.
    assert plain(result.core) == [routed(uplink(tag=2)), routed(uplink(tag=3))]


def test_field_16_a_filter_miss_draws_no_error_indication(play):
    result = play(
        attach(),
        bearer(1, component(80, remote_port=41000)),
        access(through(replace(UL, id=1), uplink())),
    )
    assert (result.access, result.core, result.drops) == ([], [], {"no_filter_match": 1})


def test_filters_see_past_options_and_extension_headers(play):
    headers = [
        ip(SERVER[4], UE[4], options=[IPOption_Router_Alert(), *[IPOption_NOP()] * 4]),
        ip(SERVER[6], UE[6]) / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(),
        ip(SERVER[6], UE[6]) / IPv6ExtHdrFragment(id=1) / IPv6ExtHdrDestOpt(),
    ]
    packets = [header / UDP(sport=41000, dport=UE_PORT) / Raw(bytes(20)) for header in headers]
    rule = bearer(1, component(48, next_header=17), component(80, remote_port=41000))
    result = play(attach(), rule, core(*packets))
    assert tunnelled(result.access) == [(replace(DL, id=1), routed(p)) for p in packets]


def test_later_fragments_follow_the_bearer_of_the_first(play):
    def pieces(make, port, identification):
        packets = (make(version, port=port, size=2000) for version in (4, 6))
        return [piece for packet in packets for piece in split(packet, 800, identification)]

    voice, data = pieces(downlink, 41000, 1), pieces(downlink, SERVER_PORT, 2)
    up = pieces(uplink, 41000, 3)
    result = play(
        attach(),
        bearer(1, component(80, remote_port=41000)),
        core(*(piece for pair in zip(voice, data, strict=True) for piece in pair)),
        access(*(through(replace(UL, id=1), piece) for piece in up)),
    )
    assert teids(result) == [1, DL.id] * 6
    assert plain(result.core) == [routed(piece) for piece in up]
