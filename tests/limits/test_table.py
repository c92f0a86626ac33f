"""docs/limits.md says what the code does."""

import re

from harness import ROOT
from tests.limits import constants

UNITS = {"KiB": 1 << 10, "MiB": 1 << 20}


def stated():
    text = (ROOT / "docs/limits.md").read_text()
    rows = re.findall(r"\| ([\d,]+) ?([^|]*)\| [^|]*\| `(\w+::\w+)` \|$", text, re.MULTILINE)
    assert len(rows) == text.count("::")
    return {
        name: int(number.replace(",", "")) * UNITS.get(unit.strip(), 1)
        for number, unit, name in rows
    }


def test_each_stated_limit_is_that_of_the_code():
    assert stated() == {name: constants.value(name) for name in stated()}


def test_every_limit_is_stated():
    areas = constants.COMPLETE
    names = {f"{area}::{name}" for area in areas for name in constants.definitions(area)}
    assert len(names) > 80
    assert names - stated().keys() == set()
