import pytest

from ocflstore.testing import Contract


class TestSqliteStore(Contract):
    @pytest.fixture
    def url(self, tmp_path):
        return f"sqlite://{tmp_path}/archive.db/root"
