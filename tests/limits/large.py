"""The cases that take a debug build too long. pytest runs this file only when it is named."""

import pytest

from tests.limits import constants, inputs
from tests.limits.test_growth import USUAL, assert_linear
from tests.limits.test_refusals import assert_exact

LIMITS = {
    inputs.interfaces: constants.value("node::INTERFACES"),
    inputs.slices: constants.value("node::SLICES") - 1,
    inputs.selectors: constants.value("node::SELECTORS"),
    inputs.routes: constants.value("node::ROUTES"),
    inputs.static_routes: constants.value("node::ROUTES"),
    inputs.neighbours: constants.value("node::NEIGHBORS"),
    inputs.bundled_operations: constants.value("agent::OPERATIONS_PER_BUNDLE"),
    inputs.rules: constants.value("node::RULES_PER_TABLE"),
}


@pytest.mark.parametrize("make", LIMITS)
def test_the_limit_is_accepted_and_one_more_is_refused(tmp_path, make):
    assert_exact(tmp_path, make, LIMITS[make])


@pytest.mark.parametrize("make", USUAL)
def test_cost_grows_no_faster_than_the_input(tmp_path, make):
    size = 400 if make in (inputs.interfaces, inputs.slices, inputs.tenants) else 6000
    assert_linear(tmp_path, make, size)
