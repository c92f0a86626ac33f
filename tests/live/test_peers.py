"""Traffic both ways with tunnel stacks that others wrote: Open vSwitch and Osmocom."""

import select
import socket
from dataclasses import replace

import pytest

from harness import ROOT, config, fpc
from harness.lab import connect_server
from harness.netns import PATIENCE, wait_until
from harness.traffic import Download, Ping
from tests.packets import DL, NODE, NODE_CORE, PEER, ROUTER, SERVER, UE, UL
from tests.replay.script import attach, far_side

# `make test` unpacks them here.
PEERS = ROOT / ".venv/peers"


@pytest.fixture
def network(start, namespace):
    """An anchor, the host that has the far end of its port `access`, and the server."""
    anchor, peer, server = start(config.example(neighbor=[])), namespace(), namespace()
    anchor.home.give("access0", peer)
    connect_server(anchor, server)
    server.ip(f"address add {SERVER[4]} dev lo")
    return anchor, peer, server


def assert_traffic_flows(ue, ue_address, server):
    for host, target in ((ue, SERVER[4]), (server, ue_address)):
        source = ue_address if host is ue else SERVER[4]
        assert Ping(host, target, 10, f"-I{source}").result().answered == 10
    assert Download(ue, server, SERVER[4], 1, "-b5M").rate(0) > 1e6


@pytest.mark.parametrize("kind", ["gre", "gtpu"])
def test_open_vswitch(network, kind):
    anchor, peer, server = network
    # Open vSwitch 3.1 reads a G-PDU's IP version eight bytes too late, from the TTL's first digit.
    server.sysctl("ipv4/ip_default_ttl", 0x48)
    home = {f"OVS_{name}DIR": str(peer.folder) for name in ("RUN", "LOG", "DB", "SYSCONF")}

    def vsctl(words):
        peer.run(PEERS / "usr/bin/ovs-vsctl", "--retry", *words.split(), **home)

    schema = PEERS / "usr/share/openvswitch/vswitch.ovsschema"
    peer.run("ovsdb-tool", "create", "conf.db", schema, **home)
    database = peer.start("/usr/sbin/ovsdb-server", "conf.db", "--remote=punix:db.sock", **home)
    database.wait_for((peer.folder / "db.sock").exists, "listen")
    vsctl("--no-wait init")
    peer.start(PEERS / "usr/lib/openvswitch-switch/ovs-vswitchd", "--disable-system", **home)
    ue_mac = "02:00:00:00:09:01"
    vsctl(
        "add-br underlay -- set bridge underlay datapath_type=netdev -- add-port underlay access0"
        f" -- add-br ue -- set bridge ue datapath_type=netdev other_config:hwaddr={ue_mac}"
        f" -- add-port ue tunnel -- set interface tunnel type={kind} ofport_request=1"
        f" options:remote_ip={NODE[4]} options:packet_type=legacy_l3"
        f" options:out_key={UL.id} options:in_key={DL.id}"
    )
    for flow in ("in_port=LOCAL,ip,actions=1", f"in_port=1,actions=mod_dl_dst:{ue_mac},LOCAL"):
        peer.run("ovs-ofctl", "add-flow", "ue", flow, **home)
    peer.ip(
        "link set access0 arp off",
        f"address add {PEER[4]}/24 dev underlay",
        f"address add {UE[4]} dev ue",
        "link set underlay up",
        "link set ue arp off up",
        f"route add {SERVER[4]} dev ue",
    )
    anchor.apply(attach(replace(UL, kind=kind), replace(DL, kind=kind)))
    # Open vSwitch drops packets until it has learnt the route and the anchor's MAC address.
    warming = Ping(peer, SERVER[4], 3000)
    warming.wait_for_replies(5)
    warming.finish()
    assert_traffic_flows(peer, UE[4], server)


GGSN_CONFIG = f"""\
ggsn ggsn0
 gtp state-dir .
 gtp bind-ip {ROUTER[4]}
 apn internet
  gtpu-mode tun
  tun-device pool
  type-support v4
  ip prefix dynamic 100.64.0.0/24
  ip ifconfig 100.64.0.0/24
  no shutdown
 no shutdown ggsn
"""
GTPC_PORT = 2123
CREATE_REQUEST, CREATE_RESPONSE = 16, 17
TEID_DATA, END_USER_ADDRESS, GSN_ADDRESS = 16, 128, 133
# TS 29.060 §7.7: an element below 128 has no length field.
FIXED_LENGTHS = {1: 1, 2: 8, 3: 6, 8: 1, 14: 1, 15: 1, 16: 4, 17: 4, 20: 1, 26: 2, 127: 4}


