"""PDRs, FARs and QERs, as Open5GS and free5GC send them."""

import socket
import tomllib
from dataclasses import replace

import pytest
from scapy.contrib import pfcp as p
from scapy.layers.inet6 import ICMPv6ND_RA, ICMPv6ND_RS, IPv6

from harness import EXAMPLES, Failure
from harness.netns import PATIENCE, wait_until
from tests import packets as k
from tests.packets import DL, NODE, PEER, SERVER, downlink, plain, routed, tunnelled, uplink
from tests.pfcp import rules as r
from tests.pfcp import smf as s
from tests.pfcp.smf import every, one
from tests.pfcp.upf import qfi_of

DNS = f"permit out 17 from {SERVER[4]} 53 to assigned"
SNDEM = p.IE_PFCPSMReqFlags(SNDEM=1)
SOLICITATION = IPv6(src="fe80::1", dst="ff02::2", hlim=255) / ICMPv6ND_RS()
ADVERTISEMENT = IPv6(src="fe80::2", dst="fe80::1", hlim=255) / ICMPv6ND_RA()


def attached(smf, smf_address=None):
    session = smf.establish(*r.open5gs(smf_address or smf.address))
    session.modify(r.update_far(1, p.IE_DestinationInterface(interface=r.ACCESS), r.outer()))
    return session, session.fteids[2].TEID


def test_a_choose_id_keeps_its_teid_across_modifications(smf):
    assert one(smf.associate(), p.IE_UPFunctionFeatures).FTUP
    session, teid = attached(smf)
    session.modify(r.pdr(5, r.ACCESS, r.choose(5), far=2), r.pdr(6, r.ACCESS, r.choose(6), far=2))
    assert (session.fteids[2].ipv4, session.fteids[2].ipv6) == (NODE[4], NODE[6])
    assert session.fteids[4].TEID == session.fteids[5].TEID == teid
    assert len({teid, session.fteids[3].TEID, session.fteids[6].TEID}) == 3


@pytest.mark.parametrize("transport", [4, 6])
def test_open5gs_forwards_both_versions_and_the_whole_prefix(upf, smf, transport):
    _, teid = attached(smf)
    other_identifier = "2001:db8:1:1::abcd"
    sent = [uplink(), uplink(6, ue=other_identifier)]
    upf.up(*sent, teid=teid, qfi=1, version=transport)
    assert plain(upf.take("core", 2)) == [routed(own) for own in sent]
    sent = [downlink(), downlink(6, ue=other_identifier)]
    upf.down(*sent)
    frames = upf.take("access", 2)
    assert sorted(tunnelled(frames), key=str) == sorted([(DL, routed(o)) for o in sent], key=str)
    assert [qfi_of(frame) for frame in frames] == [1, 1]


def test_an_uplink_pdr_without_an_address_lets_no_spoofed_source_out(upf, smf):
    _, teid = attached(smf)
    with upf.dropping("wrong_source"):
        upf.up(uplink(ue="100.64.9.9"), teid=teid, qfi=1)


def test_router_discovery_reaches_an_smf_on_the_same_host(upf, smf):
    session, teid = attached(smf)
    gtpu = upf.home.socket(socket.AF_INET, socket.SOCK_DGRAM)
    gtpu.bind((smf.address, k.GTPU_PORT))
    gtpu.settimeout(PATIENCE)
    upf.up(SOLICITATION, teid=teid, qfi=1)
    assert gtpu.recv(2000) == bytes(k.gtp(77, SOLICITATION))
    leg = session.fteids[3]
    gtpu.sendto(bytes(k.gtp(teid, uplink())), (leg.ipv4, k.GTPU_PORT))
    gtpu.sendto(bytes(k.gtp(leg.TEID, ADVERTISEMENT)), (leg.ipv4, k.GTPU_PORT))
    (frame,) = upf.take("access")
    assert (k.opened(frame), qfi_of(frame)) == ((DL, bytes(ADVERTISEMENT)), 1)
    assert upf.node.show("pfcp")["counts"]["kernel_gpdus_dropped"] == 1


def test_router_discovery_reaches_an_smf_behind_a_port(upf, smf):
    session, teid = attached(smf, k.ROUTER[4])
    upf.up(SOLICITATION, teid=teid, qfi=1)
    (frame,) = upf.take("core")
    assert k.gtp_of(frame) == bytes(k.gtp(77, SOLICITATION))
    upf.up(ADVERTISEMENT, teid=session.fteids[3].TEID)
    (frame,) = upf.take("access")
    assert (k.opened(frame), qfi_of(frame)) == ((DL, bytes(ADVERTISEMENT)), 1)


