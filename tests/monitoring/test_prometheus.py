"""The metrics, the dashboard and the alert rules, judged by Prometheus."""

import json
import math
import re
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from harness import EXAMPLES, ROOT, Failure, config
from harness.netns import Namespace, wait_until
from harness.node import Node
from tests.live.wire import Wire
from tests.monitoring.tools import SHIPPED, Prometheus, get, promtool
from tests.packets import downlink, ethernet
from tests.pfcp.smf import UPF, Smf

HOSTILE = 'a"} 1\nkedge_forged{b="\\n\\ \x1b[2J ü'
ESCAPED = r'a"} 1\nkedge_forged{b="\\n\\ \u{1b}[2J ü'


class Watched:
    """A node with every feature that has metrics, and a Prometheus that scrapes it."""

    def __init__(self, home):
        self.home = home
        state = {"dir": str(home.folder / "state")}
        self.node = Node(home, config.example(control={"pfcp": UPF}, state=state))
        self.prometheus = Prometheus(home)
        self.node.wait_until_ready()
        slices = (EXAMPLES / "slices.json").read_text().replace('"sensors"', json.dumps(HOSTILE))
        self._slices = json.loads(slices)
        self.node.apply(self._slices, EXAMPLES / "attach.json")
        self._access, self._core = Wire(self.node, "access0"), Wire(self.node, "core0")
        self._smf = Smf(home, "127.0.1.1")
        self._smf.associate()
        self.rounds = 0

    def work(self):
        """One packet is dropped, one is forwarded, and two front ends have a request."""
        self._core.send(*(ethernet("core") / downlink(ue=ue) for ue in ("100.64.9.9", None)))
        self._access.take(1)
        self.node.apply(self._slices)
        self._smf.heartbeat()
        self.rounds += 1

    def page(self):
        status, text = get(self.home, "/metrics")
        assert status == 200, text
        return text

    def names(self):
        return set(re.findall(r"^# TYPE (\w+)", self.page(), re.MULTILINE))


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    with ExitStack() as owner:
        watched = Watched(Namespace(owner, tmp_path_factory.mktemp("watched") / "node"))
        watched.work()
        wait_until(lambda: watched.prometheus.query("up == 1"), "a scrape")
        yield watched
        watched.node.stop()


def test_promtool_accepts_the_configuration_and_the_rules_pass_their_tests():
    assert "rules found" in promtool("check", "config", SHIPPED / "prometheus.yml")
    assert "SUCCESS" in promtool("test", "rules", Path(__file__).with_name("alerts_test.yml"))


def test_promtool_accepts_the_metrics_and_none_names_a_subscriber(watched):
    page = watched.page()
    promtool("check", "metrics", text=page)
    assert "\nkedge_sessions 1\n" in page
    assert not re.search(r"ue-1|100\.64\.|1010000000001", page)


def test_the_manual_lists_every_metric_and_no_other(watched):
    rows = re.findall(r"^\| `kedge_[^|]*", (ROOT / "docs/operations.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"kedge_\w+", " ".join(rows))) == watched.names()


def test_every_query_of_the_dashboard_has_data(watched):
    dashboard = json.loads((SHIPPED / "dashboard.json").read_text())
    prometheus = watched.prometheus
    _, variable = dashboard["templating"]["list"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    [instance] = prometheus.api(f"label/{label}/values", **{"match[]": metric})
    waiting = [target for panel in dashboard["panels"] for target in panel.get("targets", [])]
    assert len(waiting) > 20

    def has_data(target):
        query = target["expr"].replace("$instance", instance).replace("$__rate_interval", "1m")
        answer = prometheus.query(query)
        assert all(math.isfinite(value) for _, value in answer), query
        legend = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
        return any(legend <= labels.keys() for labels, _ in answer)

    def all_have_data():
        watched.work()
        waiting[:] = [target for target in waiting if not has_data(target)]
        return not waiting

    with suppress(Failure):
        wait_until(all_have_data, "data")
    assert waiting == []


def test_prometheus_counts_what_was_sent(watched):
    watched.work()
    for query in (
        'kedge_drops_total{reason="no_context"}',
        'kedge_slice_sent_packets_total{port="access",slice="broadband"}',
    ):
        exact = f"{query} == {watched.rounds}"
        wait_until(lambda exact=exact: watched.prometheus.query(exact), exact)


def test_a_hostile_slice_name_stays_a_label(watched):
    prometheus = watched.prometheus
    query = 'kedge_slice_cir_bytes_per_second{port="access",slice!=""}'
    wait_until(lambda: prometheus.query(query), "the slices")
    rates = {labels["slice"]: 8 * value for labels, value in prometheus.query(query)}
    assert rates == {ESCAPED: 10e6, "broadband": 30e6}
    assert prometheus.query("kedge_forged") == []


def test_the_rules_read_series_that_exist_and_see_a_link_go_down(watched):
    prometheus = watched.prometheus
    for rule in prometheus.rules():
        for selector in re.findall(r"\b(?:kedge_\w+|up\b)(?:{.*?})?", rule["query"]):
            choices = re.search(r'=~"(.*?)"', selector)
            for one in choices[1].split("|") if choices else [""]:
                query = selector.replace(choices[1], one) if choices else selector
                assert prometheus.query(query), query

    def alerts():
        return [alert["annotations"]["summary"] for alert in prometheus.api("alerts")["alerts"]]

    watched.home.ip("link set core0 down")
    wait_until(lambda: "Port core of 127.0.0.1:9152 is down." in alerts(), "the alert")
    assert {rule.get("lastError") for rule in prometheus.rules()} == {None}
