"""An active node and its standby."""

import os
import signal
import socket
import time

import pytest
from scapy.contrib import pfcp as p
from scapy.layers.l2 import ARP, Ether

from harness import fpc
from harness.etcd import Switch
from harness.lab import CELLS, SERVER, UE
from harness.netns import PATIENCE, wait_until
from harness.node import Node, tap
from tests.cluster.nodes import ADDRESSES, header, subscriber, ue
from tests.cluster.transfer import Transfer
from tests.live.wire import ETH_P_ALL
from tests.pfcp import rules
from tests.pfcp.smf import NO_SESSION, Smf, one
from tests.restconf.api import CONFIGURE

N4 = "10.0.4.100"
SYSTEM_FAILURE = 77


class Pfcp:
    """A network for N4, apart from etcd's, with an SMF on it."""

    def __init__(self, cluster):
        self._cluster = cluster
        self._network = Switch(cluster.namespace("n4"), "n4", "10.0.4")
        home = self._home = cluster.namespace("smf")
        self.smf = Smf(home, self._network.plug(home), N4)

    def start(self, name):
        home = self._cluster.namespace(name)
        self._network.plug(home)
        changes = {"control": {"pfcp": N4}, "pfcp": {"heartbeat_interval": "600s"}}
        # The lease is also how long a killed node's kernel keeps the address.
        return self._cluster.start(
            name, home=home, changes=changes, pfcp_interface="n4", lease="8s", checkpoint="1s"
        )

    def rules(self, number):
        usage = rules.urr(1)
        return rules.simple(usage, address=ue(number), teid=1000 + number, urrs=[1])

    def wait_until_answered_by(self, node):
        """An SMF would repeat its requests. This one sends each once."""
        mac = node.home.ip("link show n4").split("link/ether ")[1].split()[0]
        wait_until(lambda: has_n4(node), "the PFCP address to move")
        wait_until(lambda: mac in self._home.ip(f"neighbour show {N4}"), "the SMF to hear of it")

    def cut(self, node):
        self._network.cut(node.home)


def has_n4(node):
    return f"{N4}/" in node.home.ip("address show n4")


def test_a_tcp_transfer_survives_a_failover_and_a_drain(cluster, capsys):
    client, server, backhaul = map(cluster.namespace, ("ue", "server", "backhaul"))
    ports = [tap(0, "radio", ["100.64.255.254/16"]), tap(1, "backhaul", [f"{CELLS['a']}/24"])]
    workers = {"workers": [min(os.sched_getaffinity(0))]}
    cell = Node(cluster.namespace("cell"), {"role": "access", "port": ports, "dpdk": workers})
    first = cluster.start("a1", changes={"neighbor": []})
    second = cluster.start("a2", changes={"neighbor": []})
    for home in (server, backhaul):
        home.ip("link add switch address 02:00:00:00:ff:01 up type bridge")
    server.ip(f"address add {SERVER[4]}/24 dev switch", "route add default via 198.51.100.1")

    def connect(node):
        for link, home in (("access0", backhaul), ("core0", server)):
            node.home.give(link, home)
            home.ip(f"link set {link} down", f"link set {link} name {node.name} master switch up")

    connect(first)
    connect(second)
    cell.wait_until_ready()
    cell.home.give("backhaul", backhaul)
    backhaul.ip("link set backhaul master switch")
    cell.home.give("radio", client)
    client.ip(f"address add {UE}/16 dev radio", "route add default via 100.64.255.254")
    ul, dl = (fpc.Tunnel("gtpu", CELLS["a"], ADDRESSES["a"], teid) for teid in (10**6 + 1, 2001))
    cell.apply(fpc.create(fpc.context("ue-1", [f"{UE}/32"], ul=ul, dl=dl)))
    first.apply(fpc.create(subscriber(1)))

    transfer = Transfer(client, server)
    transfer.wait_until_flowing()
    first.kill()
    second.wait_for(active=True)
    transfer.wait_until_flowing()
    failover = transfer.take_gaps()

    first = cluster.restart(first)
    connect(first)
    assert not first.status()["active"]
    transfer.take_gaps()
    second.wait_for_members("a1", "a2")
    drain = second.start_command("drain")
    assert drain.wait() == 0, drain.output()
    assert not second.status()["active"]
    first.wait_for(active=True)
    second.stop()
    transfer.wait_until_flowing()
    with capsys.disabled():
        print(f"\ngap in traffic at a failover: {failover}; at a drain: {transfer.take_gaps()}")
    assert transfer.finish()


def test_a_node_that_is_only_slow_stays_active_and_one_that_is_killed_does_not(cluster):
    """The lease outlasts the test, so only the standby's own watch can end it."""
    active, standby = cluster.start("a1"), cluster.start("a2")
    active.apply(fpc.create(subscriber(1)))
    # This moves the lock to the standby.
    standby.apply(fpc.create(subscriber(2)))
    os.kill(active.pid, signal.SIGSTOP)
    try:
        for number in range(3, 8):
            time.sleep(0.3)
            standby.apply(fpc.create(subscriber(number)))
            members = standby.status()["members"]
            assert [own["node"] for own in members if own["active"]] == ["a1"]
    finally:
        active.kill()
    standby.wait_for(active=True)
    standby.forwards(1)


