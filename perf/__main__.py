"""Measures kedge beside its peers, prints the figures, and writes them as JSON and charts."""

import argparse
import itertools
import json
import os
import platform
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import ROOT, Failure, Json
from perf import control, growth, latency, report
from perf.cases import Case, Load, Spread, all_cases
from perf.files import Files
from perf.rates import PROGRAMS, Bench, Rate

_HUGE_PAGES = Path("/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages")
_MBUF_BYTES = 2560
# Each prints its own table, and fails if it misses a target.
_PARTS = ("kedge-guard", "scheduler", "classifier", "selectors", "pfcp", "agent")


@contextmanager
def _huge_pages(loads: list[Load], is_wanted: bool) -> Iterator[bool]:
    """Reserves huge pages for the loads and gives them back. Yields whether it has them."""
    if not is_wanted or not os.access(_HUGE_PAGES, os.W_OK):
        yield False
        return
    # Open vSwitch makes a pool of 262,144 buffers.
    buffers = sum(350_000 if load.program == "ovs" else load.buffers() + 32_000 for load in loads)
    before = int(_HUGE_PAGES.read_text())
    wanted = before + 128 + buffers * _MBUF_BYTES // 2**21
    try:
        _HUGE_PAGES.write_text(str(wanted))
        has_room = int(_HUGE_PAGES.read_text()) >= wanted
        if not has_room:
            print(f"there is no room for {wanted} huge pages, so none are used", file=sys.stderr)
            _HUGE_PAGES.write_text(str(before))
        yield has_room
    finally:
        _HUGE_PAGES.write_text(str(before))


def _rows(cases: list[Case], files: Files, options: argparse.Namespace) -> list[Json]:
    """Measures a group of cases, whose loads take turns."""
    loads = list(dict.fromkeys(load for case in cases for load in (case.base, case.load)))
    rates: dict[Load, list[Rate]] = {load: [] for load in loads}
    with _huge_pages(loads, not options.no_huge) as huge_pages, ExitStack() as owner:
        benches = {load: Bench(owner, load, files, huge_pages) for load in loads}
        for _ in range(options.rounds):
            for load, bench in benches.items():
                rates[load].append(bench.measure(options.seconds))
    rows = (_row(case, rates[case.load], rates[case.base]) for case in cases)
    return [row | {"huge_pages": huge_pages} for row in rows]


def _row(case: Case, own: list[Rate], base: list[Rate]) -> Json:
    row: Json = {"case": case.name, "base": case.base_name, "target": case.target}
    row |= {"mpps": [rate.mpps for rate in own], "base_mpps": [rate.mpps for rate in base]}
    if added := case.load.sessions - case.base.sessions:
        grown = own[0].resident_bytes - base[0].resident_bytes
        row["process_bytes_per_context"] = round(grown / added)
    if case.load.handovers:
        moved = statistics.median(rate.handovers_per_second for rate in own)
        row["handovers_per_second"] = {"asked": case.load.handovers, "done": moved}
    if case.load.spread is not Spread.RSS:
        row["lost_in_handoff"] = statistics.median(rate.lost for rate in own)
    return row


def _latency(files: Files, options: argparse.Namespace) -> list[Json]:
    with _huge_pages([Load()] * 3, not options.no_huge) as huge_pages:
        return [latency.measure(files, options.rounds, options.seconds, huge_pages)]


def _part(name: str) -> list[Json]:
    done = subprocess.run([PROGRAMS / name], capture_output=True, text=True)
    if not done.stdout:
        raise Failure(done.stderr)
    miss = done.stderr.strip().splitlines()[:1] if done.returncode else []
    return [{"program": name, "output": "\n".join([done.stdout.rstrip(), *miss])}]


def _machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return f"{os.cpu_count()} cores of {next(models, platform.machine())}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m perf", description=__doc__)
    parser.add_argument("--short", action="store_true", help="the headline cases only")
    parser.add_argument(
        "--only", metavar="TEXT", help="what has this in its name or its group's", action="append"
    )
    parser.add_argument("--list", action="store_true", help="print the groups and their cases")
    parser.add_argument("--compare", type=Path, metavar="BINARY", help="another build of kedge")
    parser.add_argument("--seed", type=int, default=1, help="of the operator's subscribers")
    parser.add_argument("--no-huge", action="store_true", help="do without huge pages")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=0.7, help="of each load in each round")
    parser.add_argument("--out", type=Path, default=ROOT / "target/bench", help="a folder")
    options = parser.parse_args()
    if options.compare and not (options.compare.is_file() and os.access(options.compare, os.X_OK)):
        parser.error(f"{options.compare} is not a program")
    cases = all_cases(options.seed, options.compare and options.compare.absolute())

    def is_wanted(name: str, short: bool = False) -> bool:
        return (short or not options.short) and any(part in name for part in options.only or [""])

    results: Json = {"machine": _machine(), "rounds": options.rounds, "seconds": options.seconds}
    results |= {"rates": [], "latency": [], "parts": [], "failures": []}
    with TemporaryDirectory() as folder:
        files = Files(Path(folder))
        steps: list[tuple[str, str, Callable[[], list[Json]]]] = []
        cases = [case for case in cases if is_wanted(f"{case.group}: {case.name}", case.short)]
        for name, group in itertools.groupby(cases, lambda case: case.group):
            steps.append((name, "rates", partial(_rows, list(group), files, options)))
        if is_wanted("latency"):
            steps.append(("latency", "latency", partial(_latency, files, options)))
        if names := [name for name in control.NAMES if is_wanted(name)]:
            steps.append(("control", "parts", partial(control.measure, files, names)))
        if is_wanted("growth"):
            steps.append(("growth", "parts", partial(growth.measure, files)))
        steps += [(name, "parts", partial(_part, name)) for name in _PARTS if is_wanted(name)]
        if not steps or options.rounds < 1 or not options.seconds >= 0.01:
            parser.error("that leaves nothing to measure")
        if options.list:
            print(*(f"{case.group}: {case.name}" for case in cases), sep="\n")
            print(*(name for name, kind, _ in steps if kind != "rates"), sep="\n")
            return 0
        if os.geteuid() != 0:
            parser.error("it needs root, for huge pages and network namespaces")
        options.out.mkdir(parents=True, exist_ok=True)
        for name, kind, step in steps:
            print(f"measuring: {name}", file=sys.stderr)
            try:
                results[kind] += step()
            except (Failure, OSError, subprocess.SubprocessError) as failure:
                print(failure, file=sys.stderr)
                results["failures"].append(name)
            (options.out / "bench.json").write_text(json.dumps(results, indent=2) + "\n")
    report.write_charts(results, options.out)
    print(report.figures(results))
    return 1 if results["failures"] else 0


sys.exit(main())
