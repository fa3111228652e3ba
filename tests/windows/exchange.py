"""Reads, validates and extends a root that another platform has written: FOLDER NAME."""

import sys
from pathlib import Path

from ocflstore import Store
from support.files import contents
from support.oracle import assert_sound

NAMES = [
    "nul",
    "a?",
    "a:b",
    "dot.",
    "A",
    "a",
    "Dir/x",
    "dir/y",
    "b\\c",
    ("é" * 70 + "/") * 4 + "long",
]
IDS = ["ark:12345/6", "urn:x:" + "long" * 45]

folder, writer = Path(sys.argv[1]), sys.argv[2]
store = Store.create(folder, exist_ok=True)
assert all(verdict.valid for verdict in store.validate())
for object_id in IDS:
    if writer != "linux":
        last = store.object(object_id).log()[-1].message
        assert contents(store, object_id) == {name: f"{last} {name}".encode() for name in NAMES}
    with store.edit(object_id, message=writer) as edit:
        for name in NAMES:
            edit.add(name, f"{writer} {name}".encode())
if writer == "linux-again":
    assert [entry.message for entry in store.object(IDS[0]).log()] == ["linux", "windows", writer]
    assert_sound(folder)
    print("Linux and Windows have each extended the other's root.")
