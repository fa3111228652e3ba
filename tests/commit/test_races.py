"""Real processes and threads, writing at once."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ocflstore import ConflictError
from support.files import ID, contents

ONE_OBJECT = """
import sys, ocflstore
store, me = ocflstore.Store.open(sys.argv[1]), sys.argv[2]
sys.stdin.read()
for round in range(3):
    while True:
        try:
            name = f"{me}-{round}"
            print(store.put(name.encode(), "ark:12345/6", name=name, merge=True).version)
            break
        except ocflstore.ConflictError:
            pass
"""
NEIGHBOURS = """
import sys, ocflstore
sys.stdin.read()
store, me = ocflstore.Store.create(sys.argv[1], exist_ok=True), sys.argv[2]
for round in range(6):
    store.put(b"x", f"ark:{round}/short-lived{me}", name="a")
    store.purge(f"ark:{round}/short-lived{me}")
    store.put(me.encode(), f"ark:{round}/{me}", name="a")
"""


def start_eight(script, place):
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, str(place.location), str(number)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for number in range(8)
    ]
    for process in processes:
        process.stdin.close()
    return processes


def outputs(processes):
    lines = [line for process in processes for line in process.stdout.read().split()]
    assert [process.wait() for process in processes] == [0] * 8
    return lines


@pytest.mark.long
def test_each_race_in_a_bucket(bucket):
    test_eight_processes_on_one_object(bucket, bucket.create())
    bucket.assert_sound()
    test_neighbours_are_made_and_purged_at_once(bucket.elsewhere())


@pytest.mark.every_server
def test_threads_share_a_bucket(bucket):
    test_threads_share_a_store(bucket.create())
    bucket.assert_sound()


@pytest.mark.parametrize("place", ["local"], indirect=True)
@pytest.mark.slow
def test_eight_processes_on_one_object(place, store):
    processes = start_eight(ONE_OBJECT, place)
    shows_half_files = getattr(place, "server", None) == "rclone"
    while not shows_half_files and any(process.poll() is None for process in processes):
        if ID in store:
            stored = store.object(ID)
            assert len(stored.files()) == int(stored.head[1:])
            name = next(iter(stored.files()))
            assert stored.read(name) == name.encode()
    assert sorted(outputs(processes)) == sorted(f"v{number}" for number in range(1, 25))
    names = [f"{me}-{round}" for me in range(8) for round in range(3)]
    assert contents(store) == {name: name.encode() for name in names}


@pytest.mark.parametrize("place", ["local"], indirect=True)
@pytest.mark.slow
def test_neighbours_are_made_and_purged_at_once(place):
    outputs(start_eight(NEIGHBOURS, place))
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
