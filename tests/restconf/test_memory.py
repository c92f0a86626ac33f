"""The memory that a client can make the node spend on a request that it refuses or never ends."""

import json

import pytest

from harness import EXAMPLES, config, fpc
from harness.http2 import Channel, prefix
from harness.node import Node
from harness.process import peak_growth
from tests.restconf.api import CONFIGURE, MOBILITY, Api

MIB = 1 << 20
EMPTY_CONTEXT = bytes([11 << 3 | 2, 0])
# The value "8" of `grpc-status`, in HPACK's Huffman code.
RESOURCE_EXHAUSTED = b"\x81\x7b"


@pytest.fixture
def node(namespace):
    # Huge pages would round each allocation up to 2 MiB.
    node = Node(namespace(), config.example(), MIMALLOC_ALLOW_THP="0")
    node.wait_until_ready()
    yield node
    node.stop()


def test_a_grpc_message_of_empty_contexts_is_refused_as_one_such_context_is(node):
    channel, message, replies = Channel(node.home), EMPTY_CONTEXT * 1_000_000, []
    refusal = channel.call(EMPTY_CONTEXT)
    assert b"an entry has no key" in refusal
    assert peak_growth(node.pid, lambda: replies.append(channel.call(message))) <= 20 * len(message)
    assert replies == [refusal]


@pytest.mark.parametrize("dialect", ["fpc", "fpcagent"])
def test_a_large_body_whose_first_context_is_wrong_is_refused_in_little_memory(node, dialect):
    api, url, replies = Api(node.home), CONFIGURE.replace("fpc", dialect), []

    def body(count):
        contexts = [{"context-id": f"c{number}", "ul": {"mtu-size": 1}} for number in range(count)]
        [operation] = fpc.create({"context-id": "first", "colour": "red"}, *contexts).values()
        return json.dumps({"input": operation}).encode()

    small, large = api("POST", url, body(1)), body(150_000)
    small.refuses(400, "unknown-element", "colour")
    assert peak_growth(node.pid, lambda: replies.append(api("POST", url, large))) <= 5 * len(large)
    assert replies[0].body == small.body


def test_a_long_list_in_the_dialect_of_opendaylight_is_translated(node):
    api, padding = Api(node.home), {"kedge:service": "x" * 1000}
    contexts = [
        {"context-id": f"c{n}", "delegating-ip-prefixes": [f"100.64.{n >> 8}.{n & 255}/32"]}
        for n in range(300)
    ]
    [operation] = fpc.create(*(context | padding for context in contexts)).values()
    body = {"input": operation | {"session-state": "incomplete"}}
    assert api("POST", CONFIGURE.replace("fpc", "fpcagent"), body).value["result"] == "ok"
    [last] = api.get(MOBILITY + "/contexts=c299").value
    assert last["delegated-ip-prefixes"] == ["100.64.1.43/32"]


def test_unfinished_grpc_messages_have_a_budget(node):
    channel, piece, sent = Channel(node.home), bytes(MIB), 0
    streams = [channel.begin() for _ in range(6)]
    for stream in streams:
        channel.send(stream, prefix(60 * MIB))
    while not channel.ended:
        # A few windows of bytes may still be on their way when the budget is spent.
        assert sent < 264 * MIB
        for stream in streams:
            channel.send(stream, piece[: MIB // 4])
            sent += MIB // 4
    assert sent > 256 * MIB
    assert RESOURCE_EXHAUSTED in next(iter(channel.ended.values()))
    node.apply(EXAMPLES / "attach.json")
