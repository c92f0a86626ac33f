"""Raw frames to and from a node's tap."""

import socket
from contextlib import suppress
from itertools import islice

from scapy.layers.l2 import Ether

from harness.netns import PATIENCE

ETH_P_ALL, SO_RCVBUFFORCE = 3, 33
ICMPV6_ETHER_TYPE_AND_PROTOCOL = (b"\x86\xdd", 58)


def is_data(frame):
    """The node also announces its addresses, whenever a link comes up."""
    ether_type = frame[12:14]
    return ether_type != b"\x08\x06" and (ether_type, frame[20]) != ICMPV6_ETHER_TYPE_AND_PROTOCOL


class Wire:
    """Both of its queues are deep, so that nothing is lost while a process waits for a core."""

    def __init__(self, node, link):
        node.home.sysctl(f"ipv6/conf/{link}/disable_ipv6", 1)
        node.home.ip(f"link set {link} txqueuelen 32000 up")
        self._socket = node.home.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
        self._socket.bind((link, ETH_P_ALL))
        self._socket.settimeout(PATIENCE)

    def send(self, *frames):
        for frame in frames:
            self._socket.send(bytes(frame))

    def frames(self):
        """The bytes of what the node sends, but for ARP and ICMPv6."""
        while True:
            frame, (_, _, kind, _, _) = self._socket.recvfrom(2048)
            if kind != socket.PACKET_OUTGOING and is_data(frame):
                yield frame

    def rest(self):
        """The frames that have come and not been taken, even if the tap has gone since."""
        self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        self._socket.setblocking(False)
        rest = []
        with suppress(BlockingIOError):
            rest.extend(self.frames())
        self._socket.settimeout(PATIENCE)
        return rest

    def take(self, count):
        return [Ether(frame) for frame in islice(self.frames(), count)]
