"""The programs that kedge is measured beside."""

import os
import subprocess
from array import array
from collections.abc import Iterable
from pathlib import Path

from harness import ROOT
from harness.netns import Namespace, Process
from perf import scenario
from perf.cases import Load
from perf.files import Files

# `make bench` unpacks Open vSwitch here, since to install it would start its daemons.
_OVS = Path(os.environ.get("OVS", ROOT / ".venv/bench")) / "usr"


def soft_rss(words: Iterable[int], files: Files) -> list[int]:
    """What a NIC would hash each IPv4 address or TEID to, by DPDK's `rte_softrss`."""
    program, source = files.new_path(), ROOT / "perf/peers/rte_softrss.c"
    flags = subprocess.check_output(["pkg-config", "--cflags", "libdpdk"], text=True).split()
    subprocess.check_call(["cc", "-O2", *flags, "-o", str(program), str(source)])
    return list(array("I", subprocess.check_output([program], input=array("I", words).tobytes())))


def start_testpmd(home: Namespace, load: Load, devices: list[str], huge_pages: bool) -> Process:
    cores = "0@0,1@1" + ",2@0" * (load.workers - 1)
    # On small pages each buffer takes a page of its own.
    small = ["--no-huge", "--no-shconf", "-m", str(load.buffers() // 250 + 128)]
    eal = ["--no-pci", f"--lcores={cores}", *(["--in-memory"] if huge_pages else small)]
    eal += (f"--vdev={device}" for device in devices)
    queues = [f"--{name}={load.workers}" for name in ("nb-cores", "rxq", "txq")]
    topology = f"--port-topology={'loop' if len(devices) == 1 else 'paired'}"
    options = ["--forward-mode=macswap", topology, "--burst=64", "--no-flush-rx"]
    # With a statistics period it runs on without a terminal.
    options += [f"--total-num-mbufs={load.buffers()}", "--stats-period=3600"]
    options += ["--disable-link-check"]
    runtime = str(home.folder)
    return home.start("dpdk-testpmd", *eal, "--", *queues, *options, RUNTIME_DIRECTORY=runtime)


def start_ovs(home: Namespace, load: Load, device: str) -> Process:
    """It puts each UE's packets into GTP-U, without meters."""
    names = ("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "RUNTIME_DIRECTORY")
    places = dict.fromkeys(names, str(home.folder))

    def configure(*commands: str) -> None:
        words = " -- ".join(commands).split()
        home.run(_OVS / "bin/ovs-vsctl", "--retry", *words, **places)

    def set_flows(bridge: str, flows: list[str]) -> None:
        (path := home.file(".flows")).write_text("\n".join(flows))
        home.run("ovs-ofctl", "replace-flows", bridge, path, **places)

    schema = _OVS / "share/openvswitch/vswitch.ovsschema"
    home.run("ovsdb-tool", "create", "conf.db", schema, **places)
    home.start("/usr/sbin/ovsdb-server", "conf.db", "--remote=punix:db.sock", **places)
    settings = ["dpdk-init=true", "pmd-cpu-mask=2", "smc-enable=true", "max-idle=600000"]
    settings += ['dpdk-extra="--no-pci --in-memory"']
    words = ["--retry", "--no-wait", "init", "--", "set", "Open_vSwitch", "."]
    home.run(_OVS / "bin/ovs-vsctl", *words, *(f"other_config:{s}" for s in settings), **places)
    daemon = _OVS / "lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"
    control = str(home.folder / "control")
    process = home.start(daemon, "--disable-system", f"--unixctl={control}", **places)
    configure(
        "add-br phy",
        "set bridge phy datapath_type=netdev fail_mode=secure",
        "set bridge phy other_config:hwaddr=02:00:00:00:00:01",
        "add-br upf",
        "set bridge upf datapath_type=netdev fail_mode=secure",
        "add-port upf gtp",
        "set interface gtp type=gtpu ofport_request=1 options:key=flow",
        "set interface gtp options:remote_ip=192.0.2.2 options:packet_type=legacy_l3",
        "add-port phy p0",
        "set interface p0 type=patch options:peer=p1 ofport_request=2",
        "add-port upf p1",
        "set interface p1 type=patch options:peer=p0 ofport_request=2",
    )
    home.ip("address add 192.0.2.1/24 dev phy", "link set phy up")
    neighbor = ("tnl/neigh/set", "phy", "192.0.2.2", "02:00:00:00:00:02")
    home.run("ovs-appctl", "-t", control, *neighbor, **places)
    link = ["in_port=1,ip,actions=2", "in_port=LOCAL,ip,actions=1"]
    set_flows("phy", [*link, "in_port=2,actions=load:0->in_port,1"])
    flow = "in_port=2,ip,nw_dst={},actions=dec_ttl,set_tunnel:{},1"
    set_flows("upf", [flow.format(scenario.ue(load, n), n + 1) for n in range(load.sessions)])
    devargs = f"options:dpdk-devargs={device}"
    configure("add-port phy link", f"set interface link type=dpdk ofport_request=1 {devargs}")
    return process
