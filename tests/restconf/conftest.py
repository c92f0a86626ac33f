from contextlib import ExitStack

import pytest

from harness import config
from harness.netns import Namespace
from harness.node import Node
from tests.live.conftest import namespace, owner, start  # noqa: F401
from tests.live.wire import Wire
from tests.restconf.api import DATA, Api


@pytest.fixture(scope="package")
def shared_node(tmp_path_factory):
    with ExitStack() as stack:
        node = Node(Namespace(stack, tmp_path_factory.mktemp("node") / "home"), config.example())
        node.wait_until_ready()
        yield node
        node.stop()


@pytest.fixture
def node(shared_node):
    """The node of examples/node.toml, emptied."""
    reply = Api(shared_node.home)("PUT", DATA, {"ietf-restconf:data": {}})
    assert reply.status == 204, reply.body
    return shared_node


@pytest.fixture
def api(node):
    return Api(node.home)


@pytest.fixture
def wires(node):
    return Wire(node, "access0"), Wire(node, "core0")
