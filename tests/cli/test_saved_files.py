"""Files as people save and type them give what clean ones do."""

import re

import pytest
from scapy.layers.l2 import Ether

from harness import EXAMPLES, pcap
from tests.cli.command import kedge
from tests.packets import NODE_MAC, PEER_MAC, downlink

QUERY = '{"configure": {"op-type": "query", "targets": [{"target": "ue-1"}]}}'


def upper_case(text):
    return re.sub(r'"[0-9a-f]*:[0-9a-f:]+(/\d+)?"', lambda found: found[0].upper(), text)


def with_units(text):
    text = text.replace("1_000_000_000", '"1 Gbit/s"')
    return re.sub(r'(br|rate|bandwidth)": "?(\d+)000000"?', r'\1": "\2M"', text)


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "UTF-16 with CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "upper case": lambda text: upper_case(text).encode(),
    "spaces": lambda text: re.sub('"(create|[0-9./]{9,})"', r'" \1 "', text).encode(),
    "units": lambda text: with_units(text).encode(),
}


def results(folder, save):
    """All that a replay writes, which has the rates of the slices and the stored context."""
    folder.mkdir()
    for name in ("node.toml", "slices.json", "attach.json"):
        (folder / name).write_bytes(save((EXAMPLES / name).read_text()))
    (folder / "query.json").write_text(QUERY)
    link = Ether(src=PEER_MAC["core"], dst=NODE_MAC["core"])
    frames = [bytes(link / downlink(version)) for version in (4, 6)]
    pcap.write(folder / "in.pcap", [pcap.Record(0, frame) for frame in frames])
    files = [f"--apply={name}.json" for name in ("slices", "attach", "query")]
    arguments = ["--config=node.toml", *files, "--in=core=in.pcap", "--out=out"]
    done = kedge("replay", *arguments, folder=folder)
    assert done.returncode == 0, done.stderr
    assert len(pcap.read(folder / "out/access.pcap")) == len(frames)
    return {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return results(tmp_path_factory.mktemp("saved") / "clean", str.encode)


@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_that_of_the_clean_files(tmp_path, clean, form):
    for name in ("node.toml", "attach.json"):
        assert FORMS[form]((EXAMPLES / name).read_text()) != (EXAMPLES / name).read_bytes()
    assert results(tmp_path / "saved", FORMS[form]) == clean


@pytest.mark.parametrize(
    ("option", "content", "cause"),
    [
        ("--config=", "role = “anchor”".encode(), "curly quote"),
        ("--config=", "\n# café".encode("latin-1"), "line 2 is not valid UTF-8"),
        ("", '{\n"é": 1}'.encode("latin-1"), "line 2 is not valid UTF-8"),
        ("", "{\n“configure”: {}}".encode(), "curly quote"),
        ("", b'{\n// attach\n"configure": {}}', "no comments"),
        ("", b"```json\n{}\n```", "Markdown fence"),
        ("", b'{"configure": {"op-id": NaN}}', "go without quotes"),
        ("", b'{"configure": {"op-id": 1,\n}}', "trailing comma at line 2"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, option, content, cause):
    (tmp_path / "file").write_bytes(content)
    done = kedge("check", f"{option}{tmp_path / 'file'}")
    assert done.returncode == 1
    assert cause in done.stdout
