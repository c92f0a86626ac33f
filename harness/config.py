"""Configuration files, held as dictionaries."""

import json
import tomllib
from pathlib import Path

from harness import EXAMPLES, Json


def example(**changes: object) -> Json:
    """`examples/node.toml`, with some of its top-level keys replaced."""
    return tomllib.loads((EXAMPLES / "node.toml").read_text()) | changes


def write(config: Json, path: Path) -> Path:
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in config.items()))
    return path


def _toml(value: object) -> str:
    if isinstance(value, dict):
        members = (f'"{key}" = {_toml(member)}' for key, member in value.items())
        return "{ " + ", ".join(members) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value)
