"""What a process holds of the host, and whether that stays flat."""

import os
import re
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

MIB = 1 << 20


class Footprint(NamedTuple):
    memory: int  # resident bytes that no file backs
    descriptors: int
    threads: int

    @classmethod
    def of(cls, pid):
        status = Path(f"/proc/{pid}/status").read_text()

        def field(name):
            return int(re.search(rf"^{name}:\s*(\d+)", status, re.MULTILINE)[1])

        memory = (field("RssAnon") + field("RssShmem") + field("HugetlbPages")) << 10
        return cls(memory, len(os.listdir(f"/proc/{pid}/fd")), field("Threads"))


# The allocator takes memory in huge pages of 2 MiB, and a connection may still be closing.
SLACK = Footprint(memory=6 * MIB, descriptors=4, threads=2)


def levels(samples):
    """The medians of each third of the run."""
    ends = [len(samples) * third // 3 for third in range(4)]
    thirds = (samples[ends[third] : ends[third + 1]] for third in range(3))
    return [Footprint(*map(median_high, zip(*third, strict=True))) for third in thirds]


def growth(samples):
    """The names of what rose from the second third to the last. Caches fill in the first."""
    _, before, after = levels(samples)
    figures = zip(Footprint._fields, before, after, SLACK, strict=True)
    return [name for name, old, new, slack in figures if new > old + slack]
