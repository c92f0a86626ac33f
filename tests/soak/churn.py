"""The requests of a soak. Ids and TEIDs are never used twice, so what a delete leaves adds up."""

import itertools
import json
from collections import Counter, deque
from ipaddress import ip_address
from typing import NamedTuple

from harness import EXAMPLES, fpc
from harness.fpc import Tunnel
from tests.packets import NODE, PEER, UE
from tests.pfcp import rules
from tests.restconf.api import CONFIGURE, DATA

BATCH, BATCHES = 10, 20
PFCP_SESSIONS = 5
SLICES = DATA + "/ietf-slice-policy:network-slicing"
# The range spans the second slice of slices.json, and addresses in no slice.
FIRST_ADDRESS, ADDRESSES = ip_address("100.64.1.16"), 400


class Subscriber(NamedTuple):
    name: str
    address: str
    teid: int


def _example(name):
    return json.loads((EXAMPLES / name).read_text())


class Churn:
    def __init__(self, api, smf, chance):
        self._api, self._smf, self._chance = api, smf, chance
        self._teids, self._attaches = itertools.count(1 << 16), itertools.count()
        self._slices, self._rules = _example("slices.json"), _example("rules.json")
        self._has_slices = self._has_rules = False
        self._batches, self._sessions = deque(), deque()
        self.done = Counter()

    def subscribers(self):
        over_pfcp = [subscriber for subscriber, _ in self._sessions]
        return [*itertools.chain(*self._batches), *over_pfcp]

    def _subscriber(self, address):
        teid = next(self._teids)
        return Subscriber(f"soak-{teid}", str(address), teid)

    def contexts(self):
        """Attaches a batch, hands one over, lets one UE go idle and detaches the oldest batch."""
        if len(self._batches) == BATCHES:
            self._detach()
        numbers = itertools.islice(self._attaches, BATCH)
        batch = [self._subscriber(FIRST_ADDRESS + number % ADDRESSES) for number in numbers]
        self._api.configure(fpc.create(*map(self._context, batch)))
        self._batches.append(batch)
        monitor = {"kedge:client-id": "smf-1", "target": batch[0].name, "period": 500}
        monitor["monitor-id"] = batch[0].name
        reply = self._api.invoke("ietf-dmm-fpc:event_register", monitor)
        assert "err" not in reply.value.values(), reply.body

        moved = self._chance.choice(self._batches)
        peer = self._chance.choice([PEER[4], "192.0.2.3"])
        tunnels = (Tunnel("gtpu", NODE[4], peer, self._chance.randrange(1, 1 << 32)) for _ in moved)
        contexts = (fpc.context(own.name, dl=dl) for own, dl in zip(moved, tunnels, strict=True))
        self._api.configure(fpc.update(*contexts))
        self._api.configure(fpc.delete(f"{moved[-1].name}/dl/tunnel-remote-address"))
        self.done.update({"attaches": BATCH, "handovers": BATCH})

    def _context(self, subscriber):
        tunnel = Tunnel("gtpu", NODE[4], PEER[4], subscriber.teid)
        rate = fpc.qos(mbr=self._chance.randrange(10_000, 1_000_000))
        dl = fpc.profile(tunnel, qos_profile_parameters=rate)
        return fpc.context(subscriber.name, [f"{subscriber.address}/32"], ul=tunnel, dl=dl)

    def _detach(self):
        self._api.configure(fpc.delete(*(own.name for own in self._batches.popleft())))

    def pfcp(self):
        if len(self._sessions) == PFCP_SESSIONS:
            self._sessions.popleft()[1].delete()
        own = self._subscriber(ip_address("100.65.0.0") + self.done["PFCP sessions"] % (1 << 16))
        limits = [rules.qer(1, mbr=100), rules.urr(1)]
        ies = rules.simple(*limits, address=own.address, teid=own.teid, qers=[1], urrs=[1])
        session = self._smf.establish(*ies)
        session.modify(rules.update_far(2, rules.outer(own.teid, "192.0.2.3")))
        self._sessions.append((own, session))
        self.done["PFCP sessions"] += 1

    def slices(self):
        """The second slice is too slow for its traffic, so edits meet queues that hold packets."""
        if self._has_slices and self._chance.random() < 0.2:
            self._remove_slices()
        else:
            rate = self._chance.randrange(100_000, 400_000)
            phb = self._slices["ietf-slice-policy:network-slicing"]["phbs"]["phb"][1]
            phb |= {"guaranteed-rate": str(rate), "shaping-rate": str(2 * rate)}
            self._change("PATCH", DATA, self._slices)
            self._has_slices = True
        self.done["slice edits"] += 1

    def _remove_slices(self):
        self._change("DELETE", SLICES)
        self._has_slices = False

    def rules(self):
        if self._has_rules:
            self._change("DELETE", DATA + "/kedge:routing")
            self._change("DELETE", DATA + "/ietf-access-control-list:acls")
        else:
            self._change("PATCH", DATA, self._rules)
        self._has_rules = not self._has_rules
        self.done["rule edits"] += 1

    def refusals(self):
        """A request that is cut off, and one whose last context takes a prefix that is in use."""
        fresh, twin = self._subscriber("100.66.0.1"), self._subscriber(UE[4])
        body = json.dumps(fpc.create(self._context(fresh), self._context(twin))).encode()
        cut = self._api("POST", CONFIGURE, body[: self._chance.randrange(1, len(body))])
        assert cut.status == 400, cut.body
        assert "in use" in self._api("POST", CONFIGURE, body).value["error-info"]
        self.done["refused requests"] += 2

    def clear(self):
        """Removes all that may hold packets."""
        while self._batches:
            self._detach()
        self._smf.release()
        if self._has_slices:
            self._remove_slices()

    def _change(self, method, path, body=None):
        reply = self._api(method, path, body)
        assert reply.status == 204, reply.body
