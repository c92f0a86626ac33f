import pytest
from scapy.config import conf

pytest.register_assert_rewrite("tests.packets", "tests.replay.script", "tests.restconf.api")
pytest.register_assert_rewrite("tests.pfcp.smf", "tests.pfcp.rules", "tests.pfcp.upf")

# Packets are only built and read here, so scapy needs nothing of the host's network.
conf.route_autoload = conf.route6_autoload = False
