"""Writes the configuration and the requests of a node that faces TRex on two ports."""

import argparse
from pathlib import Path

from harness import Json, config
from perf import scenario
from perf.cases import Load
from perf.trex.streams import ACCESS, CORE, MOST_SESSIONS, node_mac, trex_mac


def settings(access: str, core: str) -> Json:
    links = [("access", access, ACCESS, True), ("core", core, CORE, False)]
    return {
        "port": [
            {"name": name, "device": device, "mac": node_mac(up), "addresses": [f"{net + 1}/24"]}
            for name, device, net, up in links
        ],
        "route": [{"prefix": "0.0.0.0/0", "via": str(CORE + 2)}],
        "neighbor": [{"address": str(net + 2), "mac": trex_mac(up)} for _, _, net, up in links],
    }


def write_requests(sessions: int, folder: Path) -> list[Path]:
    paths = []
    for at, text in enumerate(scenario.requests(Load(sessions=sessions))):
        paths.append(folder / f"{at:04}.json")
        paths[-1].write_text(text)
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m perf.trex.node", description=__doc__)
    parser.add_argument("--access", required=True, help="the device that faces TRex's port 0")
    parser.add_argument("--core", required=True, help="the device that faces TRex's port 1")
    parser.add_argument("--workers", type=int, nargs="+", default=[1], help="their cores")
    parser.add_argument("--sessions", type=int, default=1000)
    parser.add_argument("out", type=Path, help="a new folder")
    options = parser.parse_args()
    if not 1 <= options.sessions <= MOST_SESSIONS:
        parser.error(f"--sessions is from 1 to {MOST_SESSIONS}")
    try:
        options.out.mkdir(parents=True)
    except OSError as error:
        parser.error(str(error))
    dpdk = {"dpdk": {"workers": options.workers, "busy_poll": True}}
    config.write(dpdk | settings(options.access, options.core), options.out / "node.toml")
    write_requests(options.sessions, options.out)


if __name__ == "__main__":
    main()
