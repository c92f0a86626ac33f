from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.trace.tracing")

from harness import EXAMPLES, fpc  # noqa: E402
from tests.live.conftest import namespace, owner, start  # noqa: E402, F401
from tests.packets import DL, NODE, PEER  # noqa: E402
from tests.pfcp import rules as r  # noqa: E402
from tests.pfcp.upf import Upf  # noqa: E402

ODD, ODD_UE, PFCP_UE = 'a"\x1b[2J\nb', "100.64.1.1", "100.64.2.1"


@pytest.fixture(scope="module")
def upf(tmp_path_factory):
    """Has the examples' subscriber, slices and rules, a context with an odd id, and a session."""
    with ExitStack() as stack:
        upf = Upf(stack, tmp_path_factory.mktemp("upf"), pfcp={"heartbeat_interval": "600s"})
        ul = fpc.Tunnel("gtpu", NODE[4], PEER[4], 7)
        odd = fpc.create(fpc.context(ODD, [f"{ODD_UE}/32"], ul=ul, dl=DL))
        upf.node.apply(*(EXAMPLES / f"{name}.json" for name in ("slices", "rules", "attach")), odd)
        smf = upf.smf()
        smf.associate()
        upf.seid = smf.establish(*r.simple(address=PFCP_UE, teid=8)).seid
        yield upf
        upf.node.stop()
