"""Each kind of tunnel, in each role and family, and what happens to the headers on the way."""

from dataclasses import replace
from itertools import product

import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.l2 import GRE
from scapy.packet import Raw

from harness import fpc
from harness.fpc import Tunnel
from tests.packets import (
    DL,
    NODE,
    PEER,
    SERVER,
    UE,
    UL,
    downlink,
    ethernet,
    gtp,
    ip,
    network,
    over,
    plain,
    routed,
    through,
    to_gtp_port,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core

KINDS = [("gtpu", True), ("gre", True), ("gre", False), ("ipinip", False), ("udp", False)]
NOT_ECT, ECT1, ECT0, CE = range(4)


def traffic_class(packet):
    return packet.tos if packet.version == 4 else packet.tc


@pytest.mark.parametrize("role", ["anchor", "access"])
def test_every_tunnel_carries_both_families_both_ways(play, role):
    """The tunnels are on the port `access` in both roles, and plain IP is on `core`."""
    contexts, steps, into_tunnels, out_of_tunnels = [], [], [], []
    # Two subscribers share each tunnel that has no identifier.
    for index, ((kind, keyed), outer, _) in enumerate(product(KINDS, (4, 6), range(2)), 1):
        received = Tunnel(kind, NODE[outer], PEER[outer], index if keyed else None)
        sent = replace(received, id=0xFFFF_FF00 + index if keyed else None)
        ues = {4: f"100.64.9.{index}", 6: f"2001:db8:9:{index}::1"}
        prefixes = [f"{ues[4]}/32", f"2001:db8:9:{index}::/64"]
        ul, dl = (received, sent) if role == "anchor" else (sent, received)
        contexts.append(fpc.context(f"ue-{index}", prefixes, ul=ul, dl=dl))
        for (inner, ue), size in product(ues.items(), (61, 1400)):
            up, down = uplink(inner, ue, size=size), downlink(inner, ue, size=size)
            inside, outside = (up, down) if role == "anchor" else (down, up)
            steps += access(through(received, inside)) + core(outside)
            into_tunnels.append((sent, routed(outside)))
            out_of_tunnels.append(routed(inside))
    result = play(fpc.create(*contexts), steps, role=role)
    assert result.drops == {}
    assert tunnelled(result.access) == into_tunnels
    assert plain(result.core) == out_of_tunnels


@pytest.mark.parametrize("version", [4, 6])
def test_the_outer_udp_checksum_is_zero_only_over_ipv4(play, version):
    [frame] = play(attach(dl=over(version, DL)), core(downlink())).access
    assert (frame[UDP].chksum == 0) == (version == 4)


def test_a_bad_outer_udp_checksum_is_dropped_only_when_asked(play):
    bad = through(UL, uplink())
    bad[UDP].chksum = 0x1234
    steps = [attach(), access(bad, through(UL, uplink()))]
    assert len(play(steps).core) == 2
    result = play(steps, forwarding={"verify_udp_checksum": True})
    assert (len(result.core), result.drops) == (1, {"bad_udp_checksum": 1})


def test_gre_sequence_numbers_and_checksums(play):
    ul, dl = Tunnel("gre", NODE[4], PEER[4], 1), Tunnel("gre", NODE[4], PEER[4], 2)
    options = [
        {"seqnum_present": 1, "sequence_number": 9},
        {"chksum_present": 1},
        {"chksum_present": 1, "seqnum_present": 1},
        {"chksum_present": 1, "chksum": 1},
        {"version": 2},
    ]
    received = [ip(PEER[4], NODE[4]) / GRE(key_present=1, key=1, **o) / uplink() for o in options]
    result = play(
        attach(ul, fpc.profile(dl, {"kedge:sequence-numbers": True})),
        access(*received),
        core(*[downlink()] * 3),
    )
    assert plain(result.core) == [routed(uplink())] * 3
    assert result.drops == {"bad_gre_header": 2}
    assert tunnelled(result.access) == [(dl, routed(downlink()))] * 3
    assert [frame[GRE].sequence_number for frame in result.access] == [0, 1, 2]


def test_an_identifier_is_enough_whatever_the_outer_source(play):
    stranger = replace(UL, remote="192.0.2.77")
    assert plain(play(attach(), access(through(stranger, uplink()))).core) == [routed(uplink())]


def test_a_tunnel_without_an_identifier_needs_its_peer(play):
    tunnel = Tunnel("ipinip", NODE[4], PEER[4])
    stranger = replace(tunnel, remote="192.0.2.3")
    result = play(attach(tunnel, tunnel), access(through(stranger, uplink())))
    assert (result.core, result.drops) == ([], {"unknown_tunnel": 1})


def test_a_ue_cannot_use_anothers_source_address(play):
    spoofed = [uplink(4, "100.64.0.2"), uplink(6, "2001:db8:1:2::1")]
    result = play(attach(), access(*(through(UL, packet) for packet in spoofed)))
    assert (result.core, result.drops) == ([], {"wrong_source": 2})


def test_field_12_a_ue_picks_another_interface_id(play):
    ue = "2001:db8:1:1:dead:beef:cafe:f00d"
    result = play(attach(), core(downlink(6, ue)), access(through(UL, uplink(6, ue))))
    assert tunnelled(result.access) == [(DL, routed(downlink(6, ue)))]
    assert plain(result.core) == [routed(uplink(6, ue))]


def test_field_07_ethernet_padding_is_not_encapsulated(play):
    ack = ip(SERVER[4], UE[4]) / TCP(flags="A")
    result = play(attach(), core(bytes(ethernet("core") / ack) + b"\xaa" * 6))
    assert tunnelled(result.access) == [(DL, routed(ack))]
    assert len(result.access[0]) == 14 + 36 + 40


def test_bytes_after_the_inner_packet_are_not_forwarded(play):
    result = play(attach(), access(to_gtp_port(gtp(UL.id, bytes(uplink()) + b"\xaa" * 9))))
    assert [frame[14:] for _, frame in result.sent["core"]] == [routed(uplink())]


def test_the_longest_prefix_finds_the_context(play):
    wide = fpc.context("site", ["100.64.0.0/16", "2001:db8:1::/48"], dl=replace(DL, id=7))
    ues = [(4, UE[4]), (4, "100.64.200.1"), (6, UE[6]), (6, "2001:db8:1:2::1"), (4, "100.65.0.1")]
    result = play(attach(), fpc.create(wide), core(*(downlink(*ue) for ue in ues)))
    assert [tunnel.id for tunnel, _ in tunnelled(result.access)] == [DL.id, 7, DL.id, 7]
    assert result.drops == {"no_context": 1}


@pytest.mark.parametrize("setting", ["tunnel", "core", "drop"])
def test_traffic_between_ues(play, setting):
    other = Tunnel("gre", NODE[6], PEER[6], 5)
    packet = uplink(server="100.64.0.2")
    result = play(
        attach(),
        fpc.create(fpc.context("ue-2", ["100.64.0.2/32"], ul=other, dl=other)),
        access(through(UL, packet)),
        forwarding={"ue_to_ue": setting},
    )
    assert (tunnelled(result.access), plain(result.core), result.drops) == {
        "tunnel": ([(other, routed(packet))], [], {}),
        "core": ([], [routed(packet)], {}),
        "drop": ([], [], {"ue_to_ue": 1}),
    }[setting]


@pytest.mark.parametrize("outer", [4, 6])
def test_ecn_follows_rfc_6040(play, outer):
    def after(inside, outside):
        """Figure 4. None is a drop."""
        if inside == NOT_ECT:
            return None if outside == CE else NOT_ECT
        return outside if outside == CE or (inside, outside) == (ECT0, ECT1) else inside

    ul, dscp = over(outer, UL), 10 << 2
    cases = list(product((4, 6), range(4), range(4)))
    result = play(
        attach(ul, over(outer, DL)),
        access(*(through(ul, uplink(v, tos=dscp | i), tos=46 << 2 | o) for v, i, o in cases)),
        core(*(downlink(v, tos=dscp | ecn) for v in (4, 6) for ecn in range(4))),
    )
    assert plain(result.core) == [
        routed(uplink(v, tos=dscp | after(i, o))) for v, i, o in cases if after(i, o) is not None
    ]
    assert result.drops == {"ecn_conflict": 2}
    outers = [traffic_class(network(frame)) for frame in result.access]
    assert outers == [dscp | ecn for ecn in range(4)] * 2


@pytest.mark.parametrize("outer", [4, 6])
def test_marking_writes_only_the_outer_dscp(play, outer):
    profiles = [fpc.qos(qci=9), fpc.qos(qci=1), fpc.qos(qci=1) | {"kedge:dscp": 18}]
    steps, packets = [], []
    for index, qos in enumerate(profiles, 1):
        dl = fpc.profile(over(outer, replace(DL, id=index)), qos_profile_parameters=qos)
        packets.append(downlink(ue=f"100.64.0.{index}", tos=10 << 2 | ECT0))
        steps.append(fpc.create(fpc.context(f"ue-{index}", [f"100.64.0.{index}/32"], dl=dl)))
    result = play(steps, core(*packets), qos={"qci_dscp": {"1": 46}})
    outers = [traffic_class(network(frame)) for frame in result.access]
    assert outers == [dscp << 2 | ECT0 for dscp in (10, 46, 18)]
    assert [data for _, data in tunnelled(result.access)] == [routed(p) for p in packets]


def test_a_ue_cannot_reach_the_nodes_tunnel_endpoints(play):
    victim = Tunnel("gtpu", NODE[4], PEER[4], 5)
    forged = uplink(ue="100.64.0.2")
    nested = [
        through(replace(victim, remote=UE[4]), forged),
        through(replace(victim, remote=UE[4], local="198.51.100.1"), forged),
        through(Tunnel("gtpu", NODE[6], UE[6], 5), forged),
        through(Tunnel("gre", NODE[4], UE[4], 5), forged),
        ip(UE[4], NODE[4], flags="MF", proto=17) / Raw(bytes(64)),
    ]
    result = play(
        attach(),
        fpc.create(fpc.context("ue-2", ["100.64.0.2/32"], ul=victim, dl=victim)),
        access(*(through(UL, packet) for packet in nested)),
    )
    assert (result.core, result.drops) == ([], {"node_from_ue": len(nested)})
