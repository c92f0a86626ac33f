import pytest

from tests.live.conftest import owner  # noqa: F401
from tests.store.rig import Stored


@pytest.fixture
def node(owner, tmp_path):  # noqa: F811
    return Stored(owner, tmp_path)
