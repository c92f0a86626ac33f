"""A PFCP control plane that builds its few messages by hand, since scapy is too slow to time."""

import itertools
import socket
import struct
from ipaddress import IPv4Address

from harness import Failure
from harness.netns import PATIENCE, Namespace

UPF, _SMF, _PORT = "127.0.0.7", IPv4Address("127.0.0.4"), 8805

# Message types and information elements (TS 29.244 §7.3 and §8.1.2).
_ASSOCIATION_SETUP, _ESTABLISHMENT, _MODIFICATION, _REPORT = 5, 50, 52, 56
_CREATE_PDR, _PDI, _CREATE_FAR, _FORWARDING, _UPDATE_FAR, _UPDATE_FORWARDING = 1, 2, 3, 4, 10, 11
_CAUSE, _SOURCE, _PRECEDENCE, _DESTINATION, _APPLY_ACTION, _PDR_ID = 19, 20, 29, 42, 44, 56
_F_SEID, _NODE_ID, _OUTER_HEADER, _UE_ADDRESS, _RECOVERY_TIME, _FAR_ID = 57, 60, 84, 93, 96, 108
_FORWARD, _BUFFER_AND_NOTIFY = b"\x02", b"\x0c"


def _ie(kind: int, *parts: bytes) -> bytes:
    value = b"".join(parts)
    return struct.pack("!HH", kind, len(value)) + value


def _far(number: int, action: bytes) -> bytes:
    return _ie(_FAR_ID, struct.pack("!I", number)) + _ie(_APPLY_ACTION, action)


def _tunnel(teid: int) -> bytes:
    return _ie(_OUTER_HEADER, struct.pack("!HI", 0x100, teid), IPv4Address("192.0.2.2").packed)


def heartbeat(link: socket.socket) -> None:
    """Sends one from any UDP socket, and waits for the response."""
    link.settimeout(PATIENCE)
    link.sendto(bytes.fromhex("2001000c 00000100 00600004 e8000000"), (UPF, _PORT))
    link.recv(100)


class Smf:
    """It is associated with the node in `home`."""

    def __init__(self, home: Namespace) -> None:
        self._socket = home.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.settimeout(PATIENCE)
        self._socket.bind((str(_SMF), _PORT))
        self._numbers = itertools.count(1)
        self._node_id = _ie(_NODE_ID, b"\0", _SMF.packed)
        started = _ie(_RECOVERY_TIME, struct.pack("!I", 3_900_000_000))
        self._ask(_ASSOCIATION_SETUP, None, self._node_id + started)

    def _send(self, kind: int, seid: int | None, number: int, body: bytes) -> None:
        rest = (b"" if seid is None else struct.pack("!Q", seid)) + struct.pack("!I", number << 8)
        head = struct.pack("!BBH", 0x20 | (seid is not None), kind, len(rest) + len(body))
        self._socket.sendto(head + rest + body, (UPF, _PORT))

    def _receive(self, kind: int) -> bytes:
        while (message := self._socket.recv(65535))[1] != kind:
            pass
        return message

    def _ask(self, kind: int, seid: int | None, body: bytes) -> bytes:
        self._send(kind, seid, next(self._numbers), body)
        response = self._receive(kind + 1)
        if _ie(_CAUSE, b"\x01") not in response:
            raise Failure(f"PFCP message {kind} was refused: {response.hex()}")
        return response

    def establish(self, ue: IPv4Address, fars: int, is_idle: bool = False) -> int:
        """Makes a session with a downlink only, which uses the first FAR. Gives its SEID."""
        match = _ie(_PDI, _ie(_SOURCE, b"\x01"), _ie(_UE_ADDRESS, b"\x06", ue.packed))
        ids = _ie(_PDR_ID, b"\0\x01") + _ie(_FAR_ID, struct.pack("!I", 1))
        body = self._node_id + _ie(_F_SEID, b"\x02", struct.pack("!Q", int(ue)), _SMF.packed)
        body += _ie(_CREATE_PDR, ids, _ie(_PRECEDENCE, struct.pack("!I", 255)), match)
        for number in range(1, 1 + fars):
            forwarding = _ie(_FORWARDING, _ie(_DESTINATION, b"\0"), _tunnel(number))
            action = _BUFFER_AND_NOTIFY if is_idle else _FORWARD
            body += _ie(_CREATE_FAR, _far(number, action), forwarding)
        response = self._ask(_ESTABLISHMENT, 0, body)
        at = response.index(struct.pack("!HH", _F_SEID, 13), 16) + 5
        return int.from_bytes(response[at : at + 8], "big")

    def move(self, seid: int) -> None:
        """Gives the session a new downlink TEID."""
        tunnel = _ie(_UPDATE_FORWARDING, _tunnel(1000 + next(self._numbers)))
        self._ask(_MODIFICATION, seid, _ie(_UPDATE_FAR, _far(1, _FORWARD), tunnel))

    def take_report(self) -> None:
        number = int.from_bytes(self._receive(_REPORT)[12:15], "big")
        self._send(_REPORT + 1, 0, number, _ie(_CAUSE, b"\x01"))
