"""Any node takes any request, for any DPN."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from harness import fpc
from harness.fpc import Tunnel
from harness.netns import wait_until
from tests.cluster.nodes import ADDRESSES, assigned, header, subscriber, teid_of, ue
from tests.packets import PEER

RESULT = "ietf-dmm-fpc:config-result-notification"
GROUPS = {"a": ["west"], "b": ["east"], "c": ["east", "edge"]}


def start_three(cluster):
    launched = [cluster.launch(name, groups=own) for name, own in GROUPS.items()]
    a, *_ = cluster.wait_until_joined(*launched)
    a.add_pool()
    return launched


@pytest.fixture(scope="module")
def three(shared_cluster):
    return start_three(shared_cluster)


@pytest.fixture
def nodes(three):
    yield three
    if names := three[0].contexts():
        three[0].api.configure(fpc.delete(*names))
    wait_for_loads(three, a=0, b=0, c=0)


def wait_for_loads(nodes, **loads):
    wait_until(lambda: {own.name: own.sessions() for own in nodes} == loads, f"loads of {loads}")


def result_of(request, stream):
    [operation] = request.values()
    results = (own[RESULT] for own in stream if RESULT in own)
    return next(own for own in results if own["op-id"] == operation["op-id"])


def on_dpns(number, **addresses):
    """A context with an entry for each DPN, whose tunnels end at the given address."""
    dpns = [
        fpc.leaves(dpn_id=dpn, direction=way) | fpc.profile(Tunnel("gtpu", own, PEER[4], teid))
        for dpn, own in addresses.items()
        for way, teid in (("uplink", 1000 + number), ("downlink", 2000 + number))
    ]
    return fpc.context(f"ue-{number}", [f"{ue(number)}/32"], dpns=dpns)


def test_every_node_lists_the_members(nodes):
    for node in nodes:
        status = node.status()
        assert (status["node"], status["dpn"]) == (node.name, node.name)
        assert (status["active"], status["writable"]) == (True, True)
        members = {own["node"]: (own["dpn"], own["groups"]) for own in status["members"]}
        assert members == {name: (name, groups) for name, groups in GROUPS.items()}


def test_a_context_lives_where_it_was_created_and_any_node_changes_it(nodes):
    a, b, c = nodes
    assert b.send(fpc.create(subscriber(1, "b")))["result"] == "ok"
    assert list(a.contexts()) == list(c.contexts()) == ["ue-1"]
    b.forwards(1)
    assert [own.sessions() for own in nodes] == [0, 1, 0]
    assert c.send(fpc.create(subscriber(1, "c")))["result"] == "err"

    stream = a.api.listen()
    move = fpc.update(fpc.context("ue-1", dl=Tunnel("gtpu", ADDRESSES["b"], PEER[4], 77)))
    assert a.send(move)["result"] == "ok-notify-follows"
    assert result_of(move, stream)["op-status"] == "ok"
    b.wires["access"].take(1)  # the End Marker
    b.forwards(1, teid=77)

    c.api.configure(fpc.delete("ue-1"))
    assert b.contexts() == {}
    assert b.sessions() == 0


def test_one_message_provisions_two_other_nodes(nodes):
    """Figure 19 of draft -08."""
    a, b, c = nodes
    streams = [own.api.listen("?client-id=smf-1") for own in nodes]
    request = fpc.create(on_dpns(2, b=ADDRESSES["b"], c=ADDRESSES["c"]))
    assert a.send(request)["result"] == "ok-notify-follows"
    assert [result_of(request, stream)["op-status"] for stream in streams] == ["ok"] * 3
    b.forwards(2)
    c.forwards(2)
    assert a.sessions() == 0


def test_what_one_dpn_refuses_is_undone_on_all(nodes):
    a, b, c = nodes
    stream = a.api.listen()

    def refused(request):
        assert a.send(request)["result"] == "ok-notify-follows"
        result = result_of(request, stream)
        assert result["op-status"] == "err"
        assert "DPN 'c'" in result["error-info"]
        assert "192.0.2.99" in result["error-info"]

    refused(fpc.create(on_dpns(3, b=ADDRESSES["b"], c="192.0.2.99"), subscriber(4)))
    assert [own.contexts() for own in nodes] == [{}] * 3
    assert [own.sessions() for own in nodes] == [0] * 3

    request = fpc.create(on_dpns(3, b=ADDRESSES["b"], c=ADDRESSES["c"]))
    a.send(request)
    assert result_of(request, stream)["op-status"] == "ok"
    before = a.contexts()
    refused(fpc.update(on_dpns(3, c="192.0.2.99")))
    assert [own.contexts() for own in nodes] == [before] * 3
    b.forwards(3)
    c.forwards(3)
    assert [own.status()["misfits"] for own in nodes] == [0] * 3

    unknown = a.send(fpc.create(on_dpns(5, z=ADDRESSES["b"])))
    assert unknown["result"] == "err"
    assert "DPN 'z' has no active node" in unknown["error-info"]


def test_assign_dpn_picks_by_group_and_load(cluster):
    """Loads are reported late, so those of an earlier test could still come in a shared cluster."""
    a, b, _ = nodes = start_three(cluster)
    groups = [{"dpn-group-id": name} for name in ("west", "east", "edge", "empty")]
    tenant = {"tenant-id": "default", "fpc-topology": {"dpn-groups": groups}}
    a.apply({"ietf-dmm-fpc:tenants": {"tenant": [tenant]}})
    b.api.configure(fpc.create(*(subscriber(number, "b") for number in range(1, 5))))

    # Placement counts the stored contexts, so it need not wait for any node's report of its load.
    def place(*names, **group):
        output = a.api.configure(fpc.create(*(assigned(n, "assign-dpn", **group) for n in names)))
        for context in output["contexts"]:
            [dpn] = {own["dpn-id"] for own in context["dpns"]}
            assert context["ul"]["tunnel-local-address"] == ADDRESSES[dpn]
            yield dpn

    assert Counter(place(*"12345678", dpn_group="east")) == {"b": 2, "c": 6}
    assert list(place("edge", dpn_group="edge")) == ["c"]
    assert list(place("anywhere")) == ["a"]
    wait_for_loads(nodes, a=1, b=6, c=7)
    refusal = a.send(fpc.create(assigned("nowhere", "assign-dpn", dpn_group="empty")))
    assert "no active node" in refusal["error-info"]


def test_no_address_or_teid_is_assigned_twice(nodes):
    def attach(writer):
        requests = (fpc.create(assigned(f"{writer}-{number}")) for number in range(20))
        return [nodes[writer % 3].api.configure(own)["contexts"][0] for own in requests]

    with ThreadPoolExecutor(6) as pool:
        contexts = [own for part in pool.map(attach, range(6)) for own in part]
    assert len({own["delegated-ip-prefixes"][0] for own in contexts}) == 120
    assert len(set(map(teid_of, contexts))) == 120
    assert [own.sessions() for own in nodes] == [40] * 3


def test_queries_probes_and_monitors_reach_the_node_that_counts(nodes):
    a, b, c = nodes
    b.api.configure(fpc.create(subscriber(6, "b")))
    for _ in range(3):
        b.forwards(6)
    a.wait_for_downlink_packets("ue-6", 3)

    stream = a.api.listen("?client-id=smf-1")
    client = {"kedge:client-id": "smf-1"}
    monitor = {"monitor-id": "usage", "target": "ue-6/dl/packets", "period": 100}
    assert a.api.invoke("ietf-dmm-fpc:event_register", client | monitor).status == 200
    notes = (own.get("ietf-dmm-fpc:notify", {}) for own in stream)
    reports = (own for own in notes if "monitor-id" in own)
    first = [next(reports) for _ in range(4)]
    # Only the node that has the context reports, so no node's zero is among them.
    assert [own["kedge:value"] for own in first] == ["3"] * 4

    b.forwards(6)
    b.wait_for_downlink_packets("ue-6", 4)
    probed = c.api.invoke("ietf-dmm-fpc:probe", client | {"targets": [{"target": "usage"}]})
    assert [own["value"] for own in probed.value["kedge:reports"]] == ["4"]

    b.api.configure(fpc.delete("ue-6"))
    last = next(own for own in reports if own["kedge:event"] == "kedge:target-deleted")
    assert last["kedge:value"] == "4"


def test_a_delayed_operation_runs_once(nodes):
    """A second run of a create would be refused, and notified as well."""
    a, b, _ = nodes
    stream = b.api.listen()
    creates = [(node, subscriber(number + 1, node.dpn), 300) for number, node in enumerate(nodes)]
    op_ids = []
    for node, context, delay in (*creates, (a, subscriber(9), 900)):
        reply = node.send(header(fpc.create(context), delay=delay))
        assert reply["result"] == "ok-notify-follows"
        op_ids.append(reply["op-id"])
    results = (own[RESULT] for own in stream if own.get(RESULT, {}).get("op-id") in op_ids)
    results = list(islice(results, 4))
    assert [own["op-status"] for own in results] == ["ok"] * 4
    names = sorted(own["contexts"][0]["context-id"] for own in results)
    assert names == ["ue-1", "ue-2", "ue-3", "ue-9"]
    wait_for_loads(nodes, a=2, b=1, c=1)
