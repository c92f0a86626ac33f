"""Rules, and whole sessions as Open5GS and free5GC send them."""

from scapy.contrib import pfcp as p

from tests.packets import NODE, PEER, UE
from tests.pfcp.smf import every, one

ACCESS, CORE, CP_FUNCTION = 0, 1, 3
UL_TEID, DL_TEID = 1001, 2001


def raw(kind, value):
    """An IE that scapy has no class for."""
    return p.IE_NotImplemented(ietype=kind, data=value)


def _family(address):
    return (6, {"ipv6": address}) if ":" in address else (4, {"ipv4": address})


def fteid(teid, address=NODE[4]):
    version, field = _family(address)
    return p.IE_FTEID(TEID=teid, **{f"V{version}": 1}, **field)


def choose(choose_id=None):
    return p.IE_FTEID(CH=1, V4=1, V6=1, CHID=choose_id is not None, choose_id=choose_id)


def ue(v4=UE[4], v6=None, to=False):
    return p.IE_UE_IP_Address(V4=bool(v4), V6=bool(v6), SD=to, ipv4=v4, ipv6=v6)


def sdf(text=None, filter_id=None):
    has_id = filter_id is not None
    return p.IE_SDF_Filter(
        FD=bool(text), flow_description=text, BID=has_id, sdf_filter_id=filter_id
    )


def outer(teid=DL_TEID, address=PEER[4]):
    version, field = _family(address)
    return p.IE_OuterHeaderCreation(TEID=teid, **{f"GTPUUDPIPV{version}": 1}, **field)


def pdi(source, *ies):
    return p.IE_PDI(IE_list=[p.IE_SourceInterface(interface=source), *ies])


def pdr(number, source, *match, far, precedence=255, qers=(), urrs=(), removal=None):
    ies = [p.IE_PDR_Id(id=number), pdi(source, *match), p.IE_FAR_Id(id=far)]
    ies += [] if precedence is None else [p.IE_Precedence(precedence=precedence)]
    if any(isinstance(ie, p.IE_FTEID) for ie in match):
        ies.append(removal or p.IE_OuterHeaderRemoval(header=6))
    ies += [p.IE_QER_Id(id=own) for own in qers] + [p.IE_URR_Id(id=own) for own in urrs]
    return p.IE_CreatePDR(IE_list=ies)


def action(names, length=1):
    return p.IE_ApplyAction(**dict.fromkeys(names.split(), 1), extra_data=bytes(length - 1))


def far(number, to=None, *parameters, does="FORW", length=1, more=()):
    ies = [p.IE_FAR_Id(id=number), action(does, length), *more]
    if to is not None:
        to = p.IE_DestinationInterface(interface=to)
        ies.append(p.IE_ForwardingParameters(IE_list=[to, *parameters]))
    return p.IE_CreateFAR(IE_list=ies)


def update_far(number, *parameters, does="FORW"):
    ies = [p.IE_FAR_Id(id=number), action(does)]
    ies += [p.IE_UpdateForwardingParameters(IE_list=list(parameters))] if parameters else []
    return p.IE_UpdateFAR(IE_list=ies)


def qer(number, *ies, qfi=None, mbr=None):
    ies = [p.IE_QER_Id(id=number), p.IE_GateStatus(ul=0, dl=0), *ies]
    ies += [p.IE_QFI(QFI=qfi)] if qfi else []
    ies += [p.IE_MBR(ul=mbr, dl=mbr)] if mbr else []
    return p.IE_CreateQER(IE_list=ies)


def urr(number, *ies, triggers="", third_octet=b"", time=False):
    asked = dict.fromkeys(triggers.split(), 1)
    return p.IE_CreateURR(
        IE_list=[
            p.IE_URR_Id(id=number),
            p.IE_MeasurementMethod(VOLUM=1, DURAT=time),
            p.IE_ReportingTriggers(**asked, extra_data=third_octet),
            *ies,
        ]
    )


def named(group, identifier, *ies):
    return group(IE_list=[identifier, *ies])


def simple(*more, address=UE[4], teid=UL_TEID, qers=(), urrs=()):
    """Uplink PDR 1 and downlink PDR 2, each with the FAR of its number."""
    links = {"qers": qers, "urrs": urrs}
    return [
        pdr(1, ACCESS, fteid(teid), ue(address), far=1, **links),
        pdr(2, CORE, ue(address, to=True), far=2, **links),
        far(1, CORE),
        far(2, ACCESS, outer()),
        *more,
    ]


def open5gs(smf_address):
    """A 5G session of both IP versions. Its downlink has no tunnel yet."""
    internet, qfi = p.IE_NetworkInstance(instance="internet"), p.IE_QFI(QFI=1)
    solicitation = sdf("permit out 58 from ff02::2/128 to assigned")
    threshold = p.IE_VolumeThreshold(TOVOL=1, total=100 << 20)
    removal = p.IE_OuterHeaderRemoval(header=6, extra_data=b"\x01")
    return [
        pdr(1, CORE, internet, ue(UE[4], UE[6], to=True), far=1, qers=[1], urrs=[1]),
        pdr(2, ACCESS, choose(5), internet, qfi, far=2, qers=[1], removal=removal),
        pdr(3, CP_FUNCTION, choose(), far=1, precedence=1000),
        pdr(4, ACCESS, choose(5), internet, solicitation, qfi, far=3, precedence=1),
        far(1, does="BUFF NOCP", length=2, more=[p.IE_BAR_Id(id=1)]),
        far(2, CORE, internet, length=2),
        far(3, CP_FUNCTION, outer(77, smf_address), length=2),
        urr(1, threshold, triggers="volume_threshold", third_octet=b"\0"),
        qer(1, qfi=1, mbr=1_000_000),
        p.IE_Create_BAR(IE_list=[p.IE_BAR_Id(id=1)]),
        p.IE_APN_DNN(apn_dnn="internet"),
    ]


def free5gc(*more, ambr=1_000_000, urrs=()):
    """QER 1 is the session's AMBR, and QER 2 the default flow's. The downlink has no tunnel."""
    internet, anything = raw(22, b"internet"), sdf("permit out ip from any to assigned")
    links = {"qers": [1, 2], "urrs": urrs}
    removal = p.IE_OuterHeaderRemoval(header=0)
    return [
        pdr(1, ACCESS, fteid(UL_TEID), internet, ue(), anything, far=1, removal=removal, **links),
        pdr(2, CORE, internet, ue(to=True), anything, far=2, **links),
        far(1, CORE, internet),
        far(2, ACCESS, internet),
        qer(1, qfi=1, mbr=ambr),
        qer(2, qfi=1),
        *more,
    ]


def usage(message):
    """The usage reports of any message."""
    kinds = (p.IE_UsageReport_SMR, p.IE_UsageReport_SDR, p.IE_UsageReport_SRR)
    return every(message, kinds)


def volume(report):
    """Uplink and downlink bytes."""
    measured = one(report, p.IE_VolumeMeasurement)
    assert measured.total == measured.uplink + measured.downlink
    return measured.uplink, measured.downlink


def triggers(report):
    trigger = one(report, p.IE_UsageReportTrigger)
    assert trigger.length == 3, "free5GC reads no other length"
    names = {field.name for field in trigger.fields_desc if field.name.isupper()}
    found = {name for name in names if getattr(trigger, name)}
    return found | {
        name for name, bit in (("TEBUR", 2), ("QUVTI", 8)) if trigger.extra_data[0] & bit
    }
