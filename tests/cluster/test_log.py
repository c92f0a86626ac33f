"""Keeping within etcd's limits."""

import json
from base64 import b64decode

import pytest

from harness import Failure, fpc
from harness.netns import wait_until
from tests.cluster.nodes import header, subscriber
from tests.monitoring.tools import get
from tests.pfcp import rules
from tests.pfcp.smf import UPF, Smf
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
    # This takes the lock from the node that is about to be cut off.
    a.add_pool()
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

    c.wait_until_cut_off()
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


def test_a_change_of_more_records_than_a_group_is_stored_or_refused_whole(cluster, etcd):
    a, b = cluster.start_all("a", "b", max_bytes=600_000)

    def create(name):
        contexts = (fpc.context(f"{name}{number}") for number in range(8500))
        return a.api("POST", CONFIGURE, header(fpc.create(*contexts), session_state="incomplete"))

    assert create("x").value["result"] == "ok"
    assert len(etcd.keys(cluster.prefix + "log/shared/")) == 1
    create("y" * 30).refuses(503, "resource-denied", "max_bytes")
    a.api.configure(fpc.delete("x1"))
    names = ("x0", "x1", "x8499", "y" * 30 + "0", "y" * 30 + "8499")
    for node in (a, b):
        found = [node.api.get(f"{MOBILITY}/contexts={name}").status for name in names]
        assert found == [200, 404, 200, 404, 404]


def test_usage_is_stored_at_the_limit_and_a_full_node_is_not_ready(cluster):
    node = cluster.start("a", max_bytes=50_000, checkpoint="100ms")
    node.api.configure(fpc.create(subscriber(1), *bulky(40)))
    # Ever smaller contexts fill the store to within less than a record of usage.
    for size in (1000, 100, 10, 1):
        for number in range(20):
            filler = fpc.context(f"f{size}-{number}") | {"kedge:service": "x" * size}
            if node.api("POST", CONFIGURE, fpc.create(filler)).status == 503:
                break
    for size in range(2, 100):
        update = fpc.update(fpc.context("ue-1") | {"kedge:service": "x" * size})
        if node.api("POST", CONFIGURE, update).status == 503:
            break
    assert node.status()["bytes"] >= 49_990
    assert "max_bytes" in get(node.home, "/readyz")[1]
    assert "max_bytes" in node.log()

    node.forwards(1)
    wait_until(lambda: node.status()["bytes"] > 50_000, "a checkpoint to pass the limit")
    node.api.configure(fpc.delete("bulky-0"))
    wait_until(lambda: get(node.home, "/readyz")[0] == 200, "readiness to pass")


def test_the_logs_of_four_dpns_stay_within_five_times_the_records(cluster, etcd):
    changes = {"control": {"pfcp": UPF}, "pfcp": {"heartbeat_interval": "600s"}}
    nodes = cluster.start_all(*"abcd", changes=changes)
    nodes[0].api.configure(header(fpc.create(*bulky(700)), session_state="incomplete"))
    records = shared = nodes[0].status()["bytes"]
    # Each of these makes the session's record larger, and every change writes all of it again.
    fars = [rules.far(number, rules.ACCESS, rules.outer(number)) for number in range(2, 129)]
    for node in nodes:
        assert node.api.get(MOBILITY + "/contexts=bulky-0").status == 200
        smf = Smf(node.home, "127.0.0.4")
        smf.associate()
        session = smf.establish(rules.pdr(1, rules.CORE, rules.ue(to=True), far=2), *fars)
        own = node.status()["bytes"] - shared
        records += own
        for teid in range(1, 1 + shared * 5 // 4 // own):
            session.modify(rules.update_far(2, rules.outer(teid)))
    logs = json.loads(etcd.ctl("get", "--prefix", "--write-out=json", cluster.prefix + "log/"))
    assert sum(len(b64decode(entry["value"])) for entry in logs["kvs"]) <= 5 * records
