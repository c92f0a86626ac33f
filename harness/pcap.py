"""Ethernet captures with nanosecond timestamps, the form that `kedge replay` writes."""

import struct
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

_FILE = struct.Struct("<IHHiIII")
_RECORD = struct.Struct("<IIII")
_MAGIC = 0xA1B23C4D
_SECOND = 10**9


class Record(NamedTuple):
    time: float  # in seconds
    frame: bytes


def write(path: Path, records: Iterable[Record]) -> Path:
    with path.open("wb") as file:
        file.write(_FILE.pack(_MAGIC, 2, 4, 0, 0, 262144, 1))
        for time, frame in records:
            seconds, rest = divmod(round(time * _SECOND), _SECOND)
            file.write(_RECORD.pack(seconds, rest, len(frame), len(frame)) + frame)
    return path


def read(path: Path) -> list[Record]:
    data = path.read_bytes()
    if _FILE.unpack_from(data)[0] != _MAGIC:
        raise ValueError(f"{path} is not a pcap file with nanosecond timestamps")
    records, at = [], _FILE.size
    while at < len(data):
        seconds, rest, length, _ = _RECORD.unpack_from(data, at)
        at += _RECORD.size + length
        records.append(Record(seconds + rest / _SECOND, data[at - length : at]))
    return records


def bit_rate(records: Iterable[Record], start: float, end: float, overhead: int = 0) -> float:
    """Of the frames within a span of time, less `overhead` bytes each."""
    total = sum(len(frame) - overhead for time, frame in records if start <= time < end)
    return 8 * total / (end - start)
