"""What the node says in ICMP. tshark checks each checksum, inside tunnels too."""

from base64 import b64decode

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6ND_RA,
    ICMPv6ND_RS,
    ICMPv6NDOptPrefixInfo,
)
from scapy.packet import Raw

from harness import fpc, tshark
from harness.replay import Pause
from tests.packets import (
    DL,
    NODE,
    NODE_CORE,
    PEER,
    SERVER,
    UE,
    UL,
    downlink,
    icmp_of,
    inner_packets,
    ip,
    network,
    parse_ip,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core

# Type and code, by IP version.
ECHO_REPLY = {4: (0, 0), 6: (129, 0)}
TIME_EXCEEDED = {4: (11, 0), 6: (3, 0)}
NO_ROUTE = {4: (3, 0), 6: (1, 0)}
SOLICITATION = ip("fe80::1234", "ff02::2", 255) / ICMPv6ND_RS()

both_versions = pytest.mark.parametrize("version", [4, 6])


def ping(source, destination):
    request = ICMPv6EchoRequest(id=7, seq=9) if ":" in source else ICMP(id=7, seq=9)
    return ip(source, destination) / request / Raw(b"an odd length")


def assert_error(packet, kind, about):
    """The error goes to the packet's source, and quotes enough for that host to find its socket."""
    about = parse_ip(bytes(about))
    message = icmp_of(packet)
    assert (packet.dst, (message.type, message.code)) == (about.src, kind[about.version])
    quote, addresses = message.body, 12 if about.version == 4 else 8
    assert len(quote) >= len(about) - len(about.payload) + 8
    assert quote[addresses:] == bytes(about)[addresses : len(quote)]


@both_versions
def test_the_node_answers_a_ping(play, version):
    request = ping(PEER[version], NODE[version])
    [reply] = map(network, play(access(request)).access)
    assert (reply.src, reply.dst) == (NODE[version], PEER[version])
    assert icmp_of(reply) == (*ECHO_REPLY[version], 7 << 16 | 9, b"an odd length")


@both_versions
def test_field_11_a_reply_to_a_ue_is_complete_inside_its_tunnel(play, version):
    result = play(attach(), access(through(UL, ping(UE[version], NODE_CORE[version]))))
    assert [tunnel for tunnel, _ in tunnelled(result.access)] == [DL]
    [reply] = inner_packets(result.access)
    assert (reply.src, reply.dst) == (NODE_CORE[version], UE[version])
    assert icmp_of(reply)[:2] == ECHO_REPLY[version]
    status = "icmp.checksum.status" if version == 4 else "icmpv6.checksum.status"
    assert tshark.fields(result.outcome.folder / "access.pcap", status) == [["1"]]


@both_versions
def test_time_exceeded_goes_to_the_server_and_through_the_tunnel_to_the_ue(play, version):
    down, up = downlink(version, ttl=1, size=1400), uplink(version, ttl=1)
    result = play(attach(), core(down), access(through(UL, up)))
    [to_server], [to_ue] = map(network, result.core), inner_packets(result.access)
    assert_error(to_server, TIME_EXCEEDED, down)
    assert_error(to_ue, TIME_EXCEEDED, up)
    assert len(to_server) <= {4: 576, 6: 1280}[version]
    assert result.drops == {"ttl_expired": 2}


@both_versions
def test_a_ue_learns_that_there_is_no_route(play, version):
    result = play(attach(), access(through(UL, uplink(version))), route=[])
    [error] = inner_packets(result.access)
    assert_error(error, NO_ROUTE, uplink(version))
    assert result.drops == {"no_route": 1}


def test_no_error_is_sent_about_an_error_or_a_later_fragment(play):
    packets = [
        ip(SERVER[4], UE[4], 1) / ICMP(type=3) / uplink(),
        ip(SERVER[6], UE[6], 1) / ICMPv6DestUnreach() / uplink(6),
        ip(SERVER[4], UE[4], 1, proto=17, frag=100) / Raw(bytes(64)),
    ]
    result = play(attach(), core(*packets))
    assert (result.core, result.drops) == ([], {"ttl_expired": 3})


def test_errors_are_rate_limited_and_resume(play):
    expired = core(downlink(ttl=1), gap=0.001)
    result = play(attach(), expired * 3000, Pause(10), expired, limits={"replies_per_second": 50})
    *during, after = result.sent["core"]
    assert 100 <= len(during) <= 4 * 50
    assert after.time > 10


def test_field_04_a_router_advertisement_has_the_prefix_and_the_qfi(play):
    qfi = {"kedge:qfi": 9}
    result = play(attach(dl=fpc.profile(DL, qfi)), access(through(UL, SOLICITATION)))
    [packet] = inner_packets(result.access)
    assert (packet.src[:5], packet.hlim) == ("fe80:", 255)
    assert packet.dst in (SOLICITATION.src, "ff02::1")
    assert packet[ICMPv6ND_RA].routerlifetime > 0
    option = packet[ICMPv6NDOptPrefixInfo]
    # TS 29.061 §11.2.1.3.2: the UE forms an address from it, and it is not on-link.
    assert (option.prefix, option.prefixlen, option.A, option.L) == ("2001:db8:1:1::", 64, 1, 0)
    capture = result.outcome.folder / "access.pcap"
    assert tshark.fields(capture, "gtp.ext_hdr.pdu_ses_con.qos_flow_id") == [["9"]]


def test_the_control_plane_can_ask_for_router_solicitations(play):
    report = fpc.context("ue-1") | {"kedge:router-solicitations": "report"}
    result = play(attach(), fpc.update(report), access(through(UL, SOLICITATION)))
    [event] = result.events("router-solicitation")
    assert b64decode(event["packet"]) == bytes(SOLICITATION)
    assert result.access == result.core == []