@pytest.mark.parametrize("bar", [True, False])
def test_buffered_packets_are_reported_once_and_leave_in_order(upf, smf, bar):
    session = smf.establish(*(r.open5gs(smf.address) if bar else r.free5gc()))
    number = 1 if bar else 2
    session.modify(r.update_far(number, does="BUFF NOCP"))
    upf.down(*(downlink(tag=tag) for tag in range(5)))
    report = one(smf.report(), p.IE_DownlinkDataReport)
    assert one(report, p.IE_PDR_Id).id == number
    assert not one(report, p.IE_DownlinkDataServiceInformation).PPI
    session.modify(r.update_far(number, r.outer()))
    upf.down(downlink(tag=5))
    assert [k.tag_of(own) for own in k.inner_packets(upf.take("access", 6))] == list(range(6))
    assert smf.requests == []


def test_drobu_drops_what_is_buffered(upf, smf):
    session = smf.establish(*r.open5gs(smf.address))
    upf.down(downlink())
    smf.report()
    with upf.dropping("buffer_discarded"):
        session.modify(r.update_far(1, r.outer()), p.IE_PFCPSMReqFlags(DROBU=1))


def test_free5gc_sends_no_plain_ip_before_it_has_a_tunnel(upf, smf):
    session = smf.establish(*r.free5gc())
    assert every(session.response, p.IE_CreatedPDR) == []
    with upf.dropping("denied"):
        upf.down(downlink())
    upf.up(uplink(), qfi=9)
    assert plain(upf.take("core")) == [routed(uplink())]


def test_an_end_marker_goes_out_only_when_the_tunnel_changes(upf, smf):
    session = smf.establish(*r.free5gc())
    for change in ([r.outer(), SNDEM], [r.outer(), SNDEM], [r.outer(5)], [r.outer(6), SNDEM]):
        session.modify(r.update_far(2, *change))
    assert tunnelled(upf.take("access")) == [(replace(DL, id=5), "end marker")]
    upf.down(downlink())
    assert tunnelled(upf.take("access")) == [(replace(DL, id=6), routed(downlink()))]


@pytest.mark.parametrize("uplink_filter", [r.sdf(DNS), r.sdf(filter_id=7)], ids=["text", "id"])
def test_a_filter_swaps_addresses_and_ports_on_the_uplink(upf, smf, uplink_filter):
    others = [r.sdf(f"permit out 6 from any {port} to assigned") for port in range(1, 15)]
    smf.establish(
        r.pdr(1, r.ACCESS, r.fteid(r.UL_TEID), *others, uplink_filter, far=1),
        r.pdr(2, r.CORE, r.ue(to=True), *others, r.sdf(DNS, 7), far=2),
        *r.simple()[2:],
    )
    with upf.dropping("no_filter_match", 3):
        upf.up(uplink(ue_port=53), uplink(server="203.0.113.10", port=53), uplink(port=53))
        upf.down(downlink(ue_port=53), downlink(port=53))
    assert plain(upf.take("core")) == [routed(uplink(port=53))]
    assert tunnelled(upf.take("access")) == [(DL, routed(downlink(port=53)))]


def test_a_pdr_outlives_the_one_that_it_shared_a_teid_with(upf, smf):
    blocker = r.pdr(3, r.ACCESS, r.fteid(r.UL_TEID), r.sdf(DNS), far=3, precedence=1)
    session = smf.establish(*r.simple(blocker, r.far(3, does="DROP")))
    with upf.dropping("denied"):
        upf.up(uplink(port=53))
    session.modify(r.named(p.IE_RemovePDR, p.IE_PDR_Id(id=3)))
    upf.up(uplink(port=53))
    upf.take("core")


def test_an_updated_pdi_keeps_the_teid_address_and_qfi(upf, smf):
    session, teid = attached(smf)
    session.modify(
        r.named(p.IE_UpdatePDR, p.IE_PDR_Id(id=1), r.pdi(r.CORE, r.sdf(DNS))),
        r.named(p.IE_UpdatePDR, p.IE_PDR_Id(id=2), r.pdi(r.ACCESS, r.sdf(DNS))),
    )
    with upf.dropping("no_filter_match", 3):
        upf.up(uplink(), teid=teid, qfi=1)
        upf.up(uplink(port=53), teid=teid, qfi=2)
        upf.down(downlink())
    upf.up(uplink(port=53), teid=teid, qfi=1)
    upf.down(downlink(port=53))
    assert (len(upf.take("core")), len(upf.take("access"))) == (1, 1)


