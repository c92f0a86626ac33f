"""A small mobile network of namespaces and kedge nodes.

    UE ──┬── cell A ──┬── anchor ── server
         └── cell B ──┘

The anchor is examples/node.toml without its static neighbours. Each cell is a node in the role
`access`. Every link is a tap with the default MTU.
"""

import json
import os
from contextlib import ExitStack
from pathlib import Path

from harness import EXAMPLES, Json, config, fpc
from harness.netns import Namespace
from harness.node import Node, tap
from harness.traffic import Download

UE = "100.64.0.1"
SENSOR = "100.64.1.1"  # a second subscriber, in the UE's namespace
SERVER = {4: "198.51.100.2", 6: "2001:db8:c::2"}
ANCHOR = "192.0.2.1"
CELLS = {"a": "192.0.2.2", "b": "192.0.2.3"}
LINK_RATE = 40_000_000  # of the anchor's access port: the sum of slices.json's guarantees

# Sizes over their payload's. GTP-U leaves 1464 bytes, of which TCP with timestamps takes 52.
TCP_PACKET, TCP_FRAME = 1464 / 1412, 1514 / 1412
UDP_PACKET = (Download.UDP_PAYLOAD + 28) / Download.UDP_PAYLOAD
UDP_FRAME = (Download.UDP_PAYLOAD + 28 + 36 + 14) / Download.UDP_PAYLOAD

_GATEWAYS = ["100.64.255.254/16", "2001:db8:1:1::fe/64"]


def anchor_config(**changes: object) -> Json:
    node = config.example(**changes)
    node["port"][0]["speed"] = LINK_RATE
    return node


def connect_server(anchor: Node, server: Namespace) -> None:
    """Makes `server` the router on the core port of examples/node.toml."""
    anchor.home.give("core0", server)
    server.ip(
        f"address add {SERVER[4]}/24 dev core0",
        f"address add {SERVER[6]}/64 dev core0 nodad",
        "route add 100.64.0.0/10 via 198.51.100.1",
        "route add 2001:db8:1::/48 via 2001:db8:c::1",
    )


def set_rate(**rates: int) -> Json:
    """Changes the downlink rates of the subscriber in examples/attach.json."""
    return fpc.update(fpc.context("ue-1", dl={"qos-profile-parameters": fpc.qos(**rates)}))


def attach_sensor(cell: str) -> Json:
    ul, dl = (fpc.Tunnel("gtpu", ANCHOR, CELLS[cell], teid) for teid in (1100, 2100))
    return fpc.create(fpc.context("sensor", [f"{SENSOR}/32"], ul=ul, dl=dl))


def _for_cell(request: Json, cell: str, teid_offset: int = 0) -> Json:
    """The anchor's contexts as a cell needs them. Rates are left to the anchor."""
    contexts = json.loads(json.dumps(request))["ietf-dmm-fpc:configure"]["contexts"]
    for context in contexts:
        for side in (context["ul"], context["dl"]):
            side |= fpc.leaves(tunnel_local_address=CELLS[cell], tunnel_remote_address=ANCHOR)
            side.pop("qos-profile-parameters", None)
        context["dl"]["mobility-tunnel-parameters"][fpc.GPP + "tunnel-identifier"] += teid_offset
    return fpc.create(*contexts)


class Lab:
    """Starts with the UE in cell A, and the anchor without contexts."""

    def __init__(self, owner: ExitStack, folder: Path, **anchor_settings: object) -> None:
        def namespace(name: str) -> Namespace:
            return Namespace(owner, folder / name)

        self.ue, self.server, backhaul = map(namespace, ("ue", "server", "backhaul"))
        self.anchor = Node(namespace("anchor"), anchor_config(neighbor=[], **anchor_settings))
        self.cells = {name: Node(namespace(name), self._cell_config(name)) for name in CELLS}
        self.nodes = [self.anchor, *self.cells.values()]
        for node in self.nodes:
            node.wait_until_ready()

        connect_server(self.anchor, self.server)
        self.anchor.home.give("access0", backhaul)
        backhaul.ip("link add switch up type bridge", "link set access0 master switch")
        attach = json.loads((EXAMPLES / "attach.json").read_text())
        for index, (name, cell) in enumerate(self.cells.items()):
            cell.home.give(f"backhaul-{name}", backhaul)
            backhaul.ip(f"link set backhaul-{name} master switch")
            cell.home.give(f"radio-{name}", self.ue)
            self.ue.ip(
                f"address add {UE}/16 dev radio-{name}",
                f"address add {SENSOR}/16 dev radio-{name}",
                f"address add 2001:db8:1:1::1/64 dev radio-{name} nodad",
            )
            # examples/handover.json raises the downlink TEIDs by 1000.
            cell.apply(_for_cell(attach, name, 1000 * index), _for_cell(attach_sensor(name), name))
        self.move_ue("a")

    @staticmethod
    def _cell_config(name: str) -> Json:
        ports = [
            tap(0, f"radio-{name}", _GATEWAYS),
            tap(1, f"backhaul-{name}", [f"{CELLS[name]}/24"]),
        ]
        # The anchor takes the last core.
        return {
            "role": "access",
            "port": ports,
            "dpdk": {"workers": [min(os.sched_getaffinity(0))]},
        }

    def move_ue(self, cell: str) -> None:
        """The UE sends through this cell from now on. It still hears both."""
        gateways = (gateway.partition("/")[0] for gateway in _GATEWAYS)
        self.ue.ip(*(f"route replace default via {via} dev radio-{cell}" for via in gateways))

    def radio_packets(self) -> dict[str, int]:
        """How many packets the UE has had from each cell."""
        return {
            name: cell.show("ports")["ports"][f"radio-{name}"]["sent"]["packets"]
            for name, cell in self.cells.items()
        }

    def download(
        self, seconds: int, *options: str, port: int = 5201, udp_rate: float | None = None
    ) -> Download:
        return Download(
            self.ue, self.server, SERVER[4], seconds, *options, port=port, udp_rate=udp_rate
        )

    def share_the_link(self, flood: float | None) -> tuple[float, float]:
        """The UE downloads beside the sensor, which is flooded if `flood` gives a rate.

        Gives the bit/s of the Ethernet frames that each got. Without a flood, both use TCP.
        """
        sensor = self.download(5, f"-B{SENSOR}", port=5202, udp_rate=flood)
        sensor.wait_until_flowing()
        ue = self.download(4)
        return ue.rate(1, 3.5) * TCP_FRAME, sensor.rate(1.5, 4) * (
            UDP_FRAME if flood else TCP_FRAME
        )

    def stop(self) -> None:
        for node in self.nodes:
            node.stop()
