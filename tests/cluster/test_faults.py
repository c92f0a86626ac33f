"""No acknowledged change is lost."""

from contextlib import ExitStack, contextmanager

import pytest

from harness import fpc
from harness.etcd import Etcd
from harness.netns import wait_until
from tests.cluster.conftest import running
from tests.cluster.nodes import POOL, teid_of
from tests.cluster.writers import Writer, wait_for_progress
from tests.restconf.api import CONFIGURE, OPERATIONS


@pytest.fixture(scope="module")
def three_members(tmp_path_factory):
    with ExitStack() as owner:
        yield Etcd(owner, tmp_path_factory.mktemp("etcd"), size=3)


@pytest.fixture(scope="module")
def shared_cluster(three_members, tmp_path_factory):
    with running(three_members, tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def nodes(shared_cluster):
    """etcd may hold an election at any time here, during which changes are refused."""
    return list(shared_cluster.start_all("a", "b", "c", lease="5s"))


def settled_contexts(nodes):
    """Waits until the nodes agree, since a change that was refused may yet turn up as stored."""
    views = []

    def agree():
        # Writing the pool through each node comes after any change that the node still had.
        touch = (OPERATIONS + "kedge:edit", {"ietf-dmm-fpc:tenants": {"tenant": [POOL]}})
        is_stored = all(node.api("POST", *touch).status == 200 for node in nodes)
        views[:] = [node.contexts() for node in nodes]
        return is_stored and views == [views[0]] * len(nodes)

    wait_until(agree, "the nodes to agree")
    return views[0]


@contextmanager
def changing(nodes):
    """Streams changes through each node, and at the end holds every node to the replies."""

    def is_emptied():
        if names := settled_contexts(nodes):
            nodes[0].api("POST", CONFIGURE, fpc.delete(*names))
        return not names

    wait_until(is_emptied, "the last test's contexts to go")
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
    contexts = settled_contexts(nodes)
    counts = [writer.check(contexts) for writer in writers]
    assert sum(counts) == len(contexts)
    assert [node.sessions() for node in nodes] == counts
    assert len({own["delegated-ip-prefixes"][0] for own in contexts.values()}) == len(contexts)
    assert len(set(map(teid_of, contexts.values()))) == len(contexts)


def test_a_killed_node(shared_cluster, nodes):
    with changing(nodes) as (_, *others):
        nodes[0].kill()
        wait_for_progress(*others)
        nodes[0] = shared_cluster.restart(nodes[0])


def test_a_killed_leader_of_etcd(nodes, three_members):
    etcd = three_members
    with changing(nodes) as writers:
        leader = etcd.leader()
        etcd.kill(leader)
        try:
            assert etcd.leader() != leader
            wait_for_progress(*writers)
        finally:
            etcd.start(leader)
            etcd.leader()


def test_a_partition_that_cuts_off_a_node_and_the_leader_of_etcd(nodes, three_members):
    etcd = three_members
    a, b, _ = nodes
    with changing(nodes) as (lonely, *others):
        minority = [a.home, etcd.homes[etcd.leader()]]
        for home in minority:
            etcd.network.cut(home)
        try:
            a.wait_until_cut_off()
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