def test_a_flows_qfi_wins_over_that_of_the_shared_qer(upf, smf):
    flow = r.pdr(3, r.CORE, r.ue(to=True), r.sdf(DNS), far=2, precedence=1, qers=[1, 3])
    session = smf.establish(*r.free5gc(flow, r.qer(3, qfi=5)))
    session.modify(r.update_far(2, r.outer()))
    for packet, qfi in ((downlink(port=53), 5), (downlink(), 1)):
        upf.down(packet)
        assert qfi_of(*upf.take("access")) == qfi
    closed = r.named(p.IE_UpdateQER, p.IE_QER_Id(id=3), p.IE_GateStatus(ul=0, dl=1))
    session.modify(closed)
    with upf.dropping("denied"):
        upf.down(downlink(port=53))


def test_pdrs_share_the_mbr_of_their_qer(upf, smf):
    flow = r.pdr(3, r.CORE, r.ue(to=True), r.sdf(DNS), far=2, precedence=1, qers=[1])
    smf.establish(*r.simple(flow, r.qer(1, mbr=1), qers=[1]))

    def pdrs():
        return {own["id"]: own for own in upf.node.show("sessions")["sessions"][0]["pdrs"]}

    def offer(pdr, count, **fields):
        """Two flows may take different queues, so each is waited for."""
        upf.down(*[downlink(size=1400, **fields)] * count)
        counted = ("packets", "dropped_packets")
        wait_until(lambda: sum(map(pdrs()[pdr].get, counted)) == count, "the packets")

    offer(2, 30)
    offer(3, 5, port=53)
    assert (pdrs()[2]["mbr"], pdrs()[3]["packets"]) == (1000, 0)
    assert 0 < len(upf.take("access", pdrs()[2]["packets"])) < 30


def test_an_sgw_relays_without_precedence_or_address(upf, smf):
    session = smf.establish(
        r.pdr(1, r.ACCESS, r.choose(), far=1, precedence=None),
        r.pdr(2, r.CORE, r.choose(), far=2, precedence=None),
        r.far(1, r.CORE),
        r.far(2, r.ACCESS, r.outer()),
    )
    with upf.dropping("denied"):
        upf.up(uplink(), teid=session.fteids[1].TEID)
    session.modify(r.update_far(1, r.outer(9, k.ROUTER[4])))
    upf.up(uplink(), teid=session.fteids[1].TEID)
    to_pgw = k.Tunnel("gtpu", k.NODE_CORE[4], k.ROUTER[4], 9)
    assert tunnelled(upf.take("core")) == [(to_pgw, bytes(uplink()))]
    assert session.fteids[2].ipv4 == to_pgw.local
    upf.send("core", k.through(replace(to_pgw, id=session.fteids[2].TEID), downlink()))
    assert tunnelled(upf.take("access")) == [(DL, bytes(downlink()))]


def test_a_restored_session_keeps_its_teids(upf, smf):
    session, teid = attached(smf)
    session.delete()
    rules = r.open5gs(smf.address)
    for number, fteid in session.fteids.items():
        one(rules[number - 1], p.IE_PDI).IE_list[1] = fteid
    restored = smf.establish(*rules, r.raw(186, b"\x01"))
    restored.modify(r.pdr(5, r.ACCESS, r.choose(5), p.IE_QFI(QFI=2), far=2))
    assert teid == restored.fteids[5].TEID
    upf.up(uplink(), teid=teid, qfi=1)
    upf.take("core")


def test_marking_and_duplication(upf, smf):
    mark = p.IE_TransportLevelMarking(tos=46 << 2, traffic_class=0xFC)
    to_listener = [p.IE_DestinationInterface(interface=4), r.outer(8, "192.0.2.3")]
    copy = p.IE_DuplicatingParameters(IE_list=to_listener)
    session = smf.establish(
        *r.simple()[:2],
        r.far(1, r.CORE, mark, does="FORW DUPL", more=[copy]),
        r.far(2, r.ACCESS, r.outer(), mark),
    )
    upf.up(uplink())
    assert k.network(*upf.take("core")).tos == 46 << 2
    listener = replace(DL, remote="192.0.2.3", id=8)
    assert tunnelled(upf.take("access")) == [(listener, bytes(uplink()))]
    upf.down(downlink())
    assert k.network(*upf.take("access")).tos == 46 << 2
    session.modify(r.update_far(1))
    upf.up(uplink())
    upf.take("core")


