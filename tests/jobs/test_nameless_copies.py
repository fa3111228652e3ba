import shutil

from ocflstore import repair, sync
from support.jobs import fill
from support.places import LocalPlace


def test_a_lost_object_whose_copy_cannot_be_read_is_no_success(local, tmp_path):
    store, other = fill(local.create(), versions=1), LocalPlace(tmp_path)
    replica = other.create(layout="0004")
    sync(store, replica)
    for inventory in ("inventory.json", "v1/inventory.json"):
        other.write(f"{replica.path('a:1')}/{inventory}", b"rot")
    assert repair(store, replica).ok
    shutil.rmtree(local.location / store.path("a:1"))
    [failed] = repair(store, replica).failures
    assert failed.path == replica.path("a:1") and "may have lost" in failed.message
