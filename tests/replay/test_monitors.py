"""Monitors and tenants in request files, on the capture's clock."""

from harness import config
from harness.replay import Pause, replay
from tests.packets import downlink
from tests.replay.script import attach, core


def register(name, **settings):
    monitor = {"monitor-id": name, "target": "ue-1/dl/packets"} | settings
    return {"ietf-dmm-fpc:event_register": monitor}


def reports(outcome):
    notifies = (event["ietf-dmm-fpc:notify"] for event in outcome.events)
    return [(each["monitor-id"], int(each["kedge:value"])) for each in notifies]


def test_monitors_report_on_the_last_packets_and_the_replay_ends(tmp_path):
    steps = [attach(), register("each", period=1000), register("full", **{"hi-thresh": 5})]
    outcome = replay(config.example(), steps + core(*[downlink(4)] * 5, gap=0.6), tmp_path)
    assert outcome.status == 0
    assert reports(outcome) == [("each", 2), ("each", 4), ("full", 5), ("each", 5)]


def test_a_long_silence_is_not_filled_with_reports(tmp_path):
    day, packet = 86_400, core(downlink(4))
    steps = [attach(), register("each", period=60_000), *packet, Pause(10 * day), *packet]
    counts = [count for _, count in reports(replay(config.example(), steps, tmp_path))]
    # Each minute for an hour, and then each hour.
    assert 60 + 238 <= len(counts) <= 60 + 242
    assert counts[-1] == 2


def test_the_configuration_binds_clients_and_sets_quotas(tmp_path):
    request = attach()
    next(iter(request.values()))["client-id"] = "smf-red"
    tenant = {"name": "red", "clients": ["smf-red"], "quota": {"contexts": 0}}
    outcome = replay(config.example(tenant=[tenant]), [request, *core(downlink(4))], tmp_path)
    assert outcome.status == 1
    assert "tenant-id='red'" in outcome.log
    assert "quota of 0 contexts" in outcome.log
    assert outcome.sent["access"] == []
