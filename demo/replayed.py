"""The story by `kedge replay`, which needs no privileges."""

from collections import defaultdict
from pathlib import Path
from tempfile import mkdtemp

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from demo.story import FLOOD, RATE, VOICE_OFFER, VOICE_PORT, Story, mbit, say
from harness import EXAMPLES, lab
from harness.pcap import Record, bit_rate
from harness.replay import Arrival, Outcome, Step, replay, side_by_side

PICTURE = """\
Here is the same story by `kedge replay`. The same agent and engine read packets
from a file and write them to a file, on the clock of the capture.

   access.pcap ══ GTP-U ══ anchor (kedge) ────── core.pcap"""

ATTACH = EXAMPLES / "attach.json"
OVERHEAD = 14 + 36  # Ethernet and GTP-U over IPv4
G_PDU, END_MARKER = 255, 254


def _flow(rate: float, size: int = 1400, ue: str = lab.UE, port: int = 40002) -> Arrival:
    """UDP from the server."""
    headers = IP(src=lab.SERVER[4], dst=ue) / UDP(sport=port, dport=40001)
    link = Ether(src="02:00:00:00:01:02", dst="02:00:00:00:01:01")
    return Arrival("core", bytes(link / headers / bytes(size - 28)), 8 * size / rate)


def _by_teid(outcome: Outcome, message: int = G_PDU) -> dict[int, list[Record]]:
    tunnels = defaultdict(list)
    for record in outcome.sent["access"]:
        header = record.frame[OVERHEAD - 8 : OVERHEAD]
        if header[1] == message:
            tunnels[int.from_bytes(header[4:], "big")].append(record)
    return tunnels


def tell(story: Story, folder: Path) -> None:
    def play(*steps: Step) -> Outcome:
        return replay(lab.anchor_config(), steps, Path(mkdtemp(dir=folder)))

    say(PICTURE)
    hundred = [_flow(1e6)] * 100

    story.attach()
    count = len(_by_teid(play(ATTACH, *hundred))[2001])
    story.claim(
        count == 100, "packets for the UE enter its tunnel", f"{count} of 100 with TEID 2001"
    )

    story.rates()
    load = side_by_side(3, _flow(2 * RATE), _flow(VOICE_OFFER, 200, port=VOICE_PORT))
    tunnels = _by_teid(play(ATTACH, lab.set_rate(apn_ambr=RATE), *load))
    rate = bit_rate(tunnels[2001], 1, 3, OVERHEAD)
    story.claim(
        abs(rate / RATE - 1) < 0.02,
        f"a download is held to {mbit(RATE)}",
        f"{mbit(rate)} of {mbit(2 * RATE)} offered",
    )
    story.voice(bit_rate(tunnels[2002], 1, 3, OVERHEAD))

    story.handover()
    outcome = play(ATTACH, *hundred, EXAMPLES / "handover.json", *hundred)
    old, new = (len(_by_teid(outcome)[teid]) for teid in (2001, 3001))
    story.claim(old == new == 100, "no packet is lost", f"of 200, {old} went to A and {new} to B")
    ended = sorted(_by_teid(outcome, END_MARKER))
    story.claim(ended == [2001, 2002], "each old tunnel got its End Marker", f"TEIDs {ended}")

    story.slices()
    load = side_by_side(2, _flow(lab.LINK_RATE), _flow(FLOOD, ue=lab.SENSOR))
    tunnels = _by_teid(play(ATTACH, lab.attach_sensor("a"), EXAMPLES / "slices.json", *load))
    story.shares(bit_rate(tunnels[2001], 0.5, 2), bit_rate(tunnels[2100], 0.5, 2))

    story.detach()
    count = play(ATTACH, EXAMPLES / "detach.json", *hundred).counters.drops.get("no_context", 0)
    story.claim(count == 100, "packets are dropped, with a reason", f"{count} of 100 as no_context")
