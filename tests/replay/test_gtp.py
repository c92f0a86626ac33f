"""GTP-U's header forms and signalling (TS 29.281), and relays between tunnels."""

from dataclasses import replace
from itertools import pairwise, product

import pytest
from scapy.layers.inet import UDP
from scapy.packet import Raw

from harness import EXAMPLES, fpc, tshark
from harness.fpc import Tunnel
from harness.replay import Pause
from tests.packets import (
    DL,
    ECHO_REQUEST,
    ECHO_RESPONSE,
    END_MARKER,
    ERROR_INDICATION,
    NODE,
    NODE_CORE,
    PEER,
    ROUTER,
    SUPPORTED_EXTENSIONS,
    UL,
    downlink,
    gtp,
    gtp_of,
    network,
    over,
    plain,
    routed,
    through,
    to_gtp_port,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core, far_side

# Sequence number and N-PDU number, then each extension's type, length and content.
PDCP_NUMBER = bytes.fromhex("000000 c0 01 1234 00")
TWO_EXTENSIONS = bytes.fromhex("000000 85 01 1009 82 02 012345000000 00")


def dissected(result, port, *names):
    return tshark.fields(result.outcome.folder / f"{port}.pcap", *names)


def g_pdu(flags, optional, inner=None):
    return to_gtp_port(gtp(UL.id, inner or uplink(), flags=flags, optional=optional))


def signal(message, body=b"", sequence=0, teid=0, **outer):
    optional = sequence.to_bytes(2, "big") + bytes(2)
    return to_gtp_port(gtp(teid, body, message, 0x32, optional), **outer)


def test_field_01_any_of_e_s_and_pn_adds_four_bytes(play):
    # Without E, the last byte is not an extension type, whatever it holds.
    forms = [(flags, b"\x12\x34\x56\x85") for flags in (0x31, 0x32, 0x33)]
    forms += [(flags, b"\x12\x34\x56\x00") for flags in range(0x34, 0x38)]
    forms += [(flags, PDCP_NUMBER) for flags in range(0x34, 0x38)]
    result = play(attach(), access(*(g_pdu(*form) for form in forms)))
    assert plain(result.core) == [routed(uplink())] * len(forms)


def test_field_02_chained_extension_headers_of_different_lengths(play):
    assert plain(play(attach(), access(g_pdu(0x34, TWO_EXTENSIONS))).core) == [routed(uplink())]


def test_field_03_the_length_covers_the_sequence_number(play):
    dl = fpc.profile(DL, {"kedge:sequence-numbers": True})
    result = play(attach(dl=dl), core(*[downlink(size=100)] * 3))
    rows = dissected(result, "access", "gtp.flags", "gtp.length", "gtp.seq_number")
    assert rows == [["0x32", "104", f"0x000{number}"] for number in range(3)]
    assert tunnelled(result.access) == [(DL, routed(downlink(size=100)))] * 3


@pytest.mark.parametrize(("role", "pdu_type"), [("anchor", "0"), ("access", "1")])
def test_field_04_every_g_pdu_has_the_qfi(play, role, pdu_type):
    parameters = {"kedge:qfi": 9, "kedge:sequence-numbers": role == "access"}
    make = downlink if role == "anchor" else uplink
    result = play(
        attach(fpc.profile(UL, parameters), fpc.profile(DL, parameters)),
        core(make(4), make(6), make(4, size=1500)),
        role=role,
    )
    container = "gtp.ext_hdr.pdu_ses_con."
    rows = dissected(result, "access", container + "pdu_type", container + "qos_flow_id")
    assert rows == [[pdu_type, "9"]] * 4


def test_field_06_an_echo_response_has_the_sequence_number_and_goes_to_the_senders_port(play):
    cases = list(product((4, 6), [(2152, 1), (45678, 0xFFFE)]))
    requests = [signal(ECHO_REQUEST, sequence=n, version=v, sport=port) for v, (port, n) in cases]
    result = play(access(*requests))
    for frame, (version, (port, number)) in zip(result.access, cases, strict=True):
        packet = network(frame)
        assert (packet.src, packet.dst) == (NODE[version], PEER[version])
        assert (packet[UDP].sport, packet[UDP].dport) == (2152, port)
        # §7.2.2: the Recovery element is mandatory, and its counter is zero.
        optional = number.to_bytes(2, "big") + bytes(2)
        assert gtp_of(frame) == bytes(gtp(0, b"\x0e\x00", ECHO_RESPONSE, 0x32, optional))


def test_an_unanswered_echo_raises_a_path_failure_once(play):
    echo = {"enabled": True, "interval": "60s", "timeout": "1s", "attempts": 3}
    result = play(attach(), core(downlink()), Pause(200), core(downlink()), gtp={"echo": echo})
    requests = [frame for frame in result.access if gtp_of(frame)[1] == ECHO_REQUEST]
    assert [b.time - a.time for a, b in pairwise(requests[:3])] == pytest.approx([1, 1], abs=0.2)
    assert {network(frame).dst for frame in requests} == {PEER[4]}
    assert [event["peer"] for event in result.events("path-failure")] == [PEER[4]]


def test_an_answered_echo_keeps_the_path_up(play):
    settings = {"echo": {"enabled": True, "interval": "60s", "timeout": "2s", "attempts": 2}}
    start = [attach(), core(downlink(), gap=0)]
    silent = play(start, Pause(130), core(downlink()), gtp=settings)
    assert len(silent.events("path-failure")) == 1
    # A replay is repeatable, so the first run tells when the request leaves and what it holds.
    request = next(frame for frame in silent.access if gtp_of(frame)[1] == ECHO_REQUEST)
    sequence = int.from_bytes(gtp_of(request)[8:10], "big")

    def failures(number):
        response = access(signal(ECHO_RESPONSE, b"\x0e\x00", number))
        steps = [start, Pause(request.time + 0.1), response, Pause(30), core(downlink())]
        return len(play(steps, gtp=settings).events("path-failure"))

    assert (failures(sequence), failures(sequence ^ 0x4000)) == (0, 1)


@pytest.mark.parametrize("version", [4, 6])
def test_an_unknown_teid_draws_an_error_indication(play, version):
    unknown = to_gtp_port(gtp(0xABCD, uplink()), version, sport=45678)
    # §7.3.1: none for TEID zero. An End Marker is not a G-PDU.
    silent = [to_gtp_port(gtp(0, uplink())), to_gtp_port(gtp(0xABCD, message=END_MARKER))]
    result = play(access(unknown, *silent))
    address = "gtp.gsn_ipv4" if version == 4 else "gtp.gsn_ipv6"
    rows = dissected(result, "access", "gtp.message", "udp.dstport", "gtp.teid_data", address)
    assert rows == [["0x1a", "2152", "0x0000abcd", NODE[version]]]


def test_an_error_indication_from_the_peer_raises_an_event(play):
    def about(teid):
        body = b"\x10" + teid.to_bytes(4, "big") + bytes.fromhex("85 0004 c0000202")
        return signal(ERROR_INDICATION, body)

    result = play(attach(), access(about(DL.id), about(999)), Pause(1), core(downlink()))
    [event] = result.events("error-indication")
    assert (event["context-id"], event["peer"], event["tunnel-identifier"]) == (
        "ue-1",
        PEER[4],
        2001,
    )
    assert tunnelled(result.access) == [(DL, routed(downlink()))]


def test_an_unknown_extension_is_skipped_unless_it_must_be_understood(play):
    optional, required = (bytes.fromhex(f"000000 {kind} 01 0000 00") for kind in ("1f", "df"))
    result = play(attach(), access(g_pdu(0x34, optional), g_pdu(0x34, required)))
    assert plain(result.core) == [routed(uplink())]
    assert result.drops == {"unknown_gtp_extension": 1}
    [notification] = map(gtp_of, result.access)
    assert notification[1] == SUPPORTED_EXTENSIONS
    kind, count, *supported = notification[12:]
    assert (kind, count) == (141, len(supported))
    assert 0x85 in supported


@pytest.mark.parametrize("workers", [1, 3])
def test_field_17_a_handover_of_only_the_ipv6_peer_sends_an_end_marker(play, node, workers):
    old = over(6, DL)
    new = replace(old, remote="2001:db8:a::3")
    node["neighbor"].append({"address": new.remote, "mac": "02:00:00:00:00:03"})
    handover = fpc.update(fpc.context("ue-1", dl={"tunnel-remote-address": new.remote}))
    traffic = core(downlink(), downlink(), gap=1e-6)
    result = play(attach(dl=old), traffic, handover, traffic, workers=workers)
    data = routed(downlink())
    assert tunnelled(result.access) == [*[(old, data)] * 2, (old, "end marker"), *[(new, data)] * 2]


def test_an_end_marker_waits_behind_the_packets_that_a_slice_has_queued(play, node):
    node["port"][0]["speed"] = 40_000_000
    result = play(
        attach(),
        EXAMPLES / "slices.json",
        core(*[downlink(size=1400)] * 100, gap=1e-6),
        fpc.update(fpc.context("ue-1", dl=replace(DL, id=7))),
    )
    assert result.access[-1].time > 0.01
    assert tunnelled(result.access) == [(DL, routed(downlink(size=1400)))] * 100 + [
        (DL, "end marker")
    ]


def test_an_update_that_keeps_the_tunnel_sends_no_end_marker(play):
    faster = fpc.context("ue-1", dl={"qos-profile-parameters": fpc.qos(qci=9, mbr=10**6)})
    result = play(attach(), core(downlink()), fpc.update(faster), core(downlink()))
    assert tunnelled(result.access) == [(DL, routed(downlink()))] * 2


def test_the_source_port_can_follow_the_inner_flow(play):
    steps = [attach(), core(*(downlink(port=41000 + flow) for flow in range(50))) * 2]
    assert {frame[UDP].sport for frame in play(steps).access} == {2152}
    ports = [frame[UDP].sport for frame in play(steps, gtp={"flow_source_port": True}).access]
    assert ports[:50] == ports[50:]
    assert len(set(ports)) > 40


def relay(onward, back):
    """ue-1, with tunnels on the core side too."""
    return attach(fpc.profile(UL) | far_side(onward), fpc.profile(DL) | far_side(back))


def towards_core(kind, version, identifier=None):
    return Tunnel(kind, NODE_CORE[version], ROUTER[version], identifier)


def test_a_relay_passes_packets_untouched_between_any_tunnels(play):
    steps, onwards = [], []
    for kind, version in product(("gtpu", "gre", "ipinip", "udp"), (4, 6)):
        keyed = kind in ("gtpu", "gre")
        onward = towards_core(kind, version, 5 if keyed else None)
        back = towards_core(kind, version, 6 if keyed else None)
        steps += [relay(onward, back), access(through(UL, uplink(ttl=1)))]
        steps += [core(through(back, downlink(6, ttl=1))), fpc.delete("ue-1")]
        onwards.append((onward, bytes(uplink(ttl=1))))
    result = play(steps)
    assert tunnelled(result.core) == onwards
    assert tunnelled(result.access) == [(DL, bytes(downlink(6, ttl=1)))] * len(onwards)


def test_field_05_a_relay_keeps_the_pdcp_number(play):
    onward, back = towards_core("gtpu", 4, 5), towards_core("gtpu", 4, 6)
    result = play(relay(onward, back), access(g_pdu(0x34, PDCP_NUMBER)))
    assert dissected(result, "core", "gtp.ext_hdr.pdcp_sn") == [[str(0x1234)]]
    assert tunnelled(result.core) == [(onward, bytes(uplink()))]


@pytest.mark.parametrize("version", [4, 6])
def test_field_10_a_relayed_udp_checksum_is_valid(play, version):
    onward, back = towards_core("gtpu", version, 5), towards_core("gtpu", version, 6)
    packet = through(UL, uplink(size=101))
    assert network(packet)[UDP].chksum != 0
    result = play(relay(onward, back), access(packet))
    [[statuses]] = dissected(result, "core", "udp.checksum.status")
    good, absent = "1", "3"
    assert statuses.split(",") == [absent if version == 4 else good, good]


def test_a_relay_passes_on_end_markers_and_payloads_that_are_not_ip(play):
    onward, back = towards_core("gtpu", 4, 5), towards_core("gtpu", 4, 6)
    result = play(
        relay(onward, back),
        access(through(UL, Raw(b"unstructured")), to_gtp_port(gtp(UL.id, message=END_MARKER))),
        judged=False,
    )
    assert tunnelled(result.core) == [(onward, b"unstructured"), (onward, "end marker")]
