"""What is still answered while the disk hangs, or while the agent is busy."""

import re
from concurrent.futures import ThreadPoolExecutor

from harness import EXAMPLES, config
from harness.netns import wait_until
from harness.process import thread_held
from tests.monitoring.tools import get
from tests.restconf.api import UE_1, Api


def metric(node, name):
    status, text = get(node.home, "/metrics")
    assert status == 200
    return float(re.search(rf"^kedge_{name} (.*)$", text, re.MULTILINE)[1])


def test_while_the_disk_hangs_reads_go_on_changes_wait_and_readiness_fails(start):
    node = start(config.example(state={"dir": "store", "checkpoint": "3600s"}))
    api, cause = Api(node.home), "the disk has not finished a write"
    api.configure(EXAMPLES / "attach.json")
    with ThreadPoolExecutor() as pool:
        with thread_held(node.pid, "kedge-store", asleep=True):
            change = pool.submit(api.configure, EXAMPLES / "detach.json")
            wait_until(lambda: api.get(UE_1).status == 404, "a read to show the change")
            wait_until(lambda: cause in get(node.home, "/readyz")[1], "readiness to fail")
            assert get(node.home, "/readyz")[0] == 503
            assert get(node.home, "/healthz")[0] == 200
            assert cause in node.show("cluster")["cause"]
            assert metric(node, "store_writable") == 0
            assert not change.done()
        assert change.result()["result"] == "ok"
    wait_until(lambda: get(node.home, "/readyz")[0] == 200, "readiness to pass")


def test_probes_and_metrics_do_not_wait_for_the_other_threads(start):
    node = start(config.example())
    node.apply(EXAMPLES / "attach.json")
    assert metric(node, "contexts") == 2
    with thread_held(node.pid, "kedge-control", True), thread_held(node.pid, "kedge-serve", True):
        assert get(node.home, "/readyz") == (200, "ready\n")
        _, text = get(node.home, "/metrics")
    assert "\nkedge_contexts 2\n" in text
    assert float(re.search(r"^kedge_snapshot_age_seconds (.*)$", text, re.MULTILINE)[1]) >= 4
    node.apply(EXAMPLES / "detach.json")
    assert metric(node, "contexts") == 0