def elements(message):
    """The type of each element, and the place of its value."""
    at = 12
    while at < len(message):
        kind = message[at]
        start = at + (1 if kind < 128 else 3)
        length = (
            FIXED_LENGTHS[kind] if kind < 128 else int.from_bytes(message[at + 1 : start], "big")
        )
        at = start + length
        yield kind, slice(start, at)


def readdress(message, control, user):
    """Changes the sender's two addresses in a Create PDP Context message. Gives its elements."""
    places = [place for kind, place in elements(message) if kind == GSN_ADDRESS]
    for place, address in zip(places, (control, user), strict=True):
        message[place] = socket.inet_aton(address)
    return {kind: bytes(message[place]) for kind, place in elements(message)}


def relay_signalling(to_sgsn, to_ggsn):
    """Passes GTP-C between the two until the context exists, and points their tunnels at kedge.

    Gives the SGSN's TEID, the GGSN's TEID and the UE's address.
    """
    while True:
        ready, _, _ = select.select([to_sgsn, to_ggsn], [], [], PATIENCE)
        assert ready, "the signalling has stopped"
        message = bytearray(ready[0].recv(2048))
        if ready[0] is to_sgsn:
            if message[1] == CREATE_REQUEST:
                request = readdress(message, to_ggsn.getsockname()[0], NODE_CORE[4])
            to_ggsn.sendto(message, (ROUTER[4], GTPC_PORT))
        elif message[1] == CREATE_RESPONSE:
            response = readdress(message, to_sgsn.getsockname()[0], NODE[4])
            to_sgsn.sendto(message, (PEER[4], GTPC_PORT))
            teids = (int.from_bytes(each[TEID_DATA], "big") for each in (request, response))
            return *teids, socket.inet_ntoa(response[END_USER_ADDRESS][2:])
        else:
            to_sgsn.sendto(message, (PEER[4], GTPC_PORT))


@pytest.mark.parametrize("role", ["anchor", "relay"])
def test_osmocom(network, namespace, role):
    """As an anchor, kedge ends sgsnemu's tunnel. As a relay, it joins that to osmo-ggsn's."""
    anchor, sgsn, server = network
    ggsn = server if role == "relay" else namespace()
    if role == "anchor":
        ggsn.ip(f"address add {ROUTER[4]} dev lo")
    sgsn.ip(f"address add {PEER[4]}/24 dev access0")
    sockets = []
    for host, address in ((sgsn, "192.0.2.9"), (ggsn, "198.51.100.9")):
        host.ip(f"address add {address} dev lo")
        sockets.append(host.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sockets[-1].bind((address, GTPC_PORT))

    (ggsn.folder / "ggsn.cfg").write_text(GGSN_CONFIG)
    gateway = ggsn.start(PEERS / "usr/bin/osmo-ggsn", "-c", "ggsn.cfg")
    gateway.wait_for(lambda: "100.64.0.0/24" in ggsn.ip("route show"), "make its interface")
    options = f"--listen={PEER[4]} --remote=192.0.2.9 --createif --tun-device=ue --nsapi=5"
    sgsn.start(PEERS / "usr/bin/sgsnemu", *options.split())
    sgsn_teid, ggsn_teid, ue = relay_signalling(*sockets)

    ul, dl = fpc.profile(replace(UL, id=ggsn_teid)), fpc.profile(replace(DL, id=sgsn_teid))
    if role == "relay":
        ul |= far_side(fpc.Tunnel("gtpu", NODE_CORE[4], ROUTER[4], ggsn_teid))
        dl |= far_side(fpc.Tunnel("gtpu", NODE_CORE[4], ROUTER[4], sgsn_teid))
    anchor.apply(fpc.create(fpc.context("ue-1", [f"{ue}/32"], ul=ul, dl=dl)))
    wait_until(lambda: f"inet {ue}/" in sgsn.ip("address show up"), "sgsnemu's interface")
    sgsn.ip(f"route add {SERVER[4]} dev ue")
    assert_traffic_flows(sgsn, ue, server)
