"""URRs, and the reports that timers bring."""

import struct

from scapy.contrib import pfcp as p

from tests.packets import downlink, opened, uplink
from tests.pfcp import rules as r
from tests.pfcp.rules import triggers, usage, volume
from tests.pfcp.smf import every, one


def query(number):
    return r.named(p.IE_QueryURR, p.IE_URR_Id(id=number))


def test_reports_add_up_to_the_bytes_sent_across_a_handover(upf, smf):
    """The two addresses belong to different workers, so some packets are handed over."""
    rule = r.urr(1, p.IE_VolumeThreshold(TOVOL=1, total=5000), triggers="volume_threshold")
    addresses, reports, sent = ["100.64.0.1", "100.64.0.2"], [], [0, 0]
    sessions = [
        smf.establish(*r.simple(rule, address=address, teid=teid, urrs=[1]))
        for teid, address in enumerate(addresses, 1)
    ]
    handed_off = upf.node.show()["handed_off"]
    for step in range(6):
        for teid, (session, address) in enumerate(zip(sessions, addresses, strict=True), 1):
            sizes = range(60 + step, 1400, 190)
            upf.up(*(uplink(ue=address, size=size) for size in sizes), teid=teid)
            upf.down(*(downlink(ue=address, size=size + 1) for size in sizes))
            sent = [sent[0] + sum(sizes), sent[1] + sum(sizes) + len(sizes)]
            # While those are on their way, the tunnel moves and a PDR is replaced.
            number = 10 + step
            changes = [
                r.update_far(2, r.outer(100 + step), p.IE_PFCPSMReqFlags(SNDEM=1)),
                r.named(p.IE_RemovePDR, p.IE_PDR_Id(id=number - 1 if step else 2)),
                r.pdr(number, r.CORE, r.ue(address, to=True), far=2, urrs=[1]),
            ]
            reports += usage(session.modify(*changes, *[query(1)] * (step == 3)))
            upf.take("core", len(sizes))
            frames = upf.take("access", len(sizes) + 1)
            assert [opened(frame)[1] for frame in frames].count("end marker") == 1
    for session in sessions:
        (final,) = usage(session.delete())
        assert triggers(final) == {"TERMR"}
        reports.append(final)
    smf.heartbeat()
    while smf.requests:
        reports += usage(smf.report())
    assert any(triggers(report) == {"VOLTH"} for report in reports)
    assert [sum(way) for way in zip(*map(volume, reports), strict=True)] == sent
    assert upf.node.show()["handed_off"] > handed_off


def pass_100_and_drop_500(upf, session):
    upf.up(uplink(size=100))
    upf.take("core")
    session.modify(r.named(p.IE_UpdateQER, p.IE_QER_Id(id=2), p.IE_GateStatus(ul=1, dl=0)))
    with upf.dropping("denied", 2):
        upf.up(uplink(size=200), uplink(size=300))


def packets(report):
    return struct.unpack("!3Q", one(report, p.IE_VolumeMeasurement).extra_data)


def test_mbqe_reports_before_and_after_qos_and_its_threshold_follows_after(upf, smf):
    threshold = p.IE_VolumeThreshold(TOVOL=1, total=150)
    mbqe = p.IE_MeasurementInformation(MBQE=1, MNOP=1)
    rule = r.urr(1, mbqe, threshold, triggers="volume_threshold")
    session = smf.establish(*r.free5gc(rule, urrs=[1]))
    pass_100_and_drop_500(upf, session)
    session.modify(r.named(p.IE_UpdateQER, p.IE_QER_Id(id=2), p.IE_GateStatus(ul=0, dl=0)))
    upf.up(uplink(size=60))
    upf.take("core")
    reports = usage(smf.report())
    marks = [one(own, p.IE_UsageInformation) for own in reports]
    assert [(own.UBE, own.UAE) for own in marks] == [(1, 0), (0, 1)]
    assert [(volume(own), packets(own)[1]) for own in reports] == [((660, 0), 4), ((160, 0), 2)]
    assert [triggers(own) for own in reports] == [{"VOLTH"}] * 2
    assert [one(own, p.IE_UR_SEQN).number for own in reports] == [0, 1]


