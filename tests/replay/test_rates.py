"""Meters, on the clock of the captures."""

from dataclasses import replace

import pytest
from scapy.layers.inet import TCP

from harness import fpc
from harness.pcap import bit_rate
from harness.replay import Pause
from tests.packets import DL, SERVER, UE, UL, downlink, ethernet, ip, through, uplink
from tests.replay.script import access, attach, bearer, component, core, steady

OVERHEAD = 14 + 36  # Ethernet and GTP-U over IPv4


def limited(tunnel, **rates):
    return fpc.profile(tunnel, qos_profile_parameters=fpc.qos(**{"qci": 9} | rates))


def near(rate):
    return pytest.approx(rate, rel=0.02)


def rates_by_size(result, start, end):
    """The downlink rate of each size of inner packet."""
    groups = {}
    for record in result.sent["access"]:
        groups.setdefault(len(record.frame) - OVERHEAD, []).append(record)
    return {size: bit_rate(group, start, end, OVERHEAD) for size, group in groups.items()}


@pytest.mark.parametrize(
    ("rate", "size", "seconds"), [(64e3, 200, 20), (1e6, 46, 1), (1e9, 1400, 0.1)]
)
def test_an_mbr_holds_in_both_directions(play, rate, size, seconds):
    up = through(UL, uplink(size=size))
    result = play(
        attach(limited(UL, mbr=int(rate)), limited(DL, mbr=int(rate))),
        steady(
            seconds,
            ("core", downlink(size=size), 2 * rate),
            ("access", up, 2 * rate * len(up) / size),
        ),
    )
    assert bit_rate(result.sent["access"], seconds / 2, seconds, OVERHEAD) == near(rate)
    assert bit_rate(result.sent["core"], seconds / 2, seconds, 14) == near(rate)
    assert set(result.drops) == {"over_rate"}


def test_an_mbr_holds_at_ten_gigabits(play, node):
    for port in node["port"]:
        port["mtu"] = 9100
    result = play(
        attach(dl=limited(DL, mbr=10**10)), steady(0.02, ("core", downlink(size=9000), 2e10))
    )
    assert bit_rate(result.sent["access"], 0.012, 0.02, OVERHEAD) == near(1e10)


@pytest.mark.parametrize("workers", [1, 3])
def test_field_15_traffic_above_a_20_megabit_mbr(play, workers):
    flows = [("core", downlink(size=1400, port=41000 + flow), 5e6) for flow in range(8)]
    result = play(attach(dl=limited(DL, mbr=20_000_000)), steady(1, *flows), workers=workers)
    assert rates_by_size(result, 0.3, 1) == {1400: near(20e6)}


def test_field_14_bursts_whose_average_is_below_the_mbr_pass(play):
    """Windows of 64 KB at 10 Gbit/s, 18 Mbit/s on average."""
    window = core(*[bytes(ethernet("core") / downlink(size=1400))] * 46, gap=1.1e-6)
    result = play(attach(dl=limited(DL, mbr=20_000_000)), [window, Pause(0.0286)] * 20)
    assert (len(result.sent["access"]), result.drops) == (46 * 20, {})


def test_field_07_ethernet_padding_is_not_metered(play):
    ack = ip(SERVER[4], UE[4]) / TCP(flags="A")
    frame = bytes(ethernet("core") / ack) + bytes(6)
    result = play(attach(dl=limited(DL, mbr=320_000)), core(*[frame] * 4000, gap=0.0005))
    assert rates_by_size(result, 1, 2) == {40: near(320_000)}


def dedicated(teid, port, **rates):
    qos = {"qos-profile-parameters": fpc.qos(**rates)}
    return [
        bearer(teid, component(80, remote_port=port), precedence=teid),
        fpc.update(fpc.context(f"bearer-{teid}", dl=qos)),
    ]


def test_the_apn_ambr_spans_non_gbr_bearers_and_spares_a_gbr(play):
    result = play(
        attach(dl=limited(DL, apn_ambr=4_000_000)),
        dedicated(1, 41001, qci=8),
        dedicated(2, 41002, qci=1, gbr=1_000_000, mbr=2_000_000),
        steady(
            2,
            ("core", downlink(size=1000), 10e6),
            ("core", downlink(size=1001, port=41001), 10e6),
            ("core", downlink(size=200, port=41002), 1e6),
        ),
    )
    rates = rates_by_size(result, 0.5, 2)
    assert rates.get(1000, 0) + rates.get(1001, 0) == near(4e6)
    assert sum(len(frame) == 200 + OVERHEAD for _, frame in result.sent["access"]) == 1250


def test_a_packet_that_one_meter_drops_takes_nothing_from_another(play):
    result = play(
        attach(dl=limited(DL, apn_ambr=4_000_000)),
        dedicated(1, 41001, qci=8, mbr=1_000_000),
        steady(
            2, ("core", downlink(size=1000), 2.9e6), ("core", downlink(size=500, port=41001), 20e6)
        ),
    )
    assert rates_by_size(result, 0.5, 2) == {1000: near(2.9e6), 500: near(1e6)}


@pytest.mark.parametrize("workers", [1, 4])
def test_the_ue_ambr_spans_the_sessions_of_one_imsi(play, workers):
    steps, flows = [], []
    for index, imsi in enumerate(["1010000000001", "1010000000001", "1010000000002"], 1):
        dl = limited(replace(DL, id=index), ue_ambr=3_000_000)
        session = fpc.context(f"pdn-{index}", [f"100.64.0.{index}/32"], dl=dl)
        steps.append(fpc.create(session | {fpc.GPP + "imsi": imsi}))
        flows.append(("core", downlink(ue=f"100.64.0.{index}", size=1000 + index), 5e6))
    rates = rates_by_size(play(steps, steady(2, *flows), workers=workers), 0.5, 2)
    assert (rates[1001] + rates[1002], rates[1003]) == (near(3e6), near(3e6))


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("Per-MN-Agg-Max-DL", {"per-mn-agg-max-dl": 2_000_000}),
        ("Per-Session-Agg-Max-DL", {"per-session-agg-max-dl": {"max-rate": 2_000_000}}),
        ("Aggregate-Max-DL", {"agg-max-dl": 2_000_000}),
    ],
)
def test_the_rates_of_rfc_7222(play, kind, value):
    attribute = {"attributetype": f"ietf-pmip-qos:{kind}-Bit-Rate-type"} | value
    qos = {fpc.PMIP + name: member for name, member in attribute.items()}
    result = play(
        attach(dl=fpc.profile(DL, qos_profile_parameters=qos)),
        steady(2, ("core", downlink(size=500), 5e6)),
        access(*[through(UL, uplink(size=1400))] * 100, gap=1e-6),
    )
    assert rates_by_size(result, 0.5, 2) == {500: near(2e6)}
    assert len(result.sent["core"]) == 100


def test_handovers_do_not_refill_a_bucket(play):
    steps = [attach(dl=limited(DL, mbr=2_000_000))]
    tenth = steady(0.1, ("core", downlink(size=500), 8e6))
    for teid in range(1, 21):
        steps += [tenth, fpc.update(fpc.context("ue-1", dl=replace(DL, id=teid)))]
    assert rates_by_size(play(steps), 0.5, 2)[500] == near(2e6)
