import pytest

from ocflstore.journal import chain
from support.places import LocalPlace


@pytest.fixture(params=["local", pytest.param("seaweed", marks=pytest.mark.thorough)])
def place(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def replica(tmp_path):
    return LocalPlace(tmp_path)


@pytest.fixture
def eager(monkeypatch):
    """Merged files and snapshots appear after a few runs, and not after months."""
    monkeypatch.setattr(chain, "_MOST_FILES", 3)
    monkeypatch.setattr(chain, "_SMALLEST_FOR_SNAPSHOT", 1000)