def test_free5gcs_pair_of_urrs_gets_one_report_from_each(upf, smf):
    """free5GC cannot decode a message that has a Usage Information IE."""
    period, asked = p.IE_MeasurementPeriod(period=3600), "periodic_reporting volume_threshold"
    before = r.urr(1, p.IE_MeasurementInformation(MBQE=1, MNOP=1), period, triggers=asked)
    after = r.urr(2, p.IE_MeasurementInformation(MNOP=1), period, triggers=asked)
    session = smf.establish(*r.free5gc(before, after, urrs=[1, 2]))
    pass_100_and_drop_500(upf, session)
    (asked,) = usage(session.modify(query(1)))
    (removed,) = usage(session.modify(r.named(p.IE_RemoveURR, p.IE_URR_Id(id=2))))
    assert (triggers(asked), volume(asked)) == ({"IMMER"}, (600, 0))
    assert (triggers(removed), volume(removed)) == ({"TERMR"}, (100, 0))
    assert [packets(own) for own in (asked, removed)] == [(3, 3, 0), (1, 1, 0)]
    (final,) = usage(session.delete())
    assert (one(final, p.IE_UR_SEQN).number, volume(final)) == (1, (0, 0))
    assert [every(own, p.IE_UsageInformation) for own in (asked, removed, final)] == [[]] * 3


def test_a_quota_stops_traffic_until_it_is_renewed(upf, smf):
    quota = p.IE_VolumeQuota(TOVOL=1, total=1000)
    session = smf.establish(*r.simple(r.urr(1, quota, triggers="volume_quota"), urrs=[1]))
    for _ in range(2):
        upf.up(uplink(size=600), uplink(size=400))
        upf.take("core", 2)
        (report,) = usage(smf.report())
        assert (triggers(report), volume(report)) == ({"VOLQU"}, (1000, 0))
        with upf.dropping("denied"):
            upf.down(downlink())
        session.modify(r.named(p.IE_UpdateURR, p.IE_URR_Id(id=1), quota))


def test_timers_bring_their_reports(upf, smf):
    at_once = p.IE_MeasurementInformation(ISTM=1)
    validity = r.urr(4, r.raw(181, b"\0\0\0\x01"))
    one(validity, p.IE_ReportingTriggers).spare = 2  # QUVTI, which scapy does not name
    session = smf.establish(
        *r.simple(urrs=[1, 2, 3, 4, 5, 6]),
        r.urr(1, p.IE_MeasurementPeriod(period=1), triggers="periodic_reporting"),
        r.urr(2, p.IE_TimeThreshold(threshold=1), at_once, triggers="time_threshold", time=True),
        r.urr(3, p.IE_TimeQuota(quota=1), at_once, triggers="time_quota", time=True),
        validity,
        r.urr(5, p.IE_LinkedURR_Id(id=3), triggers="linked_usage_reporting"),
        r.urr(6, p.IE_QuotaHoldingTime(time_value=1), triggers="quota_holding_time"),
        p.IE_UserPlaneInactivityTimer(timer=1),
    )
    seen, is_inactive = {}, False
    while len(seen) < 6 or not is_inactive:
        request = smf.report()
        is_inactive |= bool(one(request, p.IE_ReportType).UPIR)
        for report in usage(request):
            seen.setdefault(one(report, p.IE_URR_Id).id, report)
    wanted = ["PERIO", "TIMTH", "TIMQU", "QUVTI", "LIUSA", "QUHTI"]
    assert [triggers(seen[number]) for number in range(1, 7)] == [{name} for name in wanted]
    assert one(seen[3], p.IE_DurationMeasurement).duration >= 1
    session.delete()


def test_the_start_of_traffic_asks_for_a_quota(upf, smf):
    none = p.IE_VolumeQuota(TOVOL=1, total=0)
    smf.establish(*r.simple(r.urr(1, none, triggers="start_of_traffic volume_quota"), urrs=[1]))
    upf.up(uplink())
    assert [triggers(own) for own in usage(smf.report())] == [{"START"}]


def test_reports_that_do_not_fit_the_response_follow_it(smf):
    session = smf.establish(*r.simple(*(r.urr(number) for number in range(60))))
    response = session.delete()
    reports = usage(response)
    (more,) = every(response, p.IE_AdditionalUsageReportsInformation)
    assert len(reports) + more.reports == 60
    while len(reports) < 60:
        reports += usage(smf.report())
    assert [one(own, p.IE_URR_Id).id for own in reports] == list(range(60))
