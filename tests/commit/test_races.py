"""Real processes and threads, writing at once."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from ocflstore import ConflictError
from support.files import ID, contents
from support.racing import outputs, race_for_one_object, start_eight

NEIGHBOURS = """
import sys, ocflstore
sys.stdin.read()
store, me = ocflstore.Store.create(sys.argv[1], exist_ok=True), sys.argv[2]
for round in range(6):
    store.put(b"x", f"ark:{round}/short-lived{me}", name="a")
    store.purge(f"ark:{round}/short-lived{me}")
    store.put(me.encode(), f"ark:{round}/{me}", name="a")
"""


@pytest.mark.long
@pytest.mark.on_azure
def test_each_race_in_a_bucket(bucket):
    test_eight_processes_on_one_object(bucket, bucket.create())
    bucket.assert_sound()
    test_neighbours_are_made_and_purged_at_once(bucket.elsewhere())


@pytest.mark.every_server
@pytest.mark.on_azure
def test_threads_share_a_bucket(bucket):
    test_threads_share_a_store(bucket.create())
    bucket.assert_sound()


@pytest.mark.parametrize("place", ["local"], indirect=True)
@pytest.mark.slow
def test_eight_processes_on_one_object(place, store):
    race_for_one_object(place.location, store, getattr(place, "server", None) == "rclone")


@pytest.mark.parametrize("place", ["local"], indirect=True)
@pytest.mark.slow
def test_neighbours_are_made_and_purged_at_once(place):
    outputs(start_eight(NEIGHBOURS, place.location))
    store = place.open()
    assert {object_id: contents(store, object_id)["a"] for object_id in store} == {
        f"ark:{round}/{me}": b"%d" % me for round in range(6) for me in range(8)
    }
    place.assert_sound()


@pytest.mark.parametrize("place", ["local", "memory"], indirect=True)
def test_threads_share_a_store(store):
    def write(number):
        try:
            return store.put(b"%d" % number, ID, name="a", expect_head="none") and number
        except ConflictError:
            return None

    with ThreadPoolExecutor(8) as pool:
        (winner,) = filter(None, pool.map(write, range(1, 9)))
    assert contents(store) == {"a": b"%d" % winner}
