"""A control plane, with scapy as its encoder and decoder."""

import itertools
import select
import socket
import time

from scapy.contrib import pfcp as p

from harness.netns import PATIENCE

UPF = "127.0.0.7"
PORT = 8805
ACCEPTED, REJECTED, NO_SESSION, IE_MISSING, BAD_LENGTH = 1, 64, 65, 66, 68
NO_ASSOCIATION, RULE_FAILED, NO_RESOURCES = 72, 73, 75
HEARTBEAT, NODE_REPORT, SESSION_REPORT = 1, 12, 56
STARTED = 3_900_000_000


def every(parent, kind):
    """The IEs of this class right under a message or a group."""
    parent = parent.payload if isinstance(parent, p.PFCP) else parent
    return [ie for ie in parent.IE_list if isinstance(ie, kind)]


def one(parent, *path):
    for kind in path:
        (parent,) = every(parent, kind)
    return parent


def cause(response):
    return one(response, p.IE_Cause).cause


class Smf:
    def __init__(self, home, address, upf=UPF, transcript=None, port=PORT):
        self.address, self.upf = address, (upf, PORT)
        self.socket = home.socket(
            socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
        )
        self.socket.bind((address, port))
        family = "ipv6" if ":" in address else "ipv4"
        self.node_id = p.IE_NodeId(id_type=int(":" in address), **{family: address})
        self._fseid = {family[2:]: 1, family: address}
        self.started = STARTED
        self.requests = []  # from the node, and not yet taken
        self.transcript = [] if transcript is None else transcript
        self._seen = set()
        self._numbers = itertools.count(1)

    def encode(self, body, seid=None):
        header = p.PFCP(version=1, S=seid is not None, seid=seid, seq=next(self._numbers))
        return bytes(header / body)

    def receive(self, seconds=PATIENCE):
        """The next datagram, or None. Heartbeats are not hidden."""
        if not select.select([self.socket], [], [], seconds)[0]:
            return None
        data, source = self.socket.recvfrom(65535)
        assert source[:2] == self.upf
        assert len(data) <= 2048, "free5GC would not read all of it"
        self.transcript.append(data)
        return data

    def answer(self, request, body):
        seid = 0 if request.S else None
        header = p.PFCP(version=1, S=request.S, seid=seid, seq=request.seq)
        self.socket.sendto(bytes(header / body), self.upf)

    def _take(self, deadline):
        """The next response. None after a request, which is answered or kept."""
        data = self.receive(max(deadline - time.monotonic(), 0))
        assert data, "the node says nothing"
        if data[1] == HEARTBEAT:
            stamp = p.IE_RecoveryTimeStamp(timestamp=self.started)
            self.answer(p.PFCP(data), p.PFCPHeartbeatResponse(IE_list=[stamp]))
        elif data[1] in (NODE_REPORT, SESSION_REPORT):
            self._keep(p.PFCP(data))
        else:
            return data
        return None

    def _keep(self, request):
        if request.seq not in self._seen:
            self._seen.add(request.seq)
            self.requests.append(request)

    def exchange(self, data):
        self.socket.sendto(data, self.upf)
        return self.response()

    def response(self):
        deadline = time.monotonic() + PATIENCE
        while not (response := self._take(deadline)):
            pass
        return response

    def ask(self, body, seid=None, expect=ACCEPTED):
        request = self.encode(body, seid)
        response = p.PFCP(self.exchange(request))
        assert (response.message_type, response.seq) == (request[1] + 1, p.PFCP(request).seq)
        assert expect is None or cause(response) == expect, repr(response)
        return response

    def report(self, answer=ACCEPTED):
        """The node's next report. Without an answer, the node will send it again."""
        deadline = time.monotonic() + PATIENCE
        while not self.requests:
            assert self._take(deadline) is None, "a response that nothing asked for"
        request = self.requests.pop(0)
        if not answer:
            self._seen.remove(request.seq)
        else:
            ies = [p.IE_Cause(cause=answer)]
            if request.message_type == NODE_REPORT:
                self.answer(request, p.PFCPNodeReportResponse(IE_list=[self.node_id, *ies]))
            else:
                self.answer(request, p.PFCPSessionReportResponse(IE_list=ies))
        return request

    def idle(self):
        """Answers the heartbeats that have come."""
        while select.select([self.socket], [], [], 0)[0]:
            assert self._take(0) is None, "a response that nothing asked for"

    def heartbeat(self):
        """The node's recovery time stamp."""
        stamp = p.IE_RecoveryTimeStamp(timestamp=self.started)
        response = self.ask(p.PFCPHeartbeatRequest(IE_list=[stamp]), expect=None)
        return one(response, p.IE_RecoveryTimeStamp).timestamp

    def associate(self, expect=ACCEPTED):
        ies = [self.node_id, p.IE_RecoveryTimeStamp(timestamp=self.started)]
        return self.ask(p.PFCPAssociationSetupRequest(IE_list=ies), expect=expect)

    def release(self, expect=ACCEPTED):
        self.ask(p.PFCPAssociationReleaseRequest(IE_list=[self.node_id]), expect=expect)

    def establishment(self, *ies, seid=0x5E1D):
        fseid = p.IE_FSEID(seid=seid, **self._fseid)
        return p.PFCPSessionEstablishmentRequest(IE_list=[self.node_id, fseid, *ies])

    def establish(self, *ies):
        response = self.ask(self.establishment(*ies), 0)
        assert response.seid == 0x5E1D
        return Session(self, response)

    def refused(self, *ies, expect=RULE_FAILED):
        return self.ask(self.establishment(*ies), 0, expect)


class Session:
    def __init__(self, smf, response):
        self.smf, self.response = smf, response
        self.seid = one(response, p.IE_FSEID).seid
        self.fteids = {}  # those that the node chose, by PDR
        self._learn(response)

    def _learn(self, response):
        for created in every(response, p.IE_CreatedPDR):
            for fteid in every(created, p.IE_FTEID):
                self.fteids[one(created, p.IE_PDR_Id).id] = fteid
        return response

    def modify(self, *ies, expect=ACCEPTED):
        body = p.PFCPSessionModificationRequest(IE_list=list(ies))
        return self._learn(self.smf.ask(body, self.seid, expect))

    def delete(self, expect=ACCEPTED):
        return self.smf.ask(p.PFCPSessionDeletionRequest(), self.seid, expect)
