"""Kills a node at random moments under a stream of changes. `python -m tests.store.crashes 200`.

Each writer owns a few pairs of contexts, and changes both of a pair in one all-or-nothing bundle.
After a restart a pair must be as its last acknowledged change left it, or as the one on its way.
"""

import http.client
import itertools
import json
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import ROOT, fpc
from tests.packets import NODE, PEER
from tests.restconf.api import JSON, OPERATIONS, PORT
from tests.store.rig import Stored

WRITERS, PAIRS = 4, 8
_versions = itertools.count(1)


def _bundle(pair, old, new):
    """A pair's state is its downlink TEID, or None while it does not exist."""

    def operation(member):
        number = 2 * pair + member + 1
        if new is None:
            return fpc.delete(str(number))
        dl = fpc.Tunnel("gtpu", NODE[4], PEER[4], new)
        if old is not None:
            return fpc.update(fpc.context(str(number), dl=dl))
        ul = fpc.Tunnel("gtpu", NODE[4], PEER[4], number)
        return fpc.create(fpc.context(str(number), [f"100.64.0.{number}/32"], ul=ul, dl=dl))

    bundles = [operation(member)["ietf-dmm-fpc:configure"] for member in range(2)]
    return {"ietf-dmm-fpc:input": {"kedge:trans-strategy": "all_or_nothing", "bundles": bundles}}


def _write(link, pairs, allowed, chance):
    """Until the node dies. Gives the number of acknowledged changes."""
    connection = http.client.HTTPConnection("127.0.0.1", PORT)
    connection.sock = link
    for count in itertools.count():
        pair = chance.choice(pairs)
        [old] = allowed[pair]
        new = None if old is not None and chance.random() < 0.3 else next(_versions)
        allowed[pair].add(new)
        try:
            body = json.dumps(_bundle(pair, old, new))
            path = OPERATIONS + "ietf-dmm-fpc:configure-bundles"
            connection.request("POST", path, body, {"Content-Type": JSON})
            reply = connection.getresponse().read()
        except (OSError, http.client.HTTPException):
            return count
        assert json.loads(reply)["ietf-dmm-fpc:output"]["kedge:result"] == "ok", reply
        allowed[pair] = {new}


def _check(node, allowed):
    listed = json.loads(node.run("show", "contexts", "--json"))["contexts"]
    teids = {
        int(own["context-id"]): own["dl"]["mobility-tunnel-parameters"][
            fpc.GPP + "tunnel-identifier"
        ]
        for own in listed
    }
    for pair, states in allowed.items():
        first, second = (teids.get(2 * pair + member + 1) for member in range(2))
        assert first == second, f"pair {pair} is half applied: {first} and {second}"
        assert first in states, f"pair {pair} is {first}, not one of {states}"
        allowed[pair] = {first}
    assert json.loads(node.run("show", "--json"))["sessions"] == len(teids)


def run(node, kills, seed):
    """Gives the number of acknowledged changes."""
    chance, acknowledged = random.Random(seed), 0
    allowed = {pair: {None} for pair in range(WRITERS * PAIRS)}
    with ThreadPoolExecutor(WRITERS) as pool:
        for _ in range(kills):
            if chance.random() < 0.2:
                # While it makes or repairs its store, too.
                node.launch()
                time.sleep(chance.uniform(0, 0.5))
                node.crash()
            node.start()
            _check(node, allowed)
            writers = [
                pool.submit(
                    _write,
                    node.api.connect(),
                    range(number * PAIRS, (number + 1) * PAIRS),
                    allowed,
                    random.Random(chance.random()),
                )
                for number in range(WRITERS)
            ]
            time.sleep(chance.uniform(0.02, 0.3))
            node.crash()
            acknowledged += sum(writer.result() for writer in writers)
    _check(node.start(), allowed)
    node.stop()
    return acknowledged


if __name__ == "__main__":
    # On the repository's disk, since the temporary folder may be in memory.
    with TemporaryDirectory(dir=ROOT / ".venv") as folder, ExitStack() as owner:
        kills = int(sys.argv[1])
        changes = run(Stored(owner, Path(folder)), kills, seed=kills)
    print(f"{kills} kills, {changes} acknowledged changes, none lost and none half applied")
