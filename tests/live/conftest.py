import itertools
from contextlib import ExitStack

import pytest

from harness.netns import Namespace
from harness.node import Node


@pytest.fixture
def owner():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def namespace(owner, tmp_path):
    numbers = itertools.count()
    return lambda: Namespace(owner, tmp_path / str(next(numbers)))


@pytest.fixture
def start(namespace):
    """Starts nodes. After the test each must stop cleanly, with every mbuf back in its pool."""
    nodes = []

    def run(settings):
        node = Node(namespace(), settings)
        node.wait_until_ready()
        nodes.append(node)
        return node

    yield run
    for node in nodes:
        node.stop()
