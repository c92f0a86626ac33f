from contextlib import ExitStack

import pytest

from tests.pfcp.upf import Upf


@pytest.fixture(scope="package")
def upf(tmp_path_factory):
    """One node for most tests. Each has a control plane of its own, whose release cleans up."""
    settings = {
        "timeout": "1s",
        "heartbeat_interval": "600s",
        "peers": ["127.0.1.0/24", "::1"],
        "pool": [{"prefix": "100.99.0.0/30"}, {"prefix": "2001:db8:99::/48"}],
    }
    with ExitStack() as owner:
        upf = Upf(owner, tmp_path_factory.mktemp("upf"), pfcp=settings)
        yield upf
        upf.stop()


@pytest.fixture
def smf(upf):
    smf = upf.smf()
    smf.associate()
    yield smf
    smf.release(expect=None)
    assert upf.rest("access") + upf.rest("core") == []


@pytest.fixture
def own_upf(tmp_path):
    """Starts a node with other settings."""
    with ExitStack() as owner:
        yield lambda **changes: Upf(owner, tmp_path, **changes)
