"""The story on DPDK, between real network stacks."""

from contextlib import ExitStack
from pathlib import Path
from statistics import median

from demo.story import FLOOD, RATE, VOICE_OFFER, VOICE_PORT, Story, mbit, say
from harness import EXAMPLES
from harness.lab import SERVER, TCP_PACKET, UDP_PACKET, Lab, attach_sensor, set_rate
from harness.netns import wait_until
from harness.traffic import Ping

PICTURE = """\
kedge is a mobile user plane. Three kedge nodes now start on DPDK, between a UE
and a server that are Linux network namespaces. The host's network is not touched.

                ┌─ cell A (kedge) ═╗
   UE ──────────┤                  ╠══ GTP-U ══ anchor (kedge) ────── server
   100.64.0.1   └─ cell B (kedge) ═╝                                  198.51.100.2"""


def tell(story: Story, owner: ExitStack, folder: Path) -> None:
    say(PICTURE)
    lab = Lab(owner, folder)
    for chapter in (_attach, _rates, _handover, _slices, _detach):
        chapter(story, lab)


def _attach(story: Story, lab: Lab) -> None:
    story.attach()
    lab.anchor.apply(EXAMPLES / "attach.json")
    for claim, target, options in (
        ("the UE pings the server over IPv4", SERVER[4], []),
        ("and over IPv6", SERVER[6], []),
        ("1500 bytes cross the 1500-byte path", SERVER[4], ["-s1472", "-Mdont"]),
    ):
        echoes = Ping(lab.ue, target, 20, *options).result()
        measured = f"{echoes.answered} of {echoes.sent} answered"
        if echoes.times:
            measured += f", median {median(echoes.times):.2f} ms"
        story.claim(echoes.answered == echoes.sent, claim, measured)


def _rates(story: Story, lab: Lab) -> None:
    story.rates()
    lab.anchor.apply(set_rate(apn_ambr=RATE))
    voice = lab.download(5, port=VOICE_PORT, udp_rate=VOICE_OFFER)
    voice.wait_until_flowing()
    rate = lab.download(5).rate() * TCP_PACKET
    story.claim(
        0.85 < rate / RATE < 1.05,
        f"an iperf3 download is held to {mbit(RATE)}",
        f"{mbit(rate)} of IP packets",
    )
    story.voice(voice.rate() * UDP_PACKET)


def _handover(story: Story, lab: Lab) -> None:
    story.handover()
    before = lab.radio_packets()
    ping = Ping(lab.ue, SERVER[4], 5000, interval=0.004)
    ping.wait_for_replies(200)
    lab.move_ue("b")
    lab.anchor.apply(EXAMPLES / "handover.json")
    ping.wait_for_replies(ping.replies() + 200)
    echoes = ping.finish()
    through = {cell: count - before[cell] for cell, count in lab.radio_packets().items()}
    story.claim(
        echoes.answered == echoes.sent,
        "no ping is lost",
        f"{echoes.answered} of {echoes.sent} answered",
    )
    story.claim(
        min(through.values()) >= 100,
        "the downlink changed cells",
        f"{through['a']} packets through A, {through['b']} through B",
    )
    markers = lab.cells["a"].counters().consumed.get("gtp_signalling", 0)
    story.claim(markers == 2, "each old tunnel got its End Marker", f"{markers} at cell A")


def _slices(story: Story, lab: Lab) -> None:
    story.slices()
    lab.anchor.apply(set_rate(apn_ambr=100_000_000), attach_sensor("b"), EXAMPLES / "slices.json")
    story.shares(*lab.share_the_link(FLOOD))


def _detach(story: Story, lab: Lab) -> None:
    story.detach()
    lab.anchor.apply(EXAMPLES / "detach.json")

    def refused() -> int:
        return lab.anchor.counters().drops.get("unknown_tunnel", 0)

    before = refused()
    ping = Ping(lab.ue, SERVER[4], 5000)
    wait_until(lambda: ping.replies() or refused() >= before + 5, "the pings to reach the anchor")
    story.claim(
        ping.replies() == 0,
        "pings are dropped, with a reason",
        f"{ping.replies()} answered, {refused() - before} counted as unknown_tunnel",
    )
    lab.stop()
    say("\nThe nodes have stopped, and each found every packet buffer back in its pool.")
