import itertools

import pytest

from harness import config, pcap, tshark
from harness.replay import replay
from tests.replay.script import Result

# tshark reads this many of the frames that each port sent. Floods only repeat themselves.
JUDGED = 2000


def flatten(steps):
    for step in steps:
        if isinstance(step, list):
            yield from flatten(step)
        else:
            yield step


@pytest.fixture
def play(tmp_path):
    """Replays steps, or lists of them, through examples/node.toml or another `node`.

    Every packet must be accounted for, tshark must find no fault in what was sent, and no request
    may be refused unless the test expects it.
    """
    runs = itertools.count()

    def run(*steps, node=None, workers=1, refused=False, judged=True, **settings):
        folder = tmp_path / str(next(runs))
        folder.mkdir()
        outcome = replay((node or config.example()) | settings, flatten(steps), folder, workers)
        assert outcome.status == int(refused), outcome.log
        sent = [record for records in outcome.sent.values() for record in records[:JUDGED]]
        if judged and sent:
            assert tshark.faults(pcap.write(folder / "sent.pcap", sent)) == []
        return Result(outcome)

    return run
