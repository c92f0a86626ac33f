"""A gRPC client made of bare HTTP/2 frames, which can send what a library would not."""

import itertools
import socket
import struct
from collections import defaultdict

from harness.netns import PATIENCE, Namespace

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
CONFIGURE = "/kedge.v1.Agent/Configure"
_DATA, _HEADERS, _RESET, _SETTINGS, _WINDOW_UPDATE = 0, 1, 3, 4, 8
_END_STREAM, _ACK, _END_HEADERS = 1, 1, 4
_INITIAL_WINDOW_SIZE, _DEFAULT_WINDOW, _FRAME_BYTES = 4, 65535, 16384


def prefix(length: int) -> bytes:
    """What stands before a gRPC message."""
    return struct.pack("!BI", 0, length)


class Channel:
    """A connection to the node in `home`. A call's reply may be up to 64 KiB."""

    def __init__(self, home: Namespace) -> None:
        self.socket = home.socket(socket.AF_INET, socket.SOCK_STREAM)
        self.socket.settimeout(PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.connect(("127.0.0.1", 50051))
        self.socket.sendall(PREFACE)
        self._put(_SETTINGS, 0, 0)
        self._streams = itertools.count(1, 2)
        self._initial_window = _DEFAULT_WINDOW
        # What each stream, and the connection as stream 0, may send beyond its initial window.
        self._credit: defaultdict[int, int] = defaultdict(int)
        self.replies: defaultdict[int, bytes] = defaultdict(bytes)
        # The last headers of each call that has ended, still in HPACK.
        self.ended: dict[int, bytes] = {}

    def _put(self, kind: int, flags: int, stream: int, payload: bytes = b"") -> None:
        head = len(payload).to_bytes(3, "big") + struct.pack("!BBI", kind, flags, stream)
        self.socket.sendall(head + payload)

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := self.socket.recv(count - len(data))):
                raise ConnectionResetError("the node has closed the connection")
            data += more
        return data

    def take_frame(self) -> tuple[int, int]:
        """Waits for a frame and acts on it. Gives its type and its stream."""
        head = self._read(9)
        kind, flags, stream = struct.unpack("!BBI", head[3:])
        payload = self._read(int.from_bytes(head[:3], "big"))
        if kind == _SETTINGS and not flags & _ACK:
            settings = dict(struct.iter_unpack("!HI", payload))
            self._initial_window = settings.get(_INITIAL_WINDOW_SIZE, self._initial_window)
            self._put(_SETTINGS, _ACK, 0)
        elif kind == _WINDOW_UPDATE:
            self._credit[stream] += int.from_bytes(payload, "big")
        elif kind == _DATA:
            self.replies[stream] += payload
        elif kind == _RESET or (kind == _HEADERS and flags & _END_STREAM):
            self.ended.setdefault(stream, payload)
        return kind, stream

    def begin(self, path: str = CONFIGURE) -> int:
        """Gives the call's stream."""
        headers = {":method": "POST", ":scheme": "http", ":path": path}
        pairs = (headers | {"content-type": "application/grpc"}).items()
        texts = [[bytes([len(text)]) + text.encode() for text in pair] for pair in pairs]
        stream = next(self._streams)
        self._put(_HEADERS, _END_HEADERS, stream, b"".join(b"\0" + n + v for n, v in texts))
        return stream

    def send(self, stream: int, data: bytes, end: bool = False) -> None:
        """Returns early if the node ends the call."""
        at = 0
        while at < len(data) and stream not in self.ended:
            windows = (
                _DEFAULT_WINDOW + self._credit[0],
                self._initial_window + self._credit[stream],
            )
            if not (size := min(*windows, _FRAME_BYTES, len(data) - at)):
                self.take_frame()
                continue
            at += size
            self._put(_DATA, _END_STREAM * (end and at == len(data)), stream, data[at - size : at])
            self._credit[0] -= size
            self._credit[stream] -= size

    def wait(self, stream: int) -> bytes:
        """Gives the reply's message, which is empty if the call ended without one."""
        while stream not in self.ended:
            self.take_frame()
        return self.replies[stream][5:]

    def call(self, message: bytes, path: str = CONFIGURE) -> bytes:
        stream = self.begin(path)
        self.send(stream, prefix(len(message)) + message, end=True)
        return self.wait(stream)

    def listen(self, path: str) -> None:
        """Opens a stream of replies with an empty request, and waits until it has begun."""
        stream = self.begin(path)
        self.send(stream, prefix(0), end=True)
        while self.take_frame() != (_HEADERS, stream):
            pass
