"""`kedge check` on configuration and request files."""

import json

import pytest

from harness import EXAMPLES, config, fpc
from tests.cli.command import check, kedge, problems

NODE = EXAMPLES / "node.toml"
ATTACH = EXAMPLES / "attach.json"


def spoil(source, old, new, folder):
    """A copy whose last `old` is `new`, and the number of that line."""
    before, found, after = source.read_text().rpartition(old)
    assert found
    path = folder / source.name
    path.write_text(before + new + after)
    return path, before.count("\n") + 1


def test_the_examples_pass():
    names = ["slices", "rules", "attach", "monitor", "handover", "detach", "pmip"]
    findings = check("--config", NODE, *(EXAMPLES / f"{name}.json" for name in names))
    assert [own["level"] for own in findings] == ["ok"] * 8, findings


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("addresses =", "adresses =", "unknown key `adresses`; did you mean `addresses`?"),
        ("[[neighbor]]", "[[neighbour]]", "did you mean `neighbor`?"),
        ("grpc =", "GRPC =", "did you mean `grpc`?"),
        ("speed =", "colour =", "unknown key `colour`, expected one of `name`"),
        ("1_000_000_000", '"10MB"', "expected a rate in bit/s"),
    ],
)
def test_a_mistake_in_a_configuration_is_found_at_its_line(tmp_path, old, new, cause):
    path, line = spoil(NODE, old, new, tmp_path)
    [finding] = check("--config", path)
    assert finding["text"].startswith(f"line {line} (")
    assert cause in finding["text"]


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("attach", "tunnel-remote-address", "tunel-remote-adress", ":tunnel-remote-address?"),
        ("attach", '"op-type"', '"op_type"', "did you mean ietf-dmm-fpc:op-type?"),
        ("attach", '"192.0.2.2"', '"192.0.2.256"', "192.0.2.256"),
        ("attach", '"parent-context": "ue-1"', '"parent-context": "ue-9"', "ue-9"),
        ("rules", '"set-dscp": 46', '"set-dscp": 64', "outside the range"),
        ("rules", '"swap": 2001', '"sawp": 2001', "did you mean kedge:swap?"),
        ("rules", '"interface": ["core"]', '"interface": ["cor"]', "cor"),
        ("rules", '"1000000"', '"1MB"', "expected a rate in bit/s"),
    ],
)
def test_a_mistake_in_a_request_is_found_at_its_line(tmp_path, name, old, new, cause):
    path, line = spoil(EXAMPLES / f"{name}.json", old, new, tmp_path)
    [finding] = problems(check("--config", NODE, path))
    assert finding["text"].startswith(f"line {line}: /")
    assert cause in finding["text"]


def test_only_a_simulated_node_finds_what_does_not_exist():
    handover = EXAMPLES / "handover.json"
    assert not problems(check(handover))
    [finding] = problems(check("--config", NODE, handover))
    assert "does not exist" in finding["text"]


def test_every_file_is_checked_after_a_bad_one(tmp_path):
    (tmp_path / "cut.json").write_text('{\n"configure": {')
    findings = check(tmp_path / "absent.json", tmp_path / "cut.json", ATTACH)
    assert [own["level"] for own in findings] == ["error", "error", "ok"]
    assert "line 2" in findings[1]["text"]


def test_a_delayed_operation_is_carried_out_too(tmp_path):
    request = fpc.delete("nobody")
    request["ietf-dmm-fpc:configure"]["delay"] = 3_600_000
    (tmp_path / "later.json").write_text(json.dumps(request))
    files = [ATTACH, EXAMPLES / "monitor.json", tmp_path / "later.json"]
    [finding] = problems(check("--config", NODE, *files))
    assert "nobody" in finding["text"]


@pytest.mark.parametrize(("bare", "level"), [(1, "error"), (2, "warning")])
def test_a_configuration_without_any_device_is_one_for_replay(tmp_path, bare, level):
    settings = config.example()
    for port in settings["port"][:bare]:
        del port["device"]
    [finding] = check("--config", config.write(settings, tmp_path / "node.toml"))
    assert (finding["level"], "device" in finding["text"]) == (level, True)


def test_a_missing_certificate_is_found(tmp_path):
    tls = {"certificate": "absent.pem", "key": "absent.key", "client_ca": "absent.pem"}
    path = config.write(config.example(control={"tls": tls}), tmp_path / "node.toml")
    [finding] = problems(check("--config", path))
    assert "absent.pem" in finding["text"]


def test_it_needs_something_to_check():
    assert kedge("check").returncode == 2
