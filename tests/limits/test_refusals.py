"""Past a limit the refusal names it, within `measure`'s caps on memory and processor time."""

import gzip
import struct
from pathlib import Path

import pytest

from tests.limits import constants, inputs
from tests.limits.measure import MIB, replay

LIMITS = {
    inputs.ports: constants.value("node::PORTS"),
    inputs.addresses: constants.value("node::ADDRESSES"),
    inputs.gateways: constants.value("node::EQUAL_COST_HOPS"),
    inputs.bearers: constants.value("agent::BEARERS"),
    inputs.prefixes: constants.value("node::PREFIXES_PER_SESSION"),
    inputs.id_bytes: constants.value("agent::TEXT_BYTES"),
    inputs.tenants: constants.value("agent::TENANTS"),
    inputs.instances: constants.value("node::INSTANCES"),
    inputs.labels: constants.value("node::LABELS"),
    inputs.classes: constants.value("node::CLASSES_PER_SLICE"),
}


def assert_refused(cost, cause):
    assert cost.status == 1, cost.errors
    assert cause in cost.errors
    assert len(cost.errors) < 2000
    assert cost.memory < 512 * MIB


def assert_exact(folder, make, limit):
    cost = replay(folder, **make(limit))
    assert cost.status == 0, cost.errors
    assert_refused(replay(folder, **make(limit + 1)), f"limit of {limit}")


@pytest.mark.parametrize("make", LIMITS)
def test_the_limit_is_accepted_and_one_more_is_refused(tmp_path, make):
    assert_exact(tmp_path, make, LIMITS[make])


@pytest.mark.parametrize(
    ("kind", "limit"), [("settings", "config::MAX_BYTES"), ("request", "agent::FILE_BYTES")]
)
def test_an_endless_file_is_read_only_up_to_the_limit(tmp_path, kind, limit):
    cost = replay(tmp_path, **{kind: Path("/dev/zero")})
    assert cost.status == 1
    assert f"limit of {constants.value(limit) // MIB} MiB" in cost.errors
    assert cost.memory < 3 * constants.value(limit) + 64 * MIB


def test_deep_nesting_overflows_no_stack(tmp_path):
    limit = constants.value("agent::NESTING")
    assert_refused(replay(tmp_path, **inputs.nesting(limit)), "expected an object")
    for depth in (limit + 1, 1_000_000):
        assert_refused(replay(tmp_path, **inputs.nesting(depth)), f"deeper than {limit}")
    assert_refused(replay(tmp_path, settings=b"port = " + b"[" * 100_000), "line 1")


def test_a_long_unknown_name_is_not_compared_with_the_known(tmp_path):
    assert_refused(replay(tmp_path, request={"x" * 1_000_000: 1}), "unknown member")


def test_a_capture_record_that_claims_4_gib_takes_none(tmp_path):
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    record = struct.pack("<IIII", 0, 0, 0xFFFFFF00, 0xFFFFFF00)
    # Each of its gzip members is another 16 MiB of the record.
    capture = gzip.compress(header + record) + gzip.compress(bytes(16 * MIB)) * 256
    cost = replay(tmp_path, capture=capture)
    assert "damaged" in cost.errors
    assert cost.memory < 128 * MIB
