"""Linux's own stack through kedge nodes in both roles, with default MTUs and learnt neighbours."""

import random
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import EXAMPLES
from harness.lab import SERVER, TCP_PACKET, Lab, attach_sensor, set_rate
from harness.netns import PATIENCE
from harness.traffic import Ping


@pytest.fixture
def lab(owner, tmp_path):
    lab = Lab(owner, tmp_path)
    lab.anchor.apply(EXAMPLES / "attach.json")
    yield lab
    lab.stop()


@pytest.mark.parametrize("version", [4, 6])
def test_full_size_packets_cross_a_1500_byte_tunnel_path(lab, version):
    def ping(count):
        size = {4: 1472, 6: 1452}[version]
        return Ping(lab.ue, SERVER[version], count, f"-s{size}").result().answered

    # The UE learns the path's MTU from the first, and the server from the second.
    ping(1)
    ping(1)
    assert ping(20) == 20


@pytest.mark.parametrize("version", [4, 6])
def test_a_tcp_download_completes_without_any_icmp(lab, version):
    content = random.Random(version).randbytes(2_000_000)
    family = {4: socket.AF_INET, 6: socket.AF_INET6}[version]
    listener, client = (host.socket(family, socket.SOCK_STREAM) for host in (lab.server, lab.ue))
    listener.bind((SERVER[version], 8080))
    listener.listen()
    client.settimeout(PATIENCE)
    client.connect((SERVER[version], 8080))
    with listener.accept()[0] as served, ThreadPoolExecutor(1) as pool:
        served.settimeout(PATIENCE)
        pool.submit(served.sendall, content)
        with client.makefile("rb") as stream:
            assert stream.read(len(content)) == content
    assert all("too_big" not in node.counters().drops for node in lab.nodes)


@pytest.mark.alone
@pytest.mark.parametrize("algorithm", ["cubic", "reno"])
def test_field_15_tcp_gets_close_to_a_20_megabit_mbr(lab, algorithm):
    lab.anchor.apply(set_rate(mbr=20_000_000))
    rate = lab.download(5, f"-C{algorithm}").rate() * TCP_PACKET
    print(f"{algorithm} got {rate / 1e6:.1f} Mbit/s")
    assert 17e6 < rate < 21.5e6


@pytest.mark.alone
@pytest.mark.parametrize("flood", [None, 60e6], ids=["tcp beside tcp", "tcp beside a flood"])
def test_two_slices_get_their_shares(lab, flood):
    lab.anchor.apply(attach_sensor("a"), EXAMPLES / "slices.json")
    broadband, sensors = lab.share_the_link(flood)
    print(f"broadband got {broadband / 1e6:.2f} Mbit/s, and sensors {sensors / 1e6:.2f}")
    assert broadband / (broadband + sensors) == pytest.approx(0.75, rel=0.05)
    # A worker that is kept off its core cannot fill the link.
    assert 30e6 < broadband + sensors < 42e6
