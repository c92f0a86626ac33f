"""HTTP within a namespace, and Debian's Prometheus, which `make test` unpacks."""

import json
import socket
import subprocess
from http.client import HTTPConnection
from urllib.parse import urlencode

from harness import ROOT
from harness.netns import PATIENCE

SHIPPED = ROOT / "monitoring"
PROGRAMS = ROOT / ".venv/prometheus/usr/bin"


def get(home, path, port=9152):
    """The status and the text. The status is None while nothing listens."""
    connection = HTTPConnection("127.0.0.1", port)
    with home.socket(socket.AF_INET, socket.SOCK_STREAM) as connection.sock:
        connection.sock.settimeout(PATIENCE)
        if connection.sock.connect_ex(("127.0.0.1", port)):
            return None, ""
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def promtool(*arguments, text=""):
    command = [PROGRAMS / "promtool", *arguments]
    result = subprocess.run(command, input=text, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


class Prometheus:
    """Has the shipped configuration and rules, at a faster pace."""

    def __init__(self, home):
        self._home = home
        settings = (SHIPPED / "prometheus.yml").read_text().replace("15s", "250ms")
        (home.folder / "prometheus.yml").write_text(settings)
        (home.folder / "alerts.yml").symlink_to(SHIPPED / "alerts.yml")
        process = home.start(
            PROGRAMS / "prometheus",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=series",
            "--web.listen-address=127.0.0.1:9090",
        )
        process.wait_for(lambda: get(home, "/-/ready", 9090)[0] == 200, "start")

    def api(self, path, **parameters):
        status, text = get(self._home, f"/api/v1/{path}?{urlencode(parameters)}", 9090)
        assert status == 200, (parameters, text)
        return json.loads(text)["data"]

    def query(self, expression):
        """The labels of each series in the answer, with its value."""
        result = self.api("query", query=expression)["result"]
        return [(series["metric"], float(series["value"][1])) for series in result]

    def rules(self):
        return [rule for group in self.api("rules")["groups"] for rule in group["rules"]]
