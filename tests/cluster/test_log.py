"""Keeping within etcd's limits."""

import pytest

from harness import Failure, fpc
from tests.cluster.nodes import header, subscriber
from tests.restconf.api import CONFIGURE, MOBILITY

ETCD_REQUEST_BYTES = 1536 << 10


def bulky(count, version=0):
    """Contexts of a kilobyte each, which are only stored."""
    service = {"kedge:service": f"{version:01000}"}
    return [fpc.context(f"bulky-{number}") | service for number in range(count)]


def test_a_change_larger_than_a_request_of_etcd_and_a_node_that_missed_a_compaction(cluster, etcd):
    a, b, c = cluster.start_all("a", "b", "c")
    c.apply(fpc.create(subscriber(1, "c"), subscriber(2, "c")))
    c.forwards(1)
    log = cluster.prefix + "log/shared/"
    first_entry, revision = etcd.keys(log)[0], etcd.statuses()[0]["header"]["revision"]
    etcd.network.cut(c.home)

    a.api.configure(header(fpc.create(*bulky(1700)), session_state="incomplete"))
    assert a.status()["bytes"] > ETCD_REQUEST_BYTES
    assert b.api.get(MOBILITY + "/contexts=bulky-1699").status == 200
    b.api.configure(fpc.delete("ue-1"))
    for version in (1, 2):
        a.api.configure(fpc.update(*bulky(1700, version)))
    a.api.configure(fpc.delete(*(f"bulky-{number}" for number in range(10, 1700))))
    a.api.configure(fpc.create(subscriber(3)))
    assert first_entry not in etcd.keys(log)
    assert len(etcd.ctl("get", "--prefix", "--write-out=json", log)) < 1 << 20
    with pytest.raises(Failure, match="compacted"):
        etcd.ctl("get", f"--rev={revision}", first_entry)

    c.wait_for(writable=False)
    etcd.network.mend(c.home)
    c.wait_for(writable=True)
    contexts = a.contexts()
    assert len(contexts) == 12
    assert contexts["bulky-0"]["kedge:service"] == f"{2:01000}"
    assert b.contexts() == c.contexts() == cluster.start("b2").contexts() == contexts
    assert c.sessions() == 1
    c.forwards(2)


def test_a_full_cluster_refuses_growth_and_takes_deletes(cluster):
    a, b = cluster.start_all("a", "b", max_bytes=100_000)
    a.api.configure(fpc.create(subscriber(1), *bulky(85)))
    more = [own | {"context-id": "more-" + own["context-id"]} for own in bulky(20)]
    refusal = b.api("POST", CONFIGURE, fpc.create(subscriber(2, "b"), *more))
    assert (refusal.status, "max_bytes" in refusal.error["error-message"]) == (503, True)
    assert [own.api.get(MOBILITY + "/contexts=ue-2").status for own in (a, b)] == [404, 404]
    assert b.sessions() == 0
    a.forwards(1)

    b.api.configure(fpc.delete(*(f"bulky-{number}" for number in range(30))))
    b.api.configure(fpc.create(subscriber(2, "b"), *more))
    b.forwards(2)
    assert 75_000 < b.status()["bytes"] <= 100_000
