"""Associations, heartbeats, retransmission and bad input."""

import pytest
from scapy.contrib import pfcp as p

from harness import Failure, fpc
from harness.netns import wait_until
from tests.packets import DL, PEER, UE, UL, downlink, tunnelled, uplink
from tests.pfcp import rules as r
from tests.pfcp import smf as s
from tests.pfcp.smf import cause, one


def test_the_recovery_time_stamp_stays(upf, smf):
    stamp = smf.heartbeat()
    smf.release()
    assert one(smf.associate(), p.IE_RecoveryTimeStamp).timestamp == stamp
    assert upf.smf().heartbeat() == smf.heartbeat() == stamp


def test_pfcp_runs_over_ipv6(upf):
    smf = upf.smf("::1", "::1", port=0)
    assert one(smf.associate(), p.IE_NodeId).ipv6 == "::1"
    assert one(smf.establish(*r.simple()).response, p.IE_FSEID).ipv6 == "::1"
    smf.release()


@pytest.mark.parametrize("noticed_by", ["heartbeat", "associate"])
def test_a_restart_clears_only_that_peers_sessions(upf, smf, noticed_by):
    other = upf.smf()
    other.associate()
    lost, kept = (
        smf.establish(*r.simple()),
        other.establish(*r.simple(address="100.64.0.2", teid=7)),
    )
    smf.started += 5
    getattr(smf, noticed_by)()
    lost.modify(expect=s.NO_SESSION)
    kept.modify()
    with upf.dropping("no_context"):
        upf.down(downlink())
    other.release()


def test_sessions_outlive_a_new_setup_until_the_peer_reuses_what_they_hold(smf):
    forgotten = smf.establish(*r.simple())
    remembered = smf.establish(*r.simple(address="100.64.0.2", teid=7))
    smf.associate()
    remembered.modify()
    smf.establish(*r.simple())
    forgotten.modify(expect=s.NO_SESSION)
    smf.refused(*r.simple(address="100.64.0.2", teid=7))


def test_a_repeated_request_gets_the_same_bytes_and_acts_once(upf, smf):
    request = smf.encode(smf.establishment(*r.open5gs(smf.address)), 0)
    response = smf.exchange(request)
    assert smf.exchange(request) == response
    (session,) = upf.node.show("sessions")["sessions"]
    deletion = smf.encode(p.PFCPSessionDeletionRequest(), int(session["seid"], 16))
    response = smf.exchange(deletion)
    assert (cause(p.PFCP(response)), smf.exchange(deletion)) == (s.ACCEPTED, response)


def test_a_report_is_sent_again_and_a_peer_without_the_session_ends_it(upf, smf):
    session = smf.establish(*r.open5gs(smf.address))
    upf.down(downlink())
    first = smf.report(answer=None)
    assert bytes(smf.report(answer=s.NO_SESSION)) == bytes(first)
    session.modify(expect=s.NO_SESSION)


def test_only_the_owner_touches_a_session_or_an_association(upf, smf):
    session, other = smf.establish(*r.simple()), upf.smf()
    other.refused(*r.simple(), expect=s.NO_ASSOCIATION)
    other.associate()
    assert other.ask(p.PFCPSessionDeletionRequest(), session.seid, s.NO_SESSION).seid == 0
    other.release()
    other.node_id, other.started = smf.node_id, smf.started + 1
    other.release(expect=s.NO_ASSOCIATION)
    other.associate(expect=s.REJECTED)
    session.modify()


def test_a_peer_that_is_not_allowed_gets_no_answer(upf, smf):
    stranger = upf.smf("127.0.2.1")
    stranger.socket.sendto(stranger.encode(p.PFCPHeartbeatRequest()), stranger.upf)
    smf.heartbeat()
    assert stranger.receive(0) is None
    assert upf.node.show("pfcp")["counts"]["peer_not_allowed"] == 1


def test_pfcp_and_fpc_share_teids_and_addresses(upf, smf):
    context = fpc.create(fpc.context("ue-1", [f"{UE[4]}/32"], ul=UL, dl=DL))
    session = smf.establish(*r.simple())
    with pytest.raises(Failure, match="in use"):
        upf.node.apply(context)
    session.delete()
    upf.node.apply(context)
    assert one(smf.refused(*r.simple(address="100.64.0.2")), p.IE_FailedRuleId).pdr_id == 1
    smf.refused(*r.simple(teid=7))
    upf.node.apply(fpc.delete("ue-1"))


