"""No acknowledged change is lost."""

from contextlib import contextmanager

import pytest

from harness import fpc
from harness.netns import wait_until
from tests.cluster.nodes import teid_of
from tests.cluster.writers import Writer, wait_for_progress


@pytest.fixture(scope="module")
def nodes(shared_cluster):
    nodes = list(shared_cluster.start_all("a", "b", "c"))
    nodes[0].add_pool()
    return nodes


@contextmanager
def changing(nodes):
    """Streams changes through each node, and at the end holds every node to the replies."""
    if names := nodes[0].contexts():
        nodes[0].api.configure(fpc.delete(*names))
    writers = [Writer(node) for node in nodes]
    try:
        wait_for_progress(*writers)
        yield writers
        wait_for_progress(*writers)
    finally:
        for writer in writers:
            writer.stop()
    for node in nodes:
        node.wait_for(writable=True, active=True, misfits=0)
    contexts = nodes[0].contexts()
    counts = [writer.check(contexts) for writer in writers]
    assert sum(counts) == len(contexts)
    assert [node.contexts() for node in nodes] == [contexts] * len(nodes)
    assert [node.sessions() for node in nodes] == counts
    assert len({own["delegated-ip-prefixes"][0] for own in contexts.values()}) == len(contexts)
    assert len(set(map(teid_of, contexts.values()))) == len(contexts)


def test_a_killed_node(shared_cluster, nodes):
    with changing(nodes) as (_, *others):
        nodes[0].kill()
        wait_for_progress(*others)
        nodes[0] = shared_cluster.restart(nodes[0])


def test_a_killed_leader_of_etcd(nodes, etcd):
    with changing(nodes) as writers:
        leader = etcd.leader()
        etcd.kill(leader)
        try:
            assert etcd.leader() != leader
            wait_for_progress(*writers)
        finally:
            etcd.start(leader)
            etcd.leader()


def test_a_partition_that_cuts_off_a_node_and_the_leader_of_etcd(nodes, etcd):
    a, b, _ = nodes
    with changing(nodes) as (lonely, *others):
        minority = [a.home, etcd.homes[etcd.leader()]]
        for home in minority:
            etcd.network.cut(home)
        try:
            a.wait_for(writable=False)
            before = lonely.acknowledged
            wait_until(
                lambda: "a" not in [own["node"] for own in b.status()["members"]],
                "the lease of a to lapse",
            )
            wait_for_progress(*others)
            assert lonely.acknowledged == before
        finally:
            for home in minority:
                etcd.network.mend(home)
