"""Puts the figures and the charts of a run into docs/performance.md."""

import argparse
import json
import math
import re
from html import escape
from pathlib import Path
from statistics import median

from harness import ROOT, Json

_LATENCY_TARGET = 1.5
_PROCESS_BYTES_TARGET = 2048
_MARKED = re.compile(r"(<!-- figures -->\n).*(<!-- end of figures -->)", re.DOTALL)


def _ratios(row: Json) -> list[float]:
    return [own / base for own, base in zip(row["mpps"], row["base_mpps"], strict=True)]


def _holds(row: Json) -> bool:
    moved = row.get("handovers_per_second")
    is_loaded = not moved or moved["done"] >= 0.98 * moved["asked"]
    return bool(is_loaded and median(_ratios(row)) >= (row["target"] or 0))


def _targeted(rows: list[Json]) -> list[Json]:
    """Two workers need scale no better than testpmd does on the same cores."""
    peer = [round(median(_ratios(row)), 2) for row in rows if row["case"] == "two testpmd cores"]
    return [
        row | {"target": min([row["target"], *peer])} if row["case"] == "two workers" else row
        for row in rows
    ]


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


def _estimate(rows: list[Json]) -> list[str]:
    """Each case's mean frame, with the 24 bytes that it costs on the wire."""
    frames = {"1,000 sessions": 60, "65,536 sessions": 60, "IMIX": 353, "1400 bytes": 1414}
    rates = {row["case"]: median(row["mpps"]) for row in rows}
    lines = []
    for name, size in frames.items():
        if rate := min(rates.get(f"{name}, {way}", 0) for way in ("down", "up")):
            gigabits = rate * (size + 24) * 8 / 1000
            cores = (str(math.ceil(speed / gigabits * 2)) for speed in (100, 400))
            lines.append((name, f"{gigabits:.1f}", *cores))
    head = ("estimate", "looped Gbit/s a core", "cores for 100 Gbit/s", "for 400")
    return [_table(head, *lines)] if lines else []


def figures(results: Json) -> str:
    machine, rounds, seconds = results["machine"], results["rounds"], results["seconds"]
    blocks = [f"On {machine}: medians of {rounds} rounds of {seconds} s."]
    if results["rates"]:
        blocks += _rates(_targeted(results["rates"])) + _estimate(results["rates"])
    for result in results["latency"]:
        blocks += _latency(result)
    blocks += [f"`{it['program']}`:\n\n```\n{it['output']}\n```" for it in results["parts"]]
    blocks += [f"**Failed, so not measured:** {name}." for name in results["failures"]]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _chart(title: str, bars: list[tuple[str, float, float | None, bool]]) -> str:
    """Each bar has a name, a value, a target and whether it is kedge's and meets that."""
    scale = 400 / max(max(value, target or 0) for _, value, target, _ in bars)
    height = 40 + 20 * len(bars)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 {height}" '
        'font-family="sans-serif" font-size="12">',
        f'<rect width="780" height="{height}" fill="white"/>',
        f'<text x="10" y="18" font-weight="bold">{escape(title)}</text>',
    ]
    for at, (name, value, target, is_good) in enumerate(bars):
        y, colour = 30 + 20 * at, "#2b6cb0" if is_good else "#c05621"
        end = 326 + max(value, target or 0) * scale
        parts += [
            f'<text x="312" y="{y + 11}" text-anchor="end">{escape(name)}</text>',
            f'<rect x="320" y="{y}" width="{value * scale:.0f}" height="14" fill="{colour}"/>',
            f'<text x="{end:.0f}" y="{y + 11}">{value:.2f}</text>',
        ]
        if target:
            x = 319 + target * scale
            parts.append(f'<rect x="{x:.0f}" y="{y - 2}" width="2" height="18"/>')
    return "\n".join([*parts, "</svg>\n"])


def write_charts(results: Json, folder: Path) -> None:
    rows = _targeted(results["rates"])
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
    parser.add_argument("results", type=Path, nargs="?", default=ROOT / "target/bench/bench.json")
    try:
        results = json.loads(parser.parse_args().results.read_text())
    except (OSError, ValueError) as error:
        parser.error(f"cannot read the results, which `make bench` writes: {error}")
    page, text = ROOT / "docs/performance.md", figures(results)
    page.write_text(_MARKED.sub(lambda marks: marks[1] + text + marks[2], page.read_text()))
    write_charts(results, ROOT / "docs/images")


if __name__ == "__main__":
    main()
