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
GRAIN = {"seconds": 0.05, "memory": 4 * MIB}


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    return replay(tmp_path_factory.mktemp("empty"), **inputs.sessions(1))


def assert_linear(folder, empty, make, size):
    usual, tenfold = (replay(folder, **make(size * times)) for times in (1, 10))
    assert (usual.status, tenfold.status) == (0, 0), usual.errors + tenfold.errors
    for kind, grain in GRAIN.items():
        small, large = (getattr(cost, kind) - getattr(empty, kind) for cost in (usual, tenfold))
        print(f"{kind}: {small:.2f} for {size}, and {large:.2f} for ten times as many")
        assert large <= 10 * SLACK * (max(small, 0) + grain), kind


@pytest.mark.parametrize("make", USUAL)
def test_cost_grows_no_faster_than_the_input(tmp_path, empty, make):
    assert_linear(tmp_path, empty, make, USUAL[make])