def test_framed_routes_lead_to_the_ue(upf, smf):
    route = r.raw(153, b"10.9.0.0/16 0.0.0.0 1")
    smf.establish(
        r.pdr(1, r.ACCESS, r.fteid(r.UL_TEID), r.ue(), route, far=1),
        r.pdr(2, r.CORE, r.ue(to=True), route, far=2),
        *r.simple()[2:],
    )
    upf.up(uplink(ue="10.9.8.7"))
    upf.down(downlink(ue="10.9.8.7"))
    assert (len(upf.take("core")), len(upf.take("access"))) == (1, 1)


def test_the_node_gives_out_addresses_until_its_pool_is_used_up(upf, smf):
    rules = [r.pdr(2, r.CORE, r.raw(93, b"\x34"), far=2), r.far(2, r.ACCESS, r.outer())]
    sessions = [smf.establish(*rules) for _ in range(2)]
    given = [one(own.response, p.IE_CreatedPDR, p.IE_UE_IP_Address) for own in sessions]
    assert {own.ipv4 for own in given} == {"100.99.0.1", "100.99.0.2"}
    upf.down(downlink(6, ue=given[1].ipv6 + "5"))
    upf.take("access")
    smf.refused(*rules, expect=79)
    sessions[0].delete()
    smf.establish(*rules)


def test_a_reload_replaces_the_pools_and_sessions_keep_their_addresses(own_upf):
    upf = own_upf(pfcp={"pool": [{"prefix": "100.99.0.0/30"}]})
    smf = upf.smf()
    smf.associate()

    def address():
        rules = [r.pdr(2, r.CORE, r.raw(93, b"\x14"), far=2), r.far(2, r.ACCESS, r.outer())]
        return one(smf.establish(*rules).response, p.IE_CreatedPDR, p.IE_UE_IP_Address).ipv4

    first = address()
    settings = tomllib.loads(upf.node.file.read_text())
    upf.node.reload(settings | {"pfcp": {"pool": [{"prefix": "100.98.0.0/30"}]}})
    assert (first, address()) == ("100.99.0.1", "100.98.0.1")
    upf.down(downlink(ue=first), downlink(ue="100.98.0.1"))
    upf.take("access", 2)
    upf.stop()


def test_an_error_indication_is_reported(upf, smf):
    smf.establish(*r.simple())
    body = b"\x10" + r.DL_TEID.to_bytes(4, "big") + b"\x85\0\x04" + socket.inet_aton(PEER[4])
    upf.send("access", k.to_gtp_port(k.gtp(0, body, k.ERROR_INDICATION, 0x32, bytes(4))))
    fteid = one(smf.report(), p.IE_ErrorIndicationReport, p.IE_FTEID)
    assert (fteid.ipv4, fteid.TEID) == (PEER[4], r.DL_TEID)


def test_slices_and_routing_instances_are_chosen_by_name(own_upf):
    upf = own_upf(route=[], pfcp={"slice": [{"sst": 2, "sd": "00000a", "nrp_id": 200}]})
    smf, snssai = upf.smf(), r.raw(257, b"\x02\0\0\x0a")
    smf.associate()
    smf.refused(*r.simple(snssai), expect=s.NO_RESOURCES)
    route = {"prefix": "0.0.0.0/0", "via": [k.ROUTER[4]]}
    instance = {"name": "internet", "interface": ["core"], "route": [route]}
    upf.node.apply(EXAMPLES / "slices.json", {"kedge:routing": {"instance": [instance]}})

    smf.refused(r.pdr(1, r.CORE, r.raw(22, b"ims"), r.ue(), far=1), r.far(1, does="DROP"))
    session = smf.establish(*r.free5gc(snssai))
    session.modify(r.update_far(2, r.raw(22, b"internet"), r.outer()))
    upf.up(uplink())
    upf.down(downlink())
    assert (len(upf.take("core")), len(upf.take("access"))) == (1, 1)
    sent = {
        (own["port"], own["nrp_id"])
        for own in upf.node.show("slices")["slices"]
        if own["nrp_id"] and any(each["sent"]["packets"] for each in own["classes"])
    }
    assert ("access", 200) in sent
    assert {nrp_id for _, nrp_id in sent} == {200}
    too_much = r.named(p.IE_UpdateQER, p.IE_QER_Id(id=2), p.IE_GBR(ul=0, dl=500_000))
    session.modify(too_much, expect=s.NO_RESOURCES)
    session.modify(r.named(p.IE_UpdateQER, p.IE_QER_Id(id=2), p.IE_GBR(ul=0, dl=1000)))
    with pytest.raises(Failure, match="in use"):
        upf.node.apply({"kedge:delete": ["/kedge:routing"]})
    upf.stop()
