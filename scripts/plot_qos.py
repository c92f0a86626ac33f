"""Replays three floods through examples/slices.json and draws what each gets of the port.

Usage: python3 -m scripts.plot_qos docs/images/slices.svg
"""

import struct
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from harness import EXAMPLES, config, pcap, replay


class Flood(NamedTuple):
    name: str
    colour: str
    subnet: int  # It goes to 100.64.SUBNET.1.
    start: float
    end: float


FLOODS = [
    Flood("broadband (CIR 30, PIR 80)", "#0072b2", 0, 0.0, 1.5),
    Flood("sensors (CIR 10)", "#d55e00", 1, 1.0, 2.0),
    Flood("no slice", "#777777", 2, 0.5, 2.5),
]
SECONDS = 2.5
STEP = 0.02
FRAME = 1250
GAP = 90e-6  # 111 Mbit/s each, into a port of 100.


def frame(flood: Flood) -> bytes:
    addresses = bytes([203, 0, 113, 1, 100, 64, flood.subnet, 1])
    front = struct.pack("!BBHIBB", 0x45, 0, FRAME - 14, 0, 64, 17)
    checksum = -int.from_bytes(front + addresses) % 0xFFFF
    udp = struct.pack("!4H", 9, 9, FRAME - 34, 0)
    ethernet = bytes.fromhex("020000000101 020000000102 0800")
    return (ethernet + front + checksum.to_bytes(2) + addresses + udp).ljust(FRAME, b"\0")


def measure() -> list[list[float]]:
    """Each flood's rate in Mbit/s, in each step."""
    node = config.example()
    node["port"][0]["speed"] = 100_000_000
    node["route"].append({"prefix": "100.64.0.0/16", "via": "192.0.2.2", "transit": True})
    frames = [(flood, frame(flood)) for flood in FLOODS]
    offered = (
        pcap.Record(tick * GAP, data)
        for tick in range(int(SECONDS / GAP))
        for flood, data in frames
        if flood.start <= tick * GAP < flood.end
    )
    with tempfile.TemporaryDirectory() as name:
        capture = replay.Capture("core", pcap.write(Path(name) / "floods.pcap", offered))
        outcome = replay.replay(node, [EXAMPLES / "slices.json", capture], Path(name))
    rates = [[0.0] * round(SECONDS / STEP) for _ in FLOODS]
    for time, data in outcome.sent["access"]:
        if time < SECONDS:
            rates[data[32]][int(time / STEP)] += len(data) * 8 / STEP / 1e6
    return rates


def draw(rates: list[list[float]]) -> str:
    def x(seconds: float) -> float:
        return round(60 + seconds / SECONDS * 640, 1)

    def y(rate: float) -> float:
        return round(270 - rate * 2.2, 1)

    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 315"'
        ' font-family="sans-serif" font-size="13">',
        '<rect width="720" height="315" fill="white"/>',
        '<text x="8" y="25">Mbit/s</text>',
        '<text x="380" y="308" text-anchor="middle">seconds</text>',
    ]
    for rate in range(0, 101, 20):
        parts.append(f'<path d="M60 {y(rate)}H700" stroke="#ddd"/>')
        parts.append(f'<text x="52" y="{y(rate) + 4}" text-anchor="end">{rate}</text>')
    for half in range(int(SECONDS * 2) + 1):
        parts.append(f'<text x="{x(half / 2)}" y="290" text-anchor="middle">{half / 2}</text>')
    for place, flood in enumerate(FLOODS):
        steps = enumerate(rates[flood.subnet])
        points = " ".join(f"{x((step + 0.5) * STEP)},{y(rate)}" for step, rate in steps)
        style = f'fill="none" stroke="{flood.colour}" stroke-width="2"'
        parts.append(f'<polyline points="{points}" {style}/>')
        left = 100 + place * 230
        parts.append(f'<path d="M{left} 21h20" {style}/>')
        parts.append(f'<text x="{left + 26}" y="25">{flood.name}</text>')
    return "\n".join([*parts, "</svg>\n"])


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    rates = measure()
    Path(sys.argv[1]).write_text(draw(rates))
    # The last 0.4 s of each half second, once the queues of the floods that ended are empty.
    for flood in FLOODS:
        own = rates[flood.subnet]
        means = [sum(own[first : first + 20]) / 20 for first in range(5, len(own), 25)]
        print(f"{flood.name:28}", *(f"{mean:6.1f}" for mean in means))


if __name__ == "__main__":
    main()
