"""Ten times the input costs about ten times as much, where a quadratic step would cost a hundred.

Time is the processor's, and only ever compared with that of the same command.
"""

import pytest

from tests.limits import inputs
from tests.limits.measure import MIB, replay

USUAL = {
    inputs.sessions: 150,
    inputs.bundled_operations: 150,
    inputs.interfaces: 300,
    inputs.static_routes: 300,
    inputs.neighbours: 300,
    inputs.routes: 300,
    inputs.rules: 150,
    inputs.selectors: 500,
    inputs.slices: 100,
    inputs.tenants: 200,
}
# Tables grow by doubling, so a cost may be just before one step and the other just after another.
SLACK = 2
# What is too little to measure.
GRAIN = {"seconds": 0.15, "memory": 4 * MIB}


def assert_linear(folder, make, size):
    """A busy machine only ever adds to a cost, so the least of a few runs counts."""
    cases = [inputs.sessions(1), make(size), make(size * 10)]
    runs = []
    for _ in range(3):
        runs.append([replay(folder, **case) for case in cases])
        assert [cost.errors for cost in runs[-1] if cost.status] == []
        excesses = {}
        for kind, grain in GRAIN.items():
            columns = zip(*runs, strict=True)
            empty, usual, tenfold = (min(getattr(cost, kind) for cost in own) for own in columns)
            small, large = max(usual - empty, 0), tenfold - empty
            print(f"{kind}: {small:.2f} for {size}, and {large:.2f} for ten times as many")
            if large > 10 * SLACK * (small + grain):
                excesses[kind] = (small, large)
        if not excesses:
            break
    assert excesses == {}


@pytest.mark.parametrize("make", USUAL)
def test_cost_grows_no_faster_than_the_input(tmp_path, make):
    assert_linear(tmp_path, make, USUAL[make])
