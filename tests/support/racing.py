"""Eight real processes that write to one root at once."""

import subprocess
import sys
import time

from .files import ID, contents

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


def start_eight(script, location):
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, str(location), str(number)],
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


def race_for_one_object(location, store, shows_half_files=False):
    processes = start_eight(ONE_OBJECT, location)
    while not shows_half_files and any(process.poll() is None for process in processes):
        time.sleep(0.02)
        if ID in store:
            stored = store.object(ID)
            assert len(stored.files()) == int(stored.head[1:])
            name = next(iter(stored.files()))
            assert stored.read(name) == name.encode()
    assert sorted(outputs(processes)) == sorted(f"v{number}" for number in range(1, 25))
    names = [f"{me}-{round}" for me in range(8) for round in range(3)]
    assert contents(store) == {name: name.encode() for name in names}
