"""The commands and the links of the manual and of `--help`."""

import re
import shlex
from functools import cache

import pytest

from harness import ROOT
from tests.cli.command import kedge

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"(?:^|[|&;(]|sudo)\s*(?:[A-Z_]+=\S+ )*(?:target/\w+/)?kedge ([^|&;<>)#\n]*)")
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def commands(script):
    lines = script.replace("\\\n", " ").splitlines()
    return [shlex.split(found) for line in lines for found in COMMAND.findall(line)]


def assert_usable(arguments):
    # The arguments before --help are parsed, and nothing is done.
    done = kedge(*arguments, "--help")
    assert done.returncode == 0, (arguments, done.stderr)
    named = re.findall(r"\bexamples/[\w.-]+", " ".join(arguments))
    assert [name for name in named if not (ROOT / name).exists()] == []
    files = [word for word in arguments if word.endswith((".json", ".toml"))]
    if arguments[0] == "check" and files == named and "--host" not in arguments:
        done = kedge(*arguments)
        assert done.returncode == 0, done.stdout


@cache
def helps(*command):
    """Of a command and of all those below it."""
    text = kedge(*command, "--help").stdout
    section = re.search(r"^Commands:\n(.*?)\n\n", text, re.DOTALL | re.MULTILINE)
    found = {command: text}
    for name in re.findall(r"^  (?!help)(\S+)", section[1] if section else "", re.MULTILINE):
        found |= helps(*command, name)
    return found


def test_the_checks_can_fail():
    assert commands("sudo kedge a \\\n b | less && kedge c  # d") == [["a", "b"], ["c"]]
    for arguments in (["shwo"], ["show", "--jsno"], ["apply", "examples/absent.json"]):
        with pytest.raises(AssertionError):
            assert_usable(arguments)


@every_page
def test_commands_parse_and_name_examples_that_exist(page):
    for language, block in BLOCK.findall(page.read_text()):
        for arguments in commands(block) if language in ("sh", "bash") else []:
            assert_usable(arguments)


def test_every_help_has_an_example_that_parses():
    for command, text in helps().items():
        examples = commands("".join(re.split(r"\nExamples?:\n", text)[1:]))
        assert any(tuple(own[: len(command)]) == command for own in examples), command
        assert_usable(examples[0])
        if len(command) < 2:
            for arguments in examples[1:]:
                assert_usable(arguments)


def test_every_command_is_in_the_manual():
    spans = re.findall("`([^`\n]+)`", (ROOT / "docs/commands.md").read_text())
    words = {word for span in spans for word in span.split()}
    assert len(helps()) > 30
    assert [command for command in helps() if not words.issuperset(command)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings}


@every_page
def test_relative_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", BLOCK.sub("", page.read_text())):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
