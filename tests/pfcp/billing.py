"""Sessions whose usage reports are added up, and held against the packets that left the node."""

from collections import defaultdict

from scapy.contrib import pfcp as p

from tests.packets import downlink, ethernet
from tests.pfcp import rules as r
from tests.pfcp.smf import every, one

SIZE = 100
SESSIONS = (1, 2, 3)


class Billing:
    """Session N has URR N. With a threshold, each reports after ten packets."""

    def __init__(self, smf, threshold=True):
        self.smf, self.forwarded = smf, 0
        self.reports = defaultdict(dict)  # the bytes, by URR and UR-SEQN
        smf.associate()
        self.sessions = {n: smf.establish(*self.rules(n, threshold)) for n in SESSIONS}

    @staticmethod
    def rules(number, threshold=True):
        limit = p.IE_VolumeThreshold(TOVOL=1, total=10 * SIZE)
        urr = r.urr(number, limit, triggers="volume_threshold" if threshold else "")
        return r.simple(urr, address=f"100.64.7.{number}", teid=7000 + number, urrs=[number])

    @staticmethod
    def frames(**link):
        """One downlink packet for each session."""
        packets = (downlink(ue=f"100.64.7.{number}", size=SIZE) for number in SESSIONS)
        return [bytes(ethernet("core", **link) / packet) for packet in packets]

    def forward(self, access, core, count=25, **link):
        frames = self.frames(**link) * count
        core.send(*frames)
        self.forwarded += SIZE * len(access.take(len(frames)))

    def enter(self, message):
        """A report that comes again must be the same."""
        for report in r.usage(message):
            known, volume = self.reports[one(report, p.IE_URR_Id).id], sum(r.volume(report))
            assert known.setdefault(one(report, p.IE_UR_SEQN).number, volume) == volume
        return message

    def reported(self):
        return sum(sum(own.values()) for own in self.reports.values())

    def query(self):
        """Takes all that the node has, and gives the sum so far."""
        for number, session in self.sessions.items():
            self.enter(session.modify(r.named(p.IE_QueryURR, p.IE_URR_Id(id=number))))
        self._fill_gaps()
        return self.reported()

    def _fill_gaps(self):
        while any(len(own) <= max(own) for own in self.reports.values()):
            self.enter(self.smf.report())

    def close(self):
        """Deletes the sessions. A response must announce each report that has not been answered."""
        # Repeated reports may have filled the socket's buffer.
        self.smf.idle()
        for number, session in self.sessions.items():
            response = self.enter(session.delete())
            announced = every(response, p.IE_AdditionalUsageReportsInformation)
            known = self.reports[number]
            assert max(known) + 1 - len(known) <= sum(own.reports for own in announced)
        self._fill_gaps()
        assert self.reported() == self.forwarded > 0
