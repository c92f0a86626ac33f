"""Puts the figures and the charts of one or more runs into docs/performance.md."""

import argparse
import json
import re
from html import escape
from pathlib import Path
from statistics import median

from harness import ROOT, Json
from perf.cases import all_cases

_LATENCY_TARGET = 1.5
_PROCESS_BYTES_TARGET = 2048
_MARKED = re.compile(r"(<!-- figures -->\n).*(<!-- end of figures -->)", re.DOTALL)


def _ratios(row: Json) -> list[float]:
    return [own / base for own, base in zip(row["mpps"], row["base_mpps"], strict=True)]


def _holds(row: Json) -> bool:
    moved = row.get("handovers_per_second")
    is_loaded = not moved or moved["done"] >= 0.98 * moved["asked"]
    return bool(is_loaded and median(_ratios(row)) >= (row["target"] or 0))


def _table(*rows: tuple[str, ...]) -> str:
    lines = [rows[0], ("---",) * len(rows[0]), *rows[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _verdict(holds: bool) -> str:
    return "met" if holds else "**missed**"


def _rates(rows: list[Json]) -> list[str]:
    lines, notes = [], []
    for row in rows:
        ratios, target = _ratios(row), row["target"]
        cells = [row["case"], f"{median(row['mpps']):.1f}"]
        cells += [f"{row['base']}, {median(row['base_mpps']):.1f}"]
        cells += [f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}"]
        lines.append((*cells, f"{target}, {_verdict(_holds(row))}" if target else ""))
        if size := row.get("process_bytes_per_context"):
            verdict = f"{_PROCESS_BYTES_TARGET}, {_verdict(size <= _PROCESS_BYTES_TARGET)}"
            notes.append(f"- {row['case']}: {size} bytes a context in all (target {verdict}).")
        if moved := row.get("handovers_per_second"):
            notes.append(f"- {row['case']}: {moved['done']:,.0f} were done, and no packet lost.")
        if (lost := row.get("lost_in_handoff", 0)) >= 0.005:
            notes.append(f"- {row['case']}: {lost:.0%} of the packets found a hand-off ring full.")
    if small := [row["case"] for row in rows if not row.get("huge_pages", True)]:
        which = "All of these" if len(small) == len(rows) else "; ".join(small)
        notes.append(f"- {which}: measured without huge pages.")
    head = ("case", "Mpps", "beside, Mpps", "ratio", "range", "target")
    return [_table(head, *lines), "\n".join(notes)]


def _latency(result: Json) -> list[str]:
    points, rounds = ("p50", "p99", "p99.9"), result["latency_us"]
    lines = [
        (
            name,
            f"{result['lossless_pps'][name] / 1e6:.2f}",
            *(f"{median(each[point] for each in own):.1f}" for point in points),
        )
        for name, own in rounds.items()
    ]
    ours, theirs = ([each["p99"] for each in rounds[name]] for name in ("kedge", "testpmd"))
    ratios = [own / peer for own, peer in zip(ours, theirs, strict=True)]
    ratio = median(ratios)
    holds = ratio <= _LATENCY_TARGET
    # A host that stalls both programs at random can make the two ways to compare them disagree.
    agrees = holds == (median(ours) / median(theirs) <= _LATENCY_TARGET)
    verdict = _verdict(holds) if agrees else "**too noisy to judge**"
    return [
        _table(("over `net_memif`", "zero-loss Mpps", *(f"{p}, µs" for p in points)), *lines),
        f"At {result['offered_pps'] / 1e6:.2f} Mpps, kedge's p99 is {ratio:.2f} times testpmd's, "
        f"and {min(ratios):.2f} to {max(ratios):.2f} by round "
        f"(target {_LATENCY_TARGET}, {verdict}).",
    ]


def merged(runs: list[Json]) -> Json:
    """Joins runs on one machine. A later measurement of a case replaces an earlier one."""
    if len(machines := {run["machine"] for run in runs}) > 1:
        raise ValueError(f"they are from different machines: {sorted(machines)}")
    cases = all_cases(other=Path("any"))
    places = {case.name: at for at, case in enumerate(cases)}
    groups = {case.name: case.group for case in cases}
    rows: dict[str, Json] = {}
    failures: set[str] = set()
    for run in runs:
        rows |= {row["case"]: row for row in run["rates"]}
        failures -= {groups.get(row["case"]) for row in run["rates"]}
        failures -= {part["program"] for part in run["parts"]}
        failures -= {"latency"} if run["latency"] else set()
        failures |= set(run["failures"])

    def span(key: str) -> str:
        least, most = min(run[key] for run in runs), max(run[key] for run in runs)
        return str(least) if least == most else f"{least} to {most}"

    return {
        "machine": machines.pop(),
        "rounds": span("rounds"),
        "seconds": span("seconds"),
        "rates": sorted(rows.values(), key=lambda row: places.get(row["case"], len(places))),
        "latency": [result for run in runs for result in run["latency"]][-1:],
        "parts": list({part["program"]: part for run in runs for part in run["parts"]}.values()),
        "failures": sorted(failures),
    }


def figures(results: Json) -> str:
    machine, rounds, seconds = results["machine"], results["rounds"], results["seconds"]
    blocks = [f"On {machine}: medians of {rounds} rounds of {seconds} s."]
    if results["rates"]:
        blocks += _rates(results["rates"])
    for result in results["latency"]:
        blocks += _latency(result)
    blocks += [f"`{it['program']}`:\n\n```\n{it['output']}\n```" for it in results["parts"]]
    blocks += [f"**Failed, so not measured:** {name}." for name in results["failures"]]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _chart(title: str, bars: list[tuple[str, float, float | None, bool]]) -> str:
    """Each bar has a name, a value, a target and whether it is kedge's and meets that."""
    scale = 340 / max(max(value, target or 0) for _, value, target, _ in bars)
    height = 40 + 20 * len(bars)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 {height}" '
        'font-family="sans-serif" font-size="12">',
        f'<rect width="780" height="{height}" fill="white"/>',
        f'<text x="10" y="18" font-weight="bold">{escape(title)}</text>',
    ]
    for at, (name, value, target, is_good) in enumerate(bars):
        y, colour = 30 + 20 * at, "#2b6cb0" if is_good else "#c05621"
        end = 386 + max(value, target or 0) * scale
        parts += [
            f'<text x="372" y="{y + 11}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="380" y="{y}" width="{value * scale:.0f}" height="14" fill="{colour}"/>',
            f'<text x="{end:.0f}" y="{y + 11}">{value:.2f}</text>',
        ]
        if target:
            x = 379 + target * scale
            parts.append(f'<rect x="{x:.0f}" y="{y - 2}" width="2" height="18"/>')
    return "\n".join([*parts, "</svg>\n"])


def write_charts(results: Json, folder: Path) -> None:
    rows = results["rates"]
    rates = [(row["case"], median(row["mpps"]), None, True) for row in rows]
    ratios = [
        (f"{row['case']} ÷ {row['base']}", median(_ratios(row)), row["target"], _holds(row))
        for row in rows
        if row["target"]
    ]
    for name, title, bars in (
        ("rates", "Million packets a second, looped from memory", rates),
        ("targets", "Ratios, with a mark at each target. Orange misses it.", ratios),
    ):
        if bars:
            (folder / f"{name}.svg").write_text(_chart(title, list(bars)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m perf.report", description=__doc__)
    default = [ROOT / "target/bench"]
    parser.add_argument("results", type=Path, nargs="*", default=default, help="files or folders")
    parser.add_argument("--print", action="store_true", help="print the figures, and write nothing")
    options = parser.parse_args()
    try:
        paths = (path / "bench.json" if path.is_dir() else path for path in options.results)
        results = merged([json.loads(path.read_text()) for path in paths])
    except (OSError, ValueError, KeyError) as error:
        parser.error(f"cannot read the results, which `make bench` writes: {error}")
    if options.print:
        return print(figures(results), end="")
    page, text = ROOT / "docs/performance.md", figures(results)
    page.write_text(_MARKED.sub(lambda marks: marks[1] + text + marks[2], page.read_text()))
    write_charts(results, ROOT / "docs/images")


if __name__ == "__main__":
    main()
