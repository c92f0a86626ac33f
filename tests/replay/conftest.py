import itertools

import pytest

from harness import config, pcap, tshark
from harness.replay import replay
from tests.replay.script import Result

# tshark reads this many of the frames that each port sent. Floods only repeat themselves.
JUDGED = 200


def flatten(steps):
    for step in steps:
        if isinstance(step, list):
            yield from flatten(step)
        else:
            yield step


@pytest.fixture(scope="module")
def to_judge(tmp_path_factory):
    """Pairs of an origin and a frame. tshark is slow to start, so it reads a module's at once."""
    frames = []
    yield frames
    path = tmp_path_factory.mktemp("judged") / "sent.pcap"
    faults = tshark.faults(pcap.write(path, (record for _, record in frames)))
    assert [f"{frames[number - 1][0]}: {fault}" for number, fault in faults.items()] == []


@pytest.fixture
def node():
    """The configuration that `play` uses. A test may change it first."""
    return config.example()


@pytest.fixture
def play(tmp_path, node, to_judge):
    """Replays steps, or lists of them. Other keyword arguments replace keys of the configuration.

    Every packet must be accounted for, tshark must find no fault in what was sent, and no request
    may be refused unless the test expects it.
    """
    runs = itertools.count()

    def run(*steps, workers=1, refused=False, judged=True, **settings):
        folder = tmp_path / str(next(runs))
        folder.mkdir()
        outcome = replay(node | settings, flatten(steps), folder, workers)
        assert outcome.status == int(refused), outcome.log
        for port, records in outcome.sent.items() if judged else ():
            for number, record in enumerate(records[:JUDGED], 1):
                to_judge.append((f"frame {number} of {outcome.folder / port}.pcap", record))
        return Result(outcome)

    return run