@pytest.mark.parametrize(
    ("extra", "kind", "number"),
    [
        (r.pdr(9, r.CORE, r.ue(), far=8), 0, 9),
        (r.pdr(9, r.CORE, r.ue(), far=2, qers=[4]), 0, 9),
        (r.pdr(9, r.CORE, r.ue(), r.sdf("permit out ip from nowhere"), far=2), 0, 9),
        (r.pdr(9, r.CORE, r.ue(), r.sdf(filter_id=3), far=2), 0, 9),
        (r.pdr(9, r.CORE, r.ue(), p.IE_ApplicationId(id="video"), far=2), 0, 9),
        (r.pdr(9, r.ACCESS, r.fteid(5, "192.0.2.99"), far=1), 0, 9),
        (r.far(9, r.CORE, p.IE_RedirectInformation(type=2, address="http://a")), 1, 9),
        (r.far(1, r.ACCESS), 1, 1),
        (r.qer(9, p.IE_RQI(RQI=1)), 2, 9),
        (r.urr(9, triggers="envelope_closure"), 3, 9),
    ],
)
def test_a_rule_that_cannot_be_enforced_is_named_and_changes_nothing(upf, smf, extra, kind, number):
    session = smf.establish(*r.simple())
    response = session.modify(r.update_far(2, r.outer(9)), extra, expect=s.RULE_FAILED)
    failed = one(response, p.IE_FailedRuleId)
    assert (failed.type, int.from_bytes(bytes(failed)[5:], "big")) == (kind, number)
    upf.down(downlink())
    assert tunnelled(upf.take("access"))[0][0] == DL


def test_broken_messages_get_their_cause_and_offending_ie(smf):
    def offending(*ies, expect):
        return one(smf.refused(*ies, expect=expect), p.IE_OffendingIE).type

    assert offending(r.far(1, r.CORE), expect=s.IE_MISSING) == 1
    no_action = r.named(p.IE_CreateFAR, p.IE_FAR_Id(id=3))
    assert offending(*r.simple(no_action), expect=s.IE_MISSING) == 44
    short = r.pdr(3, r.ACCESS, r.raw(21, b"\x01\0\0"), far=1)
    assert offending(*r.simple(short), expect=s.BAD_LENGTH) == 21
    request = smf.encode(smf.establishment(*r.simple()), 0)
    assert cause(p.PFCP(smf.exchange(request[:-3]))) == s.BAD_LENGTH
    assert smf.exchange(b"\x40" + smf.encode(p.PFCPHeartbeatRequest())[1:])[:2] == b"\x20\x0b"
    smf.ask(p.PFCPSessionSetDeletionRequest(IE_list=[smf.node_id]), expect=76)


def test_unknown_empty_and_longer_ies_are_accepted(upf, smf):
    unknown = [r.raw(9999, b"new"), r.raw(0x8001, b"\0\x01vendor"), r.raw(141, b"")]
    longer = p.IE_FTEID(V4=1, TEID=r.UL_TEID, ipv4=UL.local, extra_data=b"more")
    smf.establish(r.pdr(1, r.ACCESS, longer, *unknown, far=1), r.far(1, r.CORE, length=4), *unknown)
    upf.up(uplink())
    upf.take("core")


def test_a_silent_gtp_peer_and_a_silent_control_plane_are_noticed(own_upf):
    upf = own_upf(
        control={"pfcp": "0.0.0.0:8805"},
        gtp={"echo": {"interval": "1s", "timeout": "100ms", "attempts": 2}},
        pfcp={"heartbeat_interval": "200ms", "node_id": "upf.example", "timeout": "300ms"},
    )
    smf = upf.smf(port=0)
    assert one(smf.associate(), p.IE_NodeId).id == b"upf.example"
    session = smf.establish(*r.simple())
    report = one(smf.report(), p.IE_UserPlanePathFailureReport, p.IE_RemoteGTP_U_Peer)
    assert report.ipv4 == PEER[4]
    wait_until(lambda: upf.node.show("pfcp")["counts"]["peer_failures"], "a failure")
    session.modify()
    # Its answer to a heartbeat now tells of a restart.
    smf.started += 1
    wait_until(lambda: smf.idle() or not upf.node.show("pfcp")["sessions"], "the restart")
    upf.stop()
