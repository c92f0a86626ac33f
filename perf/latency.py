"""The zero-loss rate over `net_memif`, and the latency at half of it, from a second core."""

import json
from contextlib import ExitStack

from harness import Failure, Json
from harness.netns import Namespace
from perf import peers
from perf.cases import Load
from perf.files import Files
from perf.rates import PROGRAMS, favour, start_kedge
from perf.workloads import Workload

_MOST_RATE = 16e6
# The longest ring that memif has. It rides out a pause of some milliseconds.
_RING = "rsize=14"


def _generate(load: Load, files: Files, huge_pages: bool, *options: str) -> Json:
    workload = Workload.of(load, files)
    with ExitStack() as owner:
        home = Namespace(owner, files.new_path())
        device = "net_memif0,socket=bench,role="
        if load.program == "testpmd":
            process = peers.start_testpmd(home, load, [device + "server"], huge_pages)
            process.wait_for(lambda: "@bench" in home.run("cat", "/proc/net/unix"), "listen")
        else:
            settings = workload.settings([device + "server"], huge_pages)
            settings["dpdk"]["busy_poll"] = True
            process = start_kedge(home, load, files.configuration(settings), workload.requests())
        ends = (f"--frames={workload.captures()[0][0]}", f"--device={device}client,{_RING}")
        generator = home.start(PROGRAMS / "kedge-load", *ends, *options)
        for each in (process, generator):
            favour(each)
        if generator.wait(600):
            raise Failure(f"kedge-load failed on {load.program}:\n{generator.output()}")
        return dict(json.loads(generator.output().splitlines()[-1]))


def measure(files: Files, rounds: int, seconds: float, huge_pages: bool) -> Json:
    """Both programs get half of kedge's zero-loss rate."""
    loads, duration = {"kedge": Load(), "testpmd": Load().peer()}, f"--seconds={seconds}"
    search = ("--search", f"--rate={_MOST_RATE}", duration)
    most = {
        name: _generate(load, files, huge_pages, *search)["lossless_pps"]
        for name, load in loads.items()
    }
    if not all(most.values()):
        raise Failure(f"no rate is without loss: {most}")
    rate = max(most["kedge"] / 2, 1000)
    latencies: dict[str, list[Json]] = {name: [] for name in loads}
    for _ in range(rounds):
        for name, load in loads.items():
            [trial] = _generate(load, files, huge_pages, f"--rate={rate}", duration)["trials"]
            if not trial["latency_us"]:
                raise Failure(f"nothing came back from {name}: {trial}")
            latencies[name].append(trial["latency_us"])
    return {"lossless_pps": most, "offered_pps": rate, "latency_us": latencies}
