"""One node under traffic, churn, slice edits and link flaps, and the verdict on it."""

import errno
import json
import os
import random
import socket
import time
from contextlib import suppress

from harness import EXAMPLES, Failure, config
from harness.counters import Counters
from harness.netns import Namespace, wait_until
from harness.node import Node
from tests.live.wire import Wire
from tests.packets import DL, NODE_MAC, downlink, ethernet, routed, tunnelled
from tests.pfcp.smf import UPF, Smf
from tests.restconf.api import Api
from tests.soak import footprint
from tests.soak.churn import Churn
from tests.soak.footprint import MIB, Footprint
from tests.soak.traffic import Traffic

ROUNDS_PER_SECOND = 10
REPORT_EVERY = 60  # seconds
# A short run on a slow machine still does everything, and more than once.
FEWEST_ROUNDS = 45


class Soak:
    """The namespace has no route out, and the kernel takes no part in the traffic."""

    def __init__(self, owner, folder, seed):
        self.home = home = Namespace(owner, folder / "node")
        home.sysctl("ipv6/conf/default/disable_ipv6", 1)
        settings = config.example(
            control={"pfcp": UPF},
            dpdk={"workers": sorted(os.sched_getaffinity(0))[:2]},
            gtp={"echo": {"interval": "5s"}},
            buffering={"time": "1s"},
        )
        self.node = Node(home, settings)
        self.node.wait_until_ready()
        self.node.apply(EXAMPLES / "attach.json", EXAMPLES / "pmip.json")
        home.ip(*(f"link set {port}0 txqueuelen 32000 up" for port in NODE_MAC))
        self._socket = home.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._smf = Smf(home, "127.0.1.1")
        self._smf.associate()
        self._chance = random.Random(seed)
        self._traffic = Traffic(self._chance)
        self._churn = Churn(Api(home), self._smf, self._chance)
        self._down = None
        self._samples = []

    def run(self, seconds, rate):
        """`rate` is the most frames per second. A round that is late is not made up for."""
        start, reports, rounds = time.monotonic(), 1, 0
        while (now := time.monotonic()) < start + seconds or rounds < FEWEST_ROUNDS:
            self._round(rounds, max(rate // ROUNDS_PER_SECOND, 1))
            rounds += 1
            if now >= start + reports * REPORT_EVERY:
                reports += 1
                received, sent = _totals(self.node.show("ports"))
                memory = self._samples[-1].memory / MIB
                _say(f"{now - start:6.0f} s: {received:,} in, {sent:,} out, {memory:.1f} MiB")
            time.sleep(max(now + 1 / ROUNDS_PER_SECOND - time.monotonic(), 0))

    def _round(self, number, frames):
        churn = self._churn
        churn.contexts()
        self._smf.idle()
        for port, frame in self._traffic.frames(frames, churn.subscribers()):
            self._send(port, frame)
        steps = [(churn.slices, 4), (churn.pfcp, 7), (churn.refusals, 9), (churn.rules, 13)]
        for step, period in steps:
            if number % period == 0:
                step()
        if number % 20 in (10, 14):
            self._flap()
        self._samples.append(Footprint.of(self.node.pid))

    def _send(self, port, frame):
        try:
            self._socket.sendto(frame, (f"{port}0", 0))
        except OSError as error:
            if error.errno not in (errno.ENETDOWN, errno.ENOBUFS):
                raise

    def _flap(self):
        if self._down:
            self.home.ip(f"link set {self._down}0 up")
            self._down = None
        else:
            self._down = self._chance.choice(list(NODE_MAC))
            self.home.ip(f"link set {self._down}0 down")
            self._churn.done["link flaps"] += 1

    def judge(self):
        """Stops the node, and fails unless all is well."""
        if self._down:
            self._flap()
        self._churn.clear()
        _say(", ".join(f"{count:,} {name}" for name, count in self._churn.done.items()))
        counters = self._judge_packets()
        self._judge_forwarding()
        self.node.stop()
        _say("Every mbuf is back in its pool.")
        levels = footprint.levels(self._samples)
        memory = ", ".join(f"{level.memory / MIB:.1f}" for level in levels)
        _say(f"Memory in each third of the run: {memory} MiB.")
        if grown := footprint.growth(self._samples):
            raise Failure(f"{' and '.join(grown)} grew: {levels}")
        return counters

    def _account(self):
        """The counters, and what the kernel has given to the taps and had from them."""
        counters = Counters.parse(self.node.show())
        links = json.loads(self.home.run("ip", "-json", "-statistics", "link"))
        taps = [link["stats64"] for link in links if link["ifname"][:-1] in NODE_MAC]
        return counters, *(sum(tap[side]["packets"] for tap in taps) for side in ("tx", "rx"))

    def _judge_packets(self):
        accounts = []

        def balances():
            accounts.append(self._account())
            counters, received, sent = accounts[-1]
            return counters.unexplained(received, sent) == 0

        # Fragments, and packets that wait for a neighbour, take some seconds to time out.
        with suppress(Failure):
            wait_until(balances, "the packets to add up")
        counters, received, sent = accounts[-1]
        made, taken = sum(counters.generated.values()), sum(counters.consumed.values())
        dropped = sum(counters.drops.values())
        _say(f"The kernel counted {received:,} packets in and {sent:,} out.")
        _say(f"The node made {made:,}, consumed {taken:,} and dropped {dropped:,}:")
        for reason, count in counters.drops.items():
            _say(f"{count:14,} {reason}")
        if missing := counters.unexplained(received, sent):
            raise Failure(f"{missing} packets are not accounted for")
        return counters

    def _judge_forwarding(self):
        """The subscriber that was there all along is still served."""
        wait_until(
            lambda: all(port["up"] for port in self.node.show("ports")["ports"].values()),
            "the links to come up",
        )
        access, packet = Wire(self.node, "access0"), downlink(tag=0x50AC)
        self._send("core", bytes(ethernet("core") / packet))
        while not bytes(frame := access.take(1)[0]).endswith(b"\x50\xac"):
            pass
        assert tunnelled([frame]) == [(DL, routed(packet))]


def _totals(report):
    ports = report["ports"].values()
    return [sum(port[side]["packets"] for port in ports) for side in ("received", "sent")]


def _say(line):
    print(line, flush=True)
