"""Clients that send too much, too little, or on behalf of a web page."""

import resource
import socket
from contextlib import ExitStack, suppress

import pytest

from harness import EXAMPLES, config
from harness.http2 import PREFACE, Channel, prefix
from tests.restconf.api import CONFIGURE, GRPC_PORT, JSON, STREAM, TENANTS, UE_1, Api

CONNECTIONS = 1024
PORTS, WATCH = "/kedge.v1.Agent/ListPorts", "/kedge.v1.Agent/Watch"
# The value "11" of `grpc-status`, in HPACK's Huffman code.
OUT_OF_RANGE = b"\x82\x08\x7f"


def post(length):
    head = f"POST {CONFIGURE} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {JSON}\r\n"
    return f"{head}Content-Length: {length}\r\n\r\n".encode()


def sent(api, data):
    link = api.connect()
    link.sendall(data)
    return link


def is_closed(link):
    with suppress(ConnectionResetError):
        return link.recv(1) == b""
    return True


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "attacker.example:8181"}, 403),
        ({"Host": "localhost.attacker.example"}, 403),
        ({"Host": "127.0.0.1@attacker.example"}, 400),
        ({"Origin": "http://attacker.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec_Fetch_Site": "cross-site"}, 403),
        ({"Content_Type": "text/plain"}, 415),
        ({"Content_Type": "text/plain; x=application/json"}, 415),
        ({"Content_Type": "application/x-www-form-urlencoded"}, 415),
        ({"Content_Type": "multipart/form-data; boundary=x"}, 415),
        ({"Content_Type": None}, 415),
        ({"Content_Encoding": "gzip"}, 415),
        ({"Host": "LocalHost:9"}, 200),
        ({"Host": "[::1]:8181"}, 200),
    ],
    ids=str,
)
def test_a_web_page_cannot_drive_the_node(api, headers, status):
    reply = api("POST", CONFIGURE, EXAMPLES / "attach.json", **headers)
    assert reply.status == status
    assert not any(name.lower().startswith("access-control") for name in reply.headers)
    assert api.get(UE_1).status == (200 if status == 200 else 404)


def test_a_web_page_cannot_read(api):
    for url in (TENANTS, STREAM, "/restconf"):
        api.get(url, Host="attacker.example").refuses(403, "access-denied", "host_names")


def test_too_much_is_refused_at_once(node, api):
    with sent(api, post((64 << 20) + 1)) as link:
        assert link.recv(4096).startswith(b"HTTP/1.1 413")
    # A client that sends all before it reads still gets the answer.
    api("POST", CONFIGURE, b" " * (65 << 20)).refuses(413, "too-big", "67108864")
    api("POST", CONFIGURE, iter([b" " * (1 << 20)] * 65)).refuses(413, "too-big")
    for url in (CONFIGURE, CONFIGURE.replace("fpc", "fpcagent")):
        api("POST", url, b"[" * 100_000).refuses(400, "malformed-message", "nesting")
    api("POST", CONFIGURE, b"\xff{").refuses(400, "malformed-message", "UTF-8")
    assert api.get("/restconf", Padding="x" * 40_000).status == 431
    api.get(f"{TENANTS}/tenant={'x' * 2000}").refuses(400, "invalid-value", "1024")

    channel = Channel(node.home)
    stream = channel.begin()
    channel.send(stream, prefix(65 << 20))
    channel.wait(stream)
    assert OUT_OF_RANGE in channel.ended[stream]


def test_stalled_clients_hold_up_nobody_and_are_dropped(node, api):
    grpc = Api(node.home, GRPC_PORT)
    silent = [api.connect(), sent(api, b"GE"), grpc.connect(), sent(grpc, PREFACE[:9])]
    in_body = sent(api, post(1000) + b"{")
    channel = Channel(node.home)
    in_message = channel.begin()
    channel.send(in_message, prefix(1000))

    api.configure(EXAMPLES / "attach.json")
    node.apply(EXAMPLES / "detach.json")
    in_body.setblocking(False)
    with pytest.raises(BlockingIOError):
        in_body.recv(1)

    in_body.settimeout(60)
    assert in_body.recv(4096).startswith(b"HTTP/1.1 408")
    channel.wait(in_message)
    assert all(is_closed(link) for link in silent)


@pytest.fixture
def many_files():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(before[0], 4096), before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_connections_are_limited_and_silent_ones_make_way(many_files, start):
    node = start(config.example())
    api, request = Api(node.home), b"HEAD /restconf HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with ExitStack() as stack:
        for front_end in (api, Api(node.home, GRPC_PORT)):
            first, *_ = [stack.enter_context(front_end.connect()) for _ in range(CONNECTIONS + 1)]
            first.settimeout(5)
            assert is_closed(first)
        node.apply(EXAMPLES / "attach.json")

        for _ in range(CONNECTIONS):
            link = stack.enter_context(sent(api, request))
            assert link.recv(4096).startswith(b"HTTP/1.1 200")
        with api.connect() as refused:
            refused.settimeout(5)
            assert is_closed(refused)
        link.shutdown(socket.SHUT_WR)
        assert is_closed(link)


def test_the_idlest_grpc_connection_gives_way_and_a_stream_does_not(many_files, start):
    node = start(config.example())

    def client():
        channel = Channel(node.home)
        assert channel.call(b"", PORTS)
        return channel

    watcher = Channel(node.home)
    watcher.listen(WATCH)
    oldest, *others = [client() for _ in range(CONNECTIONS - 1)]
    assert oldest.call(b"", PORTS)
    # Neither has had a reply when the other comes.
    newcomers = [Channel(node.home), Channel(node.home)]
    for channel in (*newcomers, watcher, oldest, others[2]):
        assert channel.call(b"", PORTS)
    for idlest in others[:2]:
        with pytest.raises(ConnectionError):
            idlest.call(b"", PORTS)