def test_a_killed_node_that_nobody_watches_is_replaced_when_its_lease_lapses(cluster, etcd):
    active = cluster.start("a1", liveness="off", lease="5s")
    assert '"liveness":null' in etcd.ctl("get", cluster.prefix + "live/member/a1")
    standby = cluster.start("a2")
    active.kill()
    standby.wait_for(active=True)


def test_a_standby_follows_and_takes_requests_but_forwards_nothing(cluster):
    active = cluster.start("a1")
    alone = active.start_command("drain")
    assert alone.wait() == 1
    assert "standby" in alone.output()
    active.apply(fpc.create(subscriber(1)))

    standby = cluster.start("a2")
    assert (active.status()["active"], standby.status()["active"]) == (True, False)
    standby.drops(1, "standby")
    standby.apply(fpc.create(subscriber(2)))
    wait_until(lambda: active.sessions() == 2, "the active node to follow")
    active.forwards(2)

    # A clean stop hands over the counts, and what was yet to be done.
    stream = standby.api.listen()
    active.api.configure(header(fpc.create(subscriber(3)), delay=2000))
    active.stop()
    standby.wait_for(active=True)
    standby.forwards(2)
    standby.wait_for_downlink_packets("ue-2", 2)
    assert next(stream)["ietf-dmm-fpc:config-result-notification"]["op-status"] == "ok"
    standby.forwards(3)


@pytest.mark.parametrize("how", ["kill", "drain"])
def test_pfcp_moves_with_its_sessions_address_and_time_stamp(cluster, how):
    pfcp = Pfcp(cluster)
    active, smf = pfcp.start("a1"), pfcp.smf
    wait_until(lambda: has_n4(active), "the PFCP address")
    smf.associate()
    stamp = smf.heartbeat()
    kept, ended = (smf.establish(*pfcp.rules(number)) for number in (1, 2))
    standby = pfcp.start("a2")
    assert not has_n4(standby)
    ended.delete()
    latest = smf.establish(*pfcp.rules(3))
    active.forwards(1, teid=rules.DL_TEID)

    if how == "kill":
        active.kill()
    else:
        active.wait_for_members("a1", "a2")
        assert active.start_command("drain").wait() == 0
    wait_until(lambda: not has_n4(active), "the PFCP address to leave the old node")
    pfcp.wait_until_answered_by(standby)
    assert smf.heartbeat() == stamp
    standby.forwards(1, teid=rules.DL_TEID)
    ended.delete(expect=NO_SESSION)
    latest.modify(rules.update_far(2, rules.outer(77)))
    standby.forwards(3, teid=77)
    assert smf.establish(*pfcp.rules(4)).seid not in (kept.seid, latest.seid)

    # A crash may lose what was counted since the last checkpoint.
    volume = one(kept.delete(), p.IE_UsageReport_SDR, p.IE_VolumeMeasurement)
    assert volume.downlink in ((100, 200) if how == "kill" else (200,))


def test_a_node_without_etcd_forwards_until_its_own_standby_announces_itself(cluster, etcd):
    """The two share no link, so the test decides which announcement arrives."""
    pfcp = Pfcp(cluster)
    active, standby, smf = pfcp.start("a1"), pfcp.start("a2"), pfcp.smf
    active.wait_for_members("a1", "a2")
    wait_until(lambda: has_n4(active), "the PFCP address")
    active.apply(fpc.create(subscriber(1)))
    smf.associate()
    assert standby.wires
    tap = standby.home.socket(socket.AF_PACKET, socket.SOCK_RAW)
    tap.bind(("access0", ETH_P_ALL))
    tap.settimeout(PATIENCE)

    # The SMF is to go on talking to the old node.
    pfcp.cut(standby)
    etcd.network.cut(active.home)
    active.wait_until_cut_off()
    assert not active.status()["writable"]
    stranger, address = "02:00:00:00:66:66", ADDRESSES["a"]
    claim = ARP(hwsrc=stranger, psrc=address, pdst=address)
    active.wires["access"].send(Ether(src=stranger, dst="ff:ff:ff:ff:ff:ff") / claim)

    refusal = active.api("POST", CONFIGURE, fpc.create(subscriber(2)))
    assert (refusal.status, "etcd" in refusal.error["error-message"]) == (503, True)
    file = fpc.as_file(fpc.delete("ue-1"), active.home.file(".json"))
    by_grpc = active.start_command("apply", file)
    assert (by_grpc.wait(), "etcd" in by_grpc.output()) == (1, True)
    smf.refused(*pfcp.rules(5), expect=SYSTEM_FAILURE)
    assert list(active.contexts()) == ["ue-1"]

    frames = (Ether(tap.recv(2048)) for _ in range(1000))
    announcement = next(own for own in frames if ARP in own and own.psrc == own.pdst == address)
    assert announcement.hwsrc == standby.macs["access"]
    standby.forwards(1)
    active.forwards(1)
    assert active.status()["active"]

    active.wires["access"].send(announcement)
    active.wait_for(active=False)
    active.drops(1, "standby")
    wait_until(lambda: not has_n4(active), "the PFCP address to leave the old node")

    standby.apply(fpc.create(subscriber(3)))
    etcd.network.mend(active.home)
    active.wait_for(writable=True, active=False)
    assert list(active.contexts()) == ["ue-1", "ue-3"]
    active.drops(3, "standby")
