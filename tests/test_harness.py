"""The judges must be able to say no."""

from scapy.layers.inet import ICMP, TCP, UDP
from scapy.layers.inet6 import ICMPv6EchoRequest

from harness import pcap, tshark
from harness.counters import Counters
from harness.fpc import Tunnel
from tests.packets import NODE, PEER, SERVER, UE, UL, ethernet, ip, through, uplink


def test_tshark_finds_each_kind_of_fault_inside_each_tunnel(tmp_path):
    v4, v6 = ip(UE[4], SERVER[4]), ip(UE[6], SERVER[6])
    faulty = [
        uplink(chksum=1),
        uplink(len=400),
        v4 / UDP(sport=40001, dport=40002, chksum=1),
        v6 / UDP(sport=40001, dport=40002, chksum=0),
        v4 / TCP(chksum=1),
        v4 / ICMP(chksum=1),
        v6 / ICMPv6EchoRequest(cksum=1),
    ]
    tunnels = [UL, *(Tunnel(kind, NODE[4], PEER[4]) for kind in ("gre", "ipinip", "udp"))]
    sound = [through(tunnel, uplink(version)) for tunnel in tunnels for version in (4, 6)]
    packets = sound + [through(tunnel, inner) for tunnel in tunnels for inner in faulty]
    records = [pcap.Record(0, bytes(ethernet("access") / packet)) for packet in packets]
    faults = tshark.faults(pcap.write(tmp_path / "faults.pcap", records))
    assert list(faults) == list(range(len(sound) + 1, len(packets) + 1))


def test_a_packet_that_vanishes_is_noticed():
    counters = Counters({"no_route": 2}, {"icmp": 1}, {"icmp": 1})
    assert counters.unexplained(received=10, sent=8) == 0
    assert counters.unexplained(received=10, sent=7) == 1
