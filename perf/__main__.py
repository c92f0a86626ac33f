"""Runs the cases in interleaved rounds, prints a table and writes it as JSON."""

import argparse
import json
import os
import statistics
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import ROOT, Failure, Json
from perf.cases import CASES, Case, Load
from perf.rates import Bench, Rate

_HUGE_PAGES = Path("/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages")
_MBUF_BYTES = 2560


@contextmanager
def _huge_pages(packets: int) -> Iterator[None]:
    before = int(_HUGE_PAGES.read_text())
    wanted = before + 256 + packets * _MBUF_BYTES // 2**21
    try:
        _HUGE_PAGES.write_text(str(wanted))
        if int(_HUGE_PAGES.read_text()) < wanted:
            raise Failure(f"there is no room for {wanted} huge pages of 2 MB")
        yield
    finally:
        _HUGE_PAGES.write_text(str(before))


def _run(cases: list[Case], rounds: int, seconds: float, folder: Path) -> dict[Load, list[Rate]]:
    loads = dict.fromkeys(load for case in cases for load in (case.base, case.load))
    benches = [Bench(load, folder / str(at)) for at, load in enumerate(loads)]
    for bench in benches:
        if bench.load.program == "kedge":
            bench.check_output()
    rates: dict[Load, list[Rate]] = {load: [] for load in loads}
    for number in range(rounds):
        print(f"round {number + 1} of {rounds}", file=sys.stderr)
        for bench in benches:
            rates[bench.load].append(bench.measure(seconds))
    return rates


def _row(case: Case, rates: dict[Load, list[Rate]]) -> Json:
    own, base = ([rate.mpps for rate in rates[load]] for load in (case.load, case.base))
    ratios = [a / b for a, b in zip(own, base, strict=True)]
    row: Json = {"case": case.name, "base": case.base_name, "target": case.target}
    row |= {"mpps": own, "base_mpps": base, "ratios": ratios, "ratio": statistics.median(ratios)}
    if added := case.load.sessions - case.base.sessions:
        grown = rates[case.load][0].resident_bytes - rates[case.base][0].resident_bytes
        row["process_bytes_per_context"] = round(grown / added)
    return row


def _print(row: Json) -> None:
    target, ratios = row["target"], row["ratios"]
    verdict = (
        "" if target is None else f"{'meets' if row['ratio'] >= target else 'MISSES'} {target}"
    )
    print(
        f"{row['case']:30}{statistics.median(row['mpps']):6.2f} Mpps  {row['ratio']:.2f} of "
        f"{row['base']:11}({min(ratios):.2f} to {max(ratios):.2f})  {verdict}"
    )
    if size := row.get("process_bytes_per_context"):
        print(f"{'':30}{size} bytes per context in the whole process")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m perf", description=__doc__)
    parser.add_argument("--short", action="store_true", help="the headline cases only")
    parser.add_argument("--only", help="the cases whose name holds this", action="append")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.5, help="of each load in each round")
    parser.add_argument("--out", type=Path, default=ROOT / "target/bench.json")
    options = parser.parse_args()
    cases = [case for case in CASES if case.short or not options.short]
    cases = [case for case in cases if any(part in case.name for part in options.only or [""])]
    if not cases or options.rounds < 1 or options.seconds <= 0:
        parser.error("that leaves nothing to measure")
    if os.geteuid() != 0:
        parser.error("it needs root, for huge pages and network namespaces")
    try:
        with TemporaryDirectory() as folder, _huge_pages(max(case.load.packets for case in cases)):
            rates = _run(cases, options.rounds, options.seconds, Path(folder))
    except Failure as failure:
        print(failure, file=sys.stderr)
        return 1
    rows = [_row(case, rates) for case in cases]
    for row in rows:
        _print(row)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(json.dumps(rows, indent=2) + "\n")
    return 0


sys.exit(main())
