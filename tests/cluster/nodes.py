"""The nodes of a cluster, and the requests that the tests send them."""

import re
from functools import cached_property

from harness import KEDGE, config, fpc
from harness.fpc import GPP, Tunnel
from harness.netns import Namespace, wait_until
from harness.node import Node
from tests.live.wire import Wire
from tests.packets import PEER, downlink, ethernet, routed, tunnelled
from tests.restconf.api import CONFIGURE, MOBILITY, OPERATIONS, Api

METRICS_PORT = 9152
# Each DPN's address on the access side.
ADDRESSES = {"a": "192.0.2.1", "b": "192.0.2.11", "c": "192.0.2.21", "d": "192.0.2.31"}
# It outlasts every wait, so it lapses only in a test that asks for a shorter one.
LEASE = "600s"
POOL = {"tenant-id": "default", "kedge:pools": [{"name": "v4", "prefix": "100.65.0.0/16"}]}


def ue(number):
    return f"100.64.{number >> 8}.{number & 255}"


def subscriber(number, dpn=None, **members):
    """The context ue-`number`. Its tunnels end at the address of `dpn`."""
    ul, dl = (Tunnel("gtpu", ADDRESSES[dpn or "a"], PEER[4], n + number) for n in (10**6, 2000))
    return fpc.context(f"ue-{number}", [f"{ue(number)}/32"], ul=ul, dl=dl, **members)


def assigned(name, bits="", **members):
    """A context whose address, uplink endpoint and TEID the agent chooses."""
    tunnel = fpc.leaves(GPP, tunnel_type=GPP + "gtpv1", tunnel_identifier=2000)
    return fpc.context(
        name,
        instructions={
            GPP + "instr-3gpp-mob": f"assign-ip assign-fteid-ip assign-fteid-teid {bits}"
        },
        dl=fpc.leaves(tunnel_remote_address=PEER[4], mobility_tunnel_parameters=tunnel),
        **members,
    )


def teid_of(context):
    return context["ul"]["mobility-tunnel-parameters"][GPP + "tunnel-identifier"]


def header(request, **leaves):
    """The operation with more leaves in its header."""
    return {name: body | fpc.leaves(**leaves) for name, body in request.items()}


