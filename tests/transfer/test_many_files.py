"""Thousands of small files go through other processes, and must come to the same."""

import errno
import hashlib
import os
import resource
import subprocess
import sys

import psutil
import pytest

from ocflstore import (
    CorruptObjectError,
    InvalidPackageError,
    RefusedError,
    StorageError,
    Store,
    validate_object,
)
from support.files import ID, MIB, cli, noise, read_folder
from support.packages import bag

FILES = {f"d{n // 100:02}/é{n}": b"%d" % n for n in range(2200)}


@pytest.fixture
def store(local):
    yield local.create(jobs=2)
    local.assert_sound()


def couriers():
    return [child for child in psutil.Process().children() if "serve()" in str(child.cmdline())]


def at_first_progress(action):
    pending = [action]
    return lambda *_: pending and pending.pop()()


@pytest.mark.slow
def test_round_trip_with_duplicates_and_an_update(store, folder, tmp_path):
    files = FILES | {"copies/deep/a": b"7", "d00/twin": b"2100", "empty": b"", "x": noise(2 * MIB)}
    source, seen = folder(files), []

    def watch(*_):  # every time, since the large file may report before a courier has started
        seen.extend(couriers())

    result = store.put(source, ID, fixity=["md5"], progress=watch)
    assert seen and not couriers()
    assert (result.added, result.deduplicated) == (len(files), 2)
    assert result.bytes_written == sum(map(len, set(files.values())))
    assert store.object(ID).files() == {p: hashlib.sha512(d).hexdigest() for p, d in files.items()}
    assert not store.put(source, ID).changed
    (source / "d03/é300").write_bytes(b"new")
    assert [change.path for change in store.diff(ID, source=source)] == ["d03/é300"]
    assert store.put(source, ID, prefix="below").bytes_written == 3
    progress = []
    store.get(ID, tmp_path / "out", version=1, progress=lambda *state: progress.append(state))
    assert read_folder(tmp_path / "out") == files
    assert progress[-1] == (sum(map(len, files.values())),) * 2


@pytest.mark.slow
def test_damage_is_found_and_never_delivered(local, folder, tmp_path):
    store = local.create(jobs=2)
    store.put(folder(FILES), ID)
    top = local.location / store.path(ID)
    content = top / "v1/content"
    (content / "d01/é100").write_bytes(b"101")
    (content / "d02/é200").write_bytes(b"2000")
    (content / "d03/é300").unlink()
    damaged = {"d01/é100", "d02/é200", "d03/é300"}
    found = {(item.code, item.path) for item in validate_object(top, jobs=2).findings}
    assert found == {("E092", f"v1/content/{path}") for path in damaged}
    with pytest.raises(CorruptObjectError, match="3 files are damaged"):
        store.get(ID, tmp_path / "out")
    assert read_folder(tmp_path / "out").keys() == FILES.keys() - damaged


@pytest.mark.slow
def test_a_bag_is_checked(store, folder):
    files = bag(FILES, algorithms=["md5"])
    with pytest.raises(InvalidPackageError) as caught:
        store.put(folder(files | {"data/d01/é100": b"101"}), ID)
    assert [item.path for item in caught.value.findings if item.severity == "error"] == [
        "data/d01/é100"
    ]
    assert store.put(folder(files), ID).kinds == ("bagit",)


def test_a_source_that_changes_is_refused(store, folder):
    source = folder(FILES)

    def change():
        for name in ("d00/é0", "d10/é1000", "d21/é2100"):
            (source / name).write_bytes(b"?" * len(FILES[name]))

    with pytest.raises(RefusedError, match="changed while it was read"):
        store.put(source, ID, progress=at_first_progress(change))
    assert ID not in store


def test_killed_couriers_lose_nothing(store, folder):
    def kill():
        for child in couriers():
            child.kill()

    try:
        store.put(folder(FILES), ID, progress=at_first_progress(kill))
    except StorageError:  # one of them was writing
        assert ID not in store
    else:
        assert store.object(ID).files().keys() == FILES.keys()


def test_without_an_interpreter_to_start(store, folder, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/nowhere/python")
    assert store.put(folder(FILES), ID).added == len(FILES)


def test_a_write_that_fails_stores_nothing(store, local, folder):
    def capped():
        resource.setrlimit(resource.RLIMIT_FSIZE, (MIB // 2, MIB // 2))

    source = folder(FILES | {"d05/big": noise(MIB)})
    done = cli("put", source, ID, "-r", local.location, "--jobs", 2, expect=5, preexec_fn=capped)
    assert "d05/big" in done.errors and os.strerror(errno.EFBIG) in done.errors
    assert ID not in store


def test_a_host_needs_no_main_guard(local, folder, tmp_path):
    program = tmp_path / "host.py"
    program.write_text(
        "import sys, ocflstore\nprint('run')\n"
        "ocflstore.Store.create(sys.argv[1], jobs=2).put(sys.argv[2], 'a')"
    )
    command = [sys.executable, program, local.location, folder(FILES)]
    assert subprocess.check_output(command) == b"run\n"
    assert len(Store.open(local.location).object("a").files()) == len(FILES)
