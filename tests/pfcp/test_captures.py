"""Real control planes' requests, readdressed to a live node on its namespace's loopback."""

import socket

import pytest
from scapy.contrib import pfcp as p

from harness import ROOT, tshark
from tests.packets import NODE, PEER, downlink, opened, plain, routed, uplink
from tests.pfcp.smf import cause, every, one
from tests.pfcp.upf import qfi_of

pytestmark = pytest.mark.shared

CAPTURES = ROOT.parent / "shared/captures/pfcp"
SETUP, ESTABLISHMENT, MODIFICATION, DELETION = 5, 50, 52, 54
GROUPS = {1, 2, 3, 4, 9, 10, 11}
FTEID, OUTER_HEADER, UE_ADDRESS, DESTINATION = 21, 84, 93, 42


def walk(data, start, end):
    """The type of each IE, and where its value starts and ends."""
    while start < end:
        kind, length = (int.from_bytes(data[at : at + 2], "big") for at in (start, start + 2))
        start += 4
        yield kind, start, start + length
        if kind in GROUPS:
            yield from walk(data, start, start + length)
        start += length


def readdress(request, smf):
    """Changes the addresses in place, so that all else stays as the control plane encoded it."""
    data, to_smf = bytearray(request), False
    for kind, start, _ in walk(data, 16 if data[0] & 1 else 8, len(data)):
        if kind == DESTINATION:
            to_smf = data[start] == 3
        elif kind == OUTER_HEADER or (kind == FTEID and not data[start] & 4):
            ends, at = (NODE, start + 5) if kind == FTEID else (PEER, start + 6)
            addresses = socket.inet_aton(smf if kind == OUTER_HEADER and to_smf else ends[4])
            addresses += socket.inet_pton(socket.AF_INET6, ends[6]) if data[start] & 2 else b""
            data[at : at + len(addresses)] = addresses
        elif kind == 60:
            data[start + 1 : start + 5] = socket.inet_aton(smf)
    return data


def exchanges(capture, control_plane, user_plane):
    """Each request of the control plane, with the real user plane's response."""
    where = f"pfcp && !icmp && ip.addr == {control_plane} && ip.addr == {user_plane}"
    rows = tshark.fields(CAPTURES / capture, "ip.src", "udp.payload", where=where)
    waiting = {}
    for source, payload in rows:
        data = bytes.fromhex(payload)
        sequence = data[12:15] if data[0] & 1 else data[4:7]
        if source == control_plane and data[1] in (1, SETUP, ESTABLISHMENT, MODIFICATION, DELETION):
            waiting[sequence, data[1] + 1] = data
        elif source == user_plane and (sequence, data[1]) in waiting:
            yield waiting.pop((sequence, data[1])), data


class Expectation:
    """What the default bearer's rules say, read by scapy."""

    def __init__(self):
        self.ue, self.qfi, self.pdrs, self.fars = None, None, {}, {}

    def learn(self, request, response):
        for pdr in every(request, p.IE_CreatePDR):
            pdi = one(pdr, p.IE_PDI)
            self.ue = next((own.ipv4 for own in every(pdi, p.IE_UE_IP_Address)), self.ue)
            number, given = one(pdr, p.IE_PDR_Id).id, every(pdi, p.IE_FTEID)
            for created in every(response, p.IE_CreatedPDR):
                if one(created, p.IE_PDR_Id).id == number:
                    given = every(created, p.IE_FTEID)
            side = one(pdi, p.IE_SourceInterface).interface
            self.pdrs.setdefault(side, (given[0].TEID if given else None, one(pdr, p.IE_FAR_Id).id))
        for qer in every(request, p.IE_CreateQER):
            self.qfi = next((own.QFI for own in every(qer, p.IE_QFI)), None)
        for far in every(request, (p.IE_CreateFAR, p.IE_UpdateFAR)):
            known = self.fars.setdefault(one(far, p.IE_FAR_Id).id, {})
            for action in every(far, p.IE_ApplyAction):
                known["forwards"] = action.FORW
            for group in every(far, (p.IE_ForwardingParameters, p.IE_UpdateForwardingParameters)):
                for header in every(group, p.IE_OuterHeaderCreation):
                    known["teid"] = header.TEID

    def check(self, upf):
        """Sends a packet through each FAR that is ready, and gives their number."""
        checked = 0
        for side, make in enumerate((uplink, downlink)):
            (teid, far), packet = self.pdrs[side], make(ue=self.ue or "10.45.0.2")
            far = self.fars[far]
            is_plain = self.ue and make is uplink
            if not far["forwards"] or not (is_plain or "teid" in far):
                continue
            if teid is None:
                upf.down(packet)
            else:
                upf.up(packet, teid=teid, qfi=self.qfi)
            if is_plain:
                assert plain(upf.take("core")) == [routed(packet)]
            else:
                (frame,) = upf.take("access")
                tunnel, inner = opened(frame)
                assert (tunnel.id, qfi_of(frame)) == (far["teid"], self.qfi)
                assert inner == (routed(packet) if self.ue else bytes(packet))
            checked += 1
        return checked


@pytest.mark.parametrize(
    ("capture", "control_plane", "user_plane", "requests"),
    [
        ("open5gs_5g-roaming-lbo.pcapng", "127.0.1.4", "127.0.1.7", 5),
        ("open5gs_5g-roaming-lbo.pcapng", "127.0.2.4", "127.0.2.7", 1),
        ("open5gs_testattach.pcapng", "127.0.0.3", "127.0.0.6", 44),
        ("open5gs_testattach.pcapng", "127.0.0.4", "127.0.0.7", 21),
        ("telekom_free5gc.pcap", "10.200.200.1", "10.200.200.101", 3),
    ],
)
def test_each_request_gets_the_real_cause_and_packets_follow_the_rules(
    upf, smf, capture, control_plane, user_plane, requests
):
    smf.release()
    sessions, answered, checked = {}, 0, 0
    for captured, real in exchanges(capture, control_plane, user_plane):
        request, kind = readdress(captured, smf.address), captured[1]
        if kind in (MODIFICATION, DELETION):
            seid, expectation = sessions[captured[4:12]]
            request[4:12] = seid
        if kind == SETUP:
            smf.started = one(p.PFCP(captured), p.IE_RecoveryTimeStamp).timestamp
        response = p.PFCP(smf.exchange(bytes(request)))
        assert response.message_type == real[1]
        if kind == 1:
            continue
        # One real UPF sends a Node ID that scapy cannot read, so its IEs are walked here.
        values = {
            own: real[at:end] for own, at, end in walk(real, 16 if real[0] & 1 else 8, len(real))
        }
        assert cause(response) == values[19][0]
        answered += 1
        if kind == ESTABLISHMENT:
            assert response.seid == int.from_bytes(real[4:12], "big")
            expectation = Expectation()
            sessions[values[57][1:9]] = (
                one(response, p.IE_FSEID).seid.to_bytes(8, "big"),
                expectation,
            )
        if kind in (ESTABLISHMENT, MODIFICATION):
            expectation.learn(p.PFCP(bytes(request)), response)
            checked += expectation.check(upf)
    assert answered == requests
    assert checked >= 2 * len(sessions)
