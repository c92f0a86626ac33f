"""The benchmarks' own checks and report. Nothing here is timed."""

import pytest

from perf import report
from perf.cases import Load
from perf.files import Files
from perf.population import TRAITS
from perf.workloads import Workload


def test_an_operators_subscribers_are_forwarded_as_the_benchmark_expects(tmp_path):
    load = Load(traits=frozenset(TRAITS), sessions=512, packets=512)
    Workload.of(load, Files(tmp_path)).check_output()


def run(rates, failures=(), machine="2 cores"):
    rows = [
        {"case": case, "base": "plain", "target": 0.4, "mpps": [mpps], "base_mpps": [10.0]}
        for case, mpps in rates.items()
    ]
    timing = {"machine": machine, "rounds": 1, "seconds": 0.3}
    return timing | {"rates": rows, "latency": [], "parts": [], "failures": list(failures)}


def test_a_report_from_several_runs_has_the_latest_figure_of_each_case():
    first = run({"GRE, down": 3.0, "IMIX, up": 3.0}, failures=["headline", "latency"])
    second = run({"GRE, down": 5.0, "operator, all traits": 4.0})
    lines = report.figures(report.merged([first, second])).splitlines()
    cells = [line.strip("| ").split(" | ") for line in lines if line.startswith("|")][2:]
    assert [(row[0], row[3], row[5]) for row in cells] == [
        ("operator, all traits", "0.40", "0.4, met"),
        ("IMIX, up", "0.30", "0.4, **missed**"),
        ("GRE, down", "0.50", "0.4, met"),
    ]
    assert [line for line in lines if "Failed" in line] == ["**Failed, so not measured:** latency."]
    with pytest.raises(ValueError, match="different machines"):
        report.merged([first, run({}, machine="4 cores")])
