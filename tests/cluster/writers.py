"""A stream of changes through one node, and what its replies promise."""

import itertools
import threading
from http.client import HTTPException

from harness import fpc
from harness.netns import wait_until
from tests.cluster.nodes import assigned
from tests.restconf.api import CONFIGURE

MOST_CHANGES = 3000
PAUSE = 0.03


class Writer:
    """Each change creates or deletes two contexts. One without an `ok` may have been made."""

    def __init__(self, node):
        self.api, self.name = node.api, node.name
        self.acknowledged = 0
        self._kept = {}  # the addresses that each pair was given
        self._deleted, self._unknown, self._refusals = set(), set(), []
        self._is_done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _names(self, pair):
        return [f"{self.name}-{pair}-{half}" for half in "xy"]

    def _send(self, pair, request):
        self._unknown.add(pair)
        try:
            reply = self.api("POST", CONFIGURE, request)
        except (OSError, HTTPException):
            return None
        if reply.status == 503:
            return None
        if reply.status != 200 or reply.value["result"] != "ok":
            self._refusals.append(reply.body)
            return None
        self._unknown.remove(pair)
        self.acknowledged += 1
        return reply.value

    def _run(self):
        for number in range(MOST_CHANGES):
            if self._is_done.wait(PAUSE):
                return
            if number % 3 == 2 and self._kept:
                pair = min(self._kept)
                del self._kept[pair]
                if self._send(pair, fpc.delete(*self._names(pair))):
                    self._deleted.add(pair)
            elif output := self._send(number, fpc.create(*map(assigned, self._names(number)))):
                self._kept[number] = [own["delegated-ip-prefixes"] for own in output["contexts"]]

    def stop(self):
        self._is_done.set()
        self._thread.join()

    def check(self, contexts):
        """Gives how many of the contexts are its own."""
        assert self._refusals == []
        for pair, prefixes in self._kept.items():
            found = [contexts.get(name, {}) for name in self._names(pair)]
            assert [own.get("delegated-ip-prefixes") for own in found] == prefixes, pair
        for pair in self._deleted:
            assert not contexts.keys() & self._names(pair)
        for pair in self._unknown:
            assert len(contexts.keys() & self._names(pair)) in (0, 2)
        pairs = itertools.chain(self._kept, self._unknown)
        return sum(name in contexts for pair in pairs for name in self._names(pair))


def wait_for_progress(*writers):
    goals = [own.acknowledged + 8 for own in writers]
    for writer, goal in zip(writers, goals, strict=True):
        wait_until(lambda w=writer, g=goal: w.acknowledged >= g, f"changes through {writer.name}")
