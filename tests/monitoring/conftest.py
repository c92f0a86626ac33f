import pytest

from tests.live.conftest import namespace, owner, start

__all__ = ["namespace", "owner", "start"]

pytest.register_assert_rewrite("tests.monitoring.tools")
