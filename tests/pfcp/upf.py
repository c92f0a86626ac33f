"""A live node with PFCP on its namespace's loopback, and sockets on the far ends of its ports."""

import itertools
import os
import select
import socket
from contextlib import contextmanager

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from harness import config, pcap, tshark
from harness.netns import PATIENCE, Namespace, wait_until
from harness.node import Node
from tests.packets import NODE_MAC, ethernet, gtp, gtp_of, to_gtp_port
from tests.pfcp.rules import UL_TEID
from tests.pfcp.smf import PORT, UPF, Smf

ALL_PROTOCOLS = 3


class Upf:
    def __init__(self, owner, folder, **changes):
        self.home, self.outside = (Namespace(owner, folder / name) for name in ("node", "outside"))
        settings = config.example(
            control={"pfcp": [UPF, "::1"]},
            dpdk={"workers": sorted(os.sched_getaffinity(0))[:2]},
            gtp={"echo": {"enabled": False}},
        )
        self.node = Node(self.home, settings | changes)
        self.node.wait_until_ready()
        self.outside.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self.links = {}
        for port in NODE_MAC:
            self.home.give(f"{port}0", self.outside)
            link = self.outside.socket(socket.AF_PACKET, socket.SOCK_RAW)
            link.bind((f"{port}0", ALL_PROTOCOLS))
            self.links[port] = link
        self.transcript = []
        self._hosts = itertools.count(1)

    def smf(self, address=None, upf=UPF, port=PORT):
        return Smf(self.home, address or f"127.0.1.{next(self._hosts)}", upf, self.transcript, port)

    def send(self, port, *packets):
        for packet in packets:
            self.links[port].send(bytes(ethernet(port) / packet))

    def up(self, *packets, teid=UL_TEID, qfi=None, version=4):
        extension = {}
        if qfi:
            extension = {"flags": 0x34, "optional": bytes([0, 0, 0, 0x85, 1, 0x10, qfi, 0])}
        self.send("access", *(to_gtp_port(gtp(teid, own, **extension), version) for own in packets))

    def down(self, *packets):
        self.send("core", *packets)

    def _next(self, port, seconds):
        """The next frame that the node sent to one neighbour, so no announcement."""
        while select.select([self.links[port]], [], [], seconds)[0]:
            frame = Ether(self.links[port].recv(65535))
            if frame.src == NODE_MAC[port] and not int(frame.dst[:2], 16) & 1:
                return frame
        return None

    def take(self, port, count=1):
        frames = []
        while len(frames) < count:
            frames.append(self._next(port, PATIENCE))
            assert frames[-1], f"only {len(frames) - 1} of {count} frames left {port}"
        return frames

    def rest(self, port):
        """What has left the port and not been taken."""
        return list(iter(lambda: self._next(port, 0), None))

    @contextmanager
    def dropping(self, reason, count=1):
        def dropped():
            return self.node.counters().drops.get(reason, 0)

        before = dropped()
        yield
        wait_until(lambda: dropped() >= before + count, f"{count} drops as {reason}")
        assert dropped() == before + count

    def stop(self):
        """Also has tshark judge every PFCP message that the node has sent."""
        self.node.stop()
        carrier = ethernet("core") / IP(src=UPF, dst="127.0.1.1") / UDP(sport=PORT, dport=PORT)
        records = [pcap.Record(0, bytes(carrier / Raw(own))) for own in self.transcript]
        capture = pcap.write(self.home.file(".pcap"), records)
        rows = tshark.fields(capture, "frame.number", "pfcp.msg_type", "_ws.expert.message")
        assert len(rows) == len(records)
        assert [row for row in rows if not row[1] or row[2]] == []


def qfi_of(frame):
    """That of a G-PDU's PDU session container, which must be its only extension."""
    message = gtp_of(frame)
    if not message[0] & 4:
        return None
    assert (message[11], message[12], message[15]) == (0x85, 1, 0)
    return message[14] & 0x3F
