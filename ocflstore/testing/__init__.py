"""The tests that every backend must pass. They need pytest.

import pytest
from ocflstore.testing import Contract

class TestMyStore(Contract):
    @pytest.fixture
    def url(self, tmp_path):
        return f"mine://{tmp_path}/empty"
"""

import pytest

pytest.register_assert_rewrite("ocflstore.testing.contract")

from .contract import Contract  # noqa: E402

__all__ = ["Contract"]
