"""What requests do to traffic: refusals, reuse of table space, and idle UEs."""

from dataclasses import replace

import pytest

from harness import fpc
from harness.replay import Pause
from tests.packets import (
    DL,
    UL,
    downlink,
    parse_ip,
    plain,
    routed,
    tag_of,
    through,
    tunnelled,
    uplink,
)
from tests.replay.script import access, attach, core

OTHER = "100.64.0.2"


def address_of(number):
    return f"100.65.{number >> 8}.{number & 255}"


def subscriber(number):
    tunnel = replace(UL, id=number)
    return fpc.context(f"ue-{number}", [f"{address_of(number)}/32"], ul=tunnel, dl=tunnel)


def test_field_20_a_second_session_cannot_take_a_live_teid(play):
    result = play(
        attach(),
        fpc.create(fpc.context("ue-2", [f"{OTHER}/32"], ul=UL, dl=replace(DL, id=7))),
        access(through(UL, uplink()), through(UL, uplink(ue=OTHER))),
        core(downlink(), downlink(ue=OTHER)),
        refused=True,
    )
    assert [reply["result"] for reply in result.replies] == ["ok", "err"]
    assert all(word in result.replies[1]["error-info"] for word in ("1001", "ue-1", "ue-2"))
    assert plain(result.core) == [routed(uplink())]
    assert tunnelled(result.access) == [(DL, routed(downlink()))]


def test_a_refused_operation_leaves_none_of_its_contexts(play):
    thief = fpc.context("thief", ["100.64.0.1/32"], dl=replace(DL, id=7))
    result = play(
        attach(),
        fpc.create(subscriber(2), thief),
        core(downlink(ue="100.65.0.2"), downlink()),
        refused=True,
    )
    assert tunnelled(result.access) == [(DL, routed(downlink()))]
    assert result.drops == {"no_context": 1}


def test_field_21_every_slot_is_reclaimed(play):
    steps = []
    for first in range(1, 1200, 100):
        numbers = range(first, first + 100)
        steps += [fpc.create(*map(subscriber, numbers)), core(downlink(ue=address_of(first)))]
        steps += [fpc.delete(*(f"ue-{number}" for number in numbers))]
    steps += [fpc.create(*map(subscriber, range(1, 101))), fpc.create(subscriber(101))]
    result = play(steps, limits={"sessions": 100}, refused=True)
    assert [reply["result"] for reply in result.replies] == ["ok"] * 25 + ["err"]
    assert [tunnel.id for tunnel, _ in tunnelled(result.access)] == list(range(1, 1200, 100))


def idle(name="ue-1"):
    return fpc.delete(f"{name}/dl/tunnel-remote-address")


def resume(name="ue-1"):
    return fpc.update(fpc.context(name, dl=replace(DL, id=7)))


def numbered(*tags, **fields):
    return core(*(downlink(tag=tag, **fields) for tag in tags))


def resumed(result):
    return [data for tunnel, data in tunnelled(result.access) if tunnel.id == 7]


@pytest.mark.parametrize("workers", [1, 3])
def test_field_18_packets_held_for_an_idle_ue_go_first_and_in_order(play, workers):
    steps = [attach(), idle(), numbered(1, 2, 3, 4, 5), Pause(2), resume(), numbered(6, 7)]
    result = play(steps, workers=workers)
    assert resumed(result) == [routed(downlink(tag=tag)) for tag in range(1, 8)]
    assert [event["context-id"] for event in result.events("downlink-data")] == ["ue-1"]


def test_each_idle_period_raises_its_own_event(play):
    cycles = [[idle(), numbered(1, 2), Pause(1), resume()] for _ in range(3)]
    assert len(play(attach(), cycles).events("downlink-data")) == 3


def test_an_idle_ue_may_still_send(play):
    assert plain(play(attach(), idle(), access(through(UL, uplink()))).core) == [routed(uplink())]


def test_buffers_are_bounded_per_context_and_per_node(play):
    result = play(
        fpc.create(*map(subscriber, (1, 2, 3))),
        [idle("ue-1"), idle("ue-2")],
        [numbered(*range(10), ue=address_of(number)) for number in (1, 2, 3)],
        [resume("ue-1"), resume("ue-2")],
        buffering={"packets_per_context": 4, "packets_per_node": 6},
    )
    delivered = {}
    for tunnel, data in tunnelled(result.access):
        if data != "end marker":
            delivered.setdefault(parse_ip(data).dst, []).append((tunnel.id, tag_of(data)))
    assert delivered == {
        address_of(1): [(7, tag) for tag in range(4)],
        address_of(2): [(7, tag) for tag in range(2)],
        address_of(3): [(3, tag) for tag in range(10)],
    }
    assert result.drops == {"buffer_full": 14}


def test_buffers_are_bounded_in_time(play):
    steps = [attach(), idle(), numbered(1, 2), Pause(7), numbered(3), resume()]
    result = play(steps, buffering={"time": "5s"})
    assert resumed(result) == [routed(downlink(tag=3))]
    assert result.drops == {"buffer_timeout": 2}


def test_a_detach_frees_what_was_held(play):
    result = play(
        attach(), idle(), numbered(1, 2), fpc.delete("ue-1"), attach(dl=replace(DL, id=7))
    )
    assert resumed(result) == []
    assert sum(result.drops.values()) == 2
