"""Bytes reported equal bytes forwarded, through the faults of a cluster."""

import itertools

from harness.netns import wait_until
from tests.cluster.test_failover import Pfcp, has_n4
from tests.pfcp.billing import Billing
from tests.pfcp.smf import ACCEPTED, NO_RESOURCES, UPF, Smf, cause


def forward(billing, node):
    billing.forward(node.wires["access"], node.wires["core"], dst=node.macs["core"])


def alone(cluster, **section):
    node = cluster.start("a", changes={"control": {"pfcp": UPF}}, **section)
    return node, Billing(Smf(node.home, "127.0.0.4"))


def pair(cluster):
    pfcp = Pfcp(cluster)
    active = pfcp.start("a1")
    wait_until(lambda: has_n4(active), "the PFCP address")
    standby = pfcp.start("a2")
    active.wait_for_members("a1", "a2")
    return pfcp, active, standby, Billing(pfcp.smf)


def test_an_outage_of_etcd_loses_no_usage(cluster, etcd):
    node, billing = alone(cluster)
    forward(billing, node)
    billing.enter(billing.smf.report())
    etcd.network.cut(node.home)
    forward(billing, node)
    node.wait_until_cut_off()
    forward(billing, node)
    etcd.network.mend(node.home)
    node.wait_for(writable=True, active=True)
    billing.close()


def test_a_full_cluster_refuses_new_sessions_and_stores_their_usage(cluster):
    node, billing = alone(cluster, max_bytes=5000)

    def establish(number):
        return cause(billing.smf.refused(*Billing.rules(number), expect=None))

    causes = map(establish, range(10, 100))
    assert next(itertools.dropwhile(ACCEPTED.__eq__, causes)) == NO_RESOURCES
    forward(billing, node)
    assert billing.query() == billing.forwarded
    forward(billing, node)
    billing.close()


def test_a_drain_passes_on_unanswered_reports_and_all_counts(cluster):
    pfcp, active, standby, billing = pair(cluster)
    forward(billing, active)
    billing.smf.report(answer=None)
    forward(billing, active)
    assert active.start_command("drain").wait() == 0
    pfcp.wait_until_answered_by(standby)
    forward(billing, standby)
    billing.close()


def test_a_node_that_has_lost_its_lease_hands_its_counts_on(cluster, etcd):
    pfcp, old, new, billing = pair(cluster)
    forward(billing, old)
    pfcp.cut(old)
    etcd.network.cut(old.home)
    forward(billing, old)
    new.wait_for(active=True)
    pfcp.wait_until_answered_by(new)
    # The two share no link, so both forward until the old one reaches etcd again.
    forward(billing, old)
    forward(billing, new)
    assert billing.query() < billing.forwarded
    etcd.network.mend(old.home)
    wait_until(lambda: billing.query() >= billing.forwarded, "the old node's counts")
    billing.close()
