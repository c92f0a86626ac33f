"""Every format version that was released, and backups. A fixture is never changed."""

import gzip
import json
from pathlib import Path

import pytest
from scapy.contrib import pfcp as p

from tests.pfcp.rules import usage, volume
from tests.pfcp.smf import Smf
from tests.store import everything
from tests.store.rig import kedge

FIXTURES = Path(__file__).parent / "fixtures"
VERSIONS = sorted(path.name.partition(".")[0] for path in FIXTURES.glob("*.redb.gz"))


def export(node):
    done = kedge("state", "export", "--dir", node.store)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_newest_fixture_is_of_the_version_that_is_written(node):
    node.start().stop()
    header = json.loads(export(node).partition("\n")[0])
    assert f"v{header['kedge-state']['format']}" == VERSIONS[-1]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_released_store_opens_whole(node, version):
    node.store.mkdir()
    node.file.write_bytes(gzip.decompress((FIXTURES / f"{version}.redb.gz").read_bytes()))
    assert export(node) == (FIXTURES / f"{version}.jsonl").read_text()
    everything.check_forwarding(node.start())


@pytest.mark.parametrize("version", VERSIONS)
def test_a_released_backup_is_restored_whole(node, version, tmp_path):
    text = (FIXTURES / f"{version}.jsonl").read_text()
    saved = tmp_path / "backup.jsonl"
    saved.write_text("\ufeff" + text, newline="\r\n")
    assert kedge("state", "import", "--dir", node.store, saved).returncode == 0
    assert export(node) == text
    assert "holds state" in kedge("state", "import", "--dir", node.store, saved).stderr
    everything.check_forwarding(node.start())


@pytest.mark.parametrize("version", VERSIONS)
def test_the_usage_in_a_released_store_is_counted_on(node, version):
    """Each fixture has one packet of 100 bytes for the PFCP session, and one for the context."""
    node.store.mkdir()
    node.file.write_bytes(gzip.decompress((FIXTURES / f"{version}.redb.gz").read_bytes()))
    for _ in range(2):
        everything.check_forwarding(node.start())
        node.stop()
    assert '{"usage":' not in export(node)
    [seid] = [
        int(own["seid"], 16)
        for own in json.loads(node.start().run("show", "sessions", "--json"))["sessions"]
    ]
    deleted = Smf(node.home, everything.SMF).ask(p.PFCPSessionDeletionRequest(), seid)
    assert [volume(own) for own in usage(deleted)] == [(0, 300)]
    contexts = json.loads(node.run("show", "contexts", "--json"))["contexts"]
    [context] = [own for own in contexts if own["context-id"] == "ue-1"]
    assert int(context["kedge:counters"]["dl"]["bytes"]) == 300


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda lines: lines[:-1], "cut off"),
        (lambda lines: lines[1:], "header is missing"),
        (lambda lines: lines[:2] + lines[3:], "it counts"),
        (lambda lines: lines[:2] + lines[1:], "line 3 of the backup: an earlier line"),
        (lambda lines: [lines[0].replace("1", "999"), *lines[1:]], "newer release"),
        (lambda lines: [own.replace("context-id", "context") for own in lines], "unknown member"),
    ],
)
def test_a_bad_backup_is_named_and_imports_nothing(tmp_path, spoil, cause):
    lines = (FIXTURES / "v1.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "bad").write_text("".join(spoil(lines)))
    done = kedge("state", "import", "--dir", tmp_path / "store", tmp_path / "bad")
    assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert list((tmp_path / "store").iterdir()) == []