class Member(Node):
    """The node of examples/node.toml, with its DPN's address and MACs of its own."""

    def __init__(self, home, settings):
        super().__init__(home, settings)
        self.settings, self.api = settings, Api(home)
        self.name, self.dpn = (settings["cluster"][key] for key in ("node", "dpn"))
        self.macs = {port["name"]: port["mac"] for port in settings["port"]}

    def log(self):
        return self._process.output()

    def is_running(self):
        return self._process.running()

    def kill(self):
        self._process.kill()

    def failure(self):
        """What it says when it does not start."""
        assert self._process.wait() == 1, self.log()
        assert "kedge is ready" not in self.log()
        return self.log()

    def start_command(self, *words):
        return self.home.start(KEDGE, *words, "--endpoint=http://127.0.0.1:50051")

    def status(self):
        return self.show("cluster")

    def wait_for_members(self, *names):
        def known():
            return {own["node"] for own in self.status()["members"]}

        wait_until(lambda: known() == set(names), f"{self.name} to know just {names}")

    def wait_until_cut_off(self):
        wait_until(lambda: "etcd at" in (self.status().get("cause") or ""), "etcd to be lost")

    def wait_for_downlink_packets(self, name, count):
        """A packet may be seen on the wire before it is counted."""

        def counted():
            [context] = self.send(header(fpc.delete(name), op_type="query"))["kedge:contexts"]
            return int(context["kedge:counters"]["dl"].get("packets", 0))

        wait_until(lambda: counted() >= count, f"{count} packets of {name}")
        assert counted() == count

    def wait_for(self, **wanted):
        self._process.wait_for(lambda: wanted.items() <= self.status().items(), f"be {wanted}")

    def send(self, request):
        """The operation's output, whatever its result."""
        return self.api("POST", CONFIGURE, request).value

    def add_pool(self):
        trees = {"ietf-dmm-fpc:tenants": {"tenant": [POOL]}}
        assert self.api("POST", OPERATIONS + "kedge:edit", trees).value["result"] == "ok"

    def contexts(self):
        reply = self.api.get(MOBILITY)
        found = [] if reply.status == 404 else reply.value.get("contexts", [])
        return {context["context-id"]: context for context in found}

    def sessions(self):
        """How many its data plane has."""
        return int(self.api("POST", OPERATIONS + "kedge:get-counters").value.get("sessions", 0))

    def dropped(self, reason):
        text = Api(self.home, METRICS_PORT).get("/metrics").body.decode()
        counts = re.findall(rf'^kedge_\w*drop\w*{{.*reason="{reason}".*}} (\d+)$', text, re.M)
        return sum(map(int, counts))

    @cached_property
    def wires(self):
        return {port: Wire(self, f"{port}0") for port in self.macs}

    def send_down(self, number):
        packet = downlink(ue=ue(number))
        self.wires["core"].send(ethernet("core", dst=self.macs["core"]) / packet)
        return packet

    def forwards(self, number, teid=None):
        """Asserts that a packet for ue-`number` leaves in its tunnel."""
        packet = self.send_down(number)
        tunnel = Tunnel("gtpu", ADDRESSES[self.dpn], PEER[4], teid or 2000 + number)
        assert tunnelled(self.wires["access"].take(1)) == [(tunnel, routed(packet))]

    def drops(self, number, reason):
        before = self.dropped(reason)
        self.send_down(number)
        wait_until(lambda: self.dropped(reason) > before, f"a drop as {reason}")


class Cluster:
    def __init__(self, owner, folder, etcd):
        self._owner, self._folder, self.etcd = owner, folder, etcd
        self.prefix = f"/{folder.name}/"
        self._members = []

    def namespace(self, name):
        return Namespace(self._owner, self._folder / name)

    def launch(self, name, home=None, changes=(), **section):
        """Does not wait. The name's first letter is the DPN. `section` adds to `[cluster]`."""
        number, dpn = len(self._members), section.get("dpn", name[0])
        home = home or self.namespace(f"{number}-{name}")
        self.etcd.network.plug(home)
        # Each node tries another member of etcd first.
        turn = number % len(self.etcd.urls)
        urls = self.etcd.urls[turn:] + self.etcd.urls[:turn]
        own = {"etcd": urls, "prefix": self.prefix, "node": name, "dpn": dpn, "lease": LEASE}
        settings = config.example(cluster=own | section, gtp={"echo": {"enabled": False}})
        settings["port"][0]["addresses"] = [f"{ADDRESSES[name[0]]}/24"]
        for index, port in enumerate(settings["port"]):
            port["mac"] = f"02:00:00:{number + 1:02x}:{index:02x}:01"
        self._members.append(Member(home, settings | dict(changes)))
        return self._members[-1]

    def start(self, name, **settings):
        member = self.launch(name, **settings)
        member.wait_until_ready()
        return member

    def start_all(self, *names, **settings):
        return self.wait_until_joined(*(self.launch(name, **settings) for name in names))

    @staticmethod
    def wait_until_joined(*members):
        """Until each knows that the others are active."""

        def knows_all(member):
            active = {own["node"] for own in member.status()["members"] if own["active"]}
            return active >= {own.name for own in members}

        for member in members:
            member.wait_until_ready()
        wait_until(lambda: all(map(knows_all, members)), "the nodes to know each other")
        return members

    def restart(self, old):
        self._members.append(Member(old.home, old.settings))
        self._members[-1].wait_until_ready()
        return self._members[-1]

    def stop(self):
        for member in reversed(self._members):
            assert "panicked" not in member.log()
            if member.is_running():
                member.stop()
