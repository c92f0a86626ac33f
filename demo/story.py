"""How the story is printed, and the claims that both ways of telling it make."""

import os
import sys

RATE = 20_000_000
VOICE_PORT, VOICE_MBR, VOICE_OFFER = 20000, 256_000, 1_000_000
FLOOD = 60_000_000


def _styled(code: int, text: str) -> str:
    plain = not sys.stdout.isatty() or os.environ.get("NO_COLOR")
    return text if plain else f"\x1b[{code}m{text}\x1b[0m"


def say(text: str = "") -> None:
    print(text, flush=True)


def mbit(rate: float) -> str:
    return f"{rate / 1e6:.1f} Mbit/s"


class Story:
    def __init__(self) -> None:
        self.claims = 0
        self.failures = 0
        self._chapters = 0

    def chapter(self, title: str, text: str, request: str = "") -> None:
        self._chapters += 1
        say(f"\n{_styled(1, f'{self._chapters}. {title}')}\n   {text}")
        if request:
            say(_styled(2, f"   $ kedge apply examples/{request}"))

    def claim(self, holds: bool, claim: str, measured: str) -> None:
        self.claims += 1
        self.failures += not holds
        verdict = _styled(32, "ok    ") if holds else _styled(31, "FAILED")
        say(f"   {verdict} {claim:<42} {measured}")

    def attach(self) -> None:
        text = "An FPC request gives the UE its addresses, a default bearer and a voice bearer."
        self.chapter("Attach", text, "attach.json")

    def rates(self) -> None:
        text = (
            f"An update sets the UE's rate to {mbit(RATE)}. Voice is told apart by its UDP ports."
        )
        self.chapter("Classify and meter", text)

    def voice(self, rate: float) -> None:
        self.claim(
            abs(rate / VOICE_MBR - 1) < 0.1,
            f"voice is held to its own {VOICE_MBR // 1000} kbit/s",
            f"{rate / 1e3:.0f} kbit/s of {VOICE_OFFER // 1000} offered",
        )

    def handover(self) -> None:
        text = "With traffic flowing, the anchor moves both tunnels from cell A to cell B."
        self.chapter("Hand over", text, "handover.json")

    def slices(self) -> None:
        text = "Two slices have 30 and 10 Mbit/s of a 40 Mbit/s link. The small one is flooded."
        self.chapter("Slice", text, "slices.json")

    def shares(self, broadband: float, sensors: float) -> None:
        share = broadband / (broadband + sensors)
        self.claim(
            abs(share - 0.75) < 0.05,
            "broadband keeps its 75% of the link",
            f"{mbit(broadband)}, {share:.0%}",
        )
        self.claim(
            abs(sensors / 10e6 - 1) < 0.2,
            "the flood gets only its own 25%",
            f"{mbit(sensors)} of {mbit(FLOOD)} offered",
        )

    def detach(self) -> None:
        self.chapter("Detach", "Deleting the context deletes its bearers too.", "detach.json")
