from contextlib import ExitStack, contextmanager

import pytest

pytest.register_assert_rewrite("tests.cluster.nodes", "tests.cluster.writers")

from harness.etcd import Etcd  # noqa: E402
from tests.cluster.nodes import Cluster  # noqa: E402


@pytest.fixture(scope="package")
def etcd(tmp_path_factory):
    """Each cluster has a prefix of its own in it. One member holds no elections under load."""
    with ExitStack() as owner:
        yield Etcd(owner, tmp_path_factory.mktemp("etcd"), size=1)


@contextmanager
def running(etcd, folder):
    with ExitStack() as owner:
        cluster = Cluster(owner, folder, etcd)
        yield cluster
        cluster.stop()


@pytest.fixture
def cluster(etcd, tmp_path_factory):
    with running(etcd, tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def shared_cluster(etcd, tmp_path_factory):
    with running(etcd, tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster
