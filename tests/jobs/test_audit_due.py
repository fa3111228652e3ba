"""What an audit must read, and when."""

import os
import tempfile
import time
from pathlib import Path

import pytest

from ocflstore import Store, audit, repair, sync
from support.files import ID, MIB, PROJECT, cli, noise
from support.jobs import fill, run, statuses

LONG = 90 * 86400


def bytes_from_the_device():
    return int(Path("/proc/self/io").read_text().partition("read_bytes:")[2].split()[0])


@pytest.mark.parametrize("scheme", ["", "osfs://"])
def test_every_audit_reads_the_medium(folder, scheme):
    with tempfile.TemporaryDirectory(dir=PROJECT, prefix=".scratch") as top:  # not in memory
        (probe := Path(top, "probe")).write_bytes(noise(MIB))
        with probe.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            before = bytes_from_the_device()
            file.read()
        if bytes_from_the_device() - before < MIB:
            pytest.skip("this file system does not count reads from its device")
        store, replica = (Store.create(f"{scheme}{top}/{name}", jobs=1) for name in "ab")
        store.put(folder({"big": noise(2 * MIB), "small": noise(MIB // 2, 1)}), ID)
        sync(store, replica)
        checks = [lambda: audit(store), lambda: repair(store, replica)]
        for check in (*checks, *checks, lambda: list(store.validate(uncached=True))):
            before = bytes_from_the_device()
            check()
            assert bytes_from_the_device() - before >= 2.5 * MIB


def test_a_changed_object_is_due(place):
    store, options = fill(place.create()), {"older_than": LONG}
    audit(store, **options)
    for name in ("a:1", "b:2"):
        store.put(b"3", name, name="third", merge=True)
    place.delete(f"{store.path('b:2')}/v3/content/third")
    # The budget lets one through, and the other stays due although the next scan finds no change.
    found = statuses(audit, store, max_bytes=0, **options) | statuses(audit, store, **options)
    assert (found["a:1"], found["b:2"]) == ("valid", "invalid")
    assert "c:3" not in found
    assert statuses(audit, store, **options) == {"b:2": "invalid"}


@pytest.mark.parametrize("scan", [True, False])
def test_a_check_in_the_future_excuses_nothing(local, monkeypatch, scan):
    store = fill(local.create(layout="0002"))
    local.write("c:3/v1/content/file1", "c:3 X")
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda real=time.time: real() + 3650 * 86400)
        audit(store)
    local.write("a:1/v1/content/file1", "a:1 X")
    local.write("c:3/v1/content/file1", "c:3 1")
    local.delete("b:2")
    found = statuses(audit, store, older_than=LONG, scan=scan)
    assert found == {"a:1": "invalid", "b:2": "vanished", "c:3": "valid"}


def test_named_objects(place):
    store = fill(place.create(layout="0002"))
    assert statuses(audit, store, ["a:1", "absent"]) == {"a:1": "valid", "absent": "failed"}
    assert statuses(audit, store, older_than=LONG) == {"b:2": "valid", "c:3": "valid"}
    place.delete("a:1")
    place.write("b:2/inventory.json", b"")
    assert statuses(audit, store, ["a:1", "b:2"]) == {"a:1": "vanished", "b:2": "invalid"}
    assert statuses(audit, store, "c:3") == {"c:3": "valid"}


def test_a_look_without_fixity_is_no_check(local):
    store = fill(local.create(layout="0002"), ["a:1"])
    local.write("a:1/v1/content/file1", "a:1 X")
    (item,) = run(audit, store, fixity=False).values()
    assert (item.status, item.bytes) == ("valid", 0) and "not read" in item.message
    assert statuses(audit, store, older_than=LONG) == {"a:1": "invalid"}
    assert statuses(audit, store, fixity=False) == {"a:1": "invalid"}
    assert "not read" in cli("validate", "--no-fixity", "-r", local.location).text


@pytest.mark.parametrize(
    ("typed", "reading"), [("6M", "6 minutes"), ("90", "90 seconds"), ("90d", ""), ("15m", "")]
)
@pytest.mark.slow
def test_a_duration_that_may_be_a_slip(local, typed, reading):
    local.create()
    errors = cli("audit", "--older-than", typed, "--quiet", "-r", local.location).errors
    assert reading in errors and bool(errors) == bool(reading)
