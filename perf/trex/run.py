"""Has a running TRex server find the zero-loss rate of a pair of NICs (RFC 2544), as JSON."""

import argparse
import importlib
import json
from typing import Any

from perf.trex.streams import Profile

_PORTS = [0, 1]
_HALVINGS = 9


def search(client: Any, streams: list[Any], uplink: bool, seconds: float) -> list[dict[str, float]]:
    """The trials, which close in on the highest share of the line rate that loses nothing."""
    source, sink = _PORTS if uplink else _PORTS[::-1]
    client.reset(ports=_PORTS)
    client.set_port_attr(ports=_PORTS, promiscuous=True)
    client.add_streams(streams, ports=[source])
    trials: list[dict[str, float]] = []
    good, bad, percent = 0.0, 100.0, 100.0
    while len(trials) <= _HALVINGS and good < bad:
        client.clear_stats()
        client.start(ports=[source], mult=f"{percent}%", duration=seconds, force=True)
        client.wait_on_traffic(ports=[source], rx_delay_ms=2000)
        counts = client.get_stats()
        sent, received = counts[source]["opackets"], counts[sink]["ipackets"]
        trials.append({"percent": percent, "pps": sent / seconds, "lost": max(sent - received, 0)})
        good, bad = (good, percent) if received < sent else (percent, bad)
        percent = (good + bad) / 2
    return trials


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m perf.trex.run", description=__doc__)
    parser.add_argument("--server", required=True, help="TRex's host")
    parser.add_argument("--way", choices=("up", "down"), default="down")
    parser.add_argument("--sessions", type=int, default=1000)
    parser.add_argument("--size", default="46", help="of the user's IP packet, or imix")
    parser.add_argument("--seconds", type=float, default=60, help="of each trial")
    options = parser.parse_args()
    if not options.seconds > 0:
        parser.error("--seconds must be above zero")
    try:
        streams = Profile().get_streams(options.way, options.sessions, options.size)
    except ValueError as error:
        parser.error(str(error))
    except ImportError:
        parser.error("add TRex's automation/trex_control_plane/interactive to PYTHONPATH")
    client = importlib.import_module("trex.stl.api").STLClient(server=options.server)
    client.connect()
    try:
        trials = search(client, streams, options.way == "up", options.seconds)
    finally:
        client.disconnect()
    best = max((trial["pps"] for trial in trials if not trial["lost"]), default=None)
    print(json.dumps({"lossless_pps": best, "trials": trials}, indent=2))


if __name__ == "__main__":
    main()
