import pytest

from support.copies import in_step
from support.places import LocalPlace


@pytest.fixture
def copies(tmp_path):
    return in_step(*(LocalPlace(tmp_path) for _ in range(3)))


@pytest.fixture(params=["local", pytest.param("seaweed", marks=pytest.mark.long)])
def pair(request, tmp_path):
    """The replica is on a disk, and then in a bucket."""
    return in_step(LocalPlace(tmp_path), request.getfixturevalue(request.param))
