"""A group of objects is locked through links to one file, which must keep out every writer."""

import fcntl
import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from ocflstore import ConflictError
from ocflstore.backends.locate import open_backend
from support.mishaps import as_user, needs_root, open_to_all
from support.odd_disks import bindfs, imitate

pytestmark = pytest.mark.posix
NAMES = ["work/a", "work/b", "work/c"]


@pytest.fixture(params=["plain", "no links", "bindfs"])
def disk(tmp_path, monkeypatch, request):
    (top := tmp_path / "disk").mkdir()
    with ExitStack() as stack:
        if request.param == "bindfs":
            (tmp_path / "behind").mkdir()
            stack.enter_context(bindfs(tmp_path / "behind", top))
        elif request.param != "plain":
            imitate(request.param, top, monkeypatch.setattr)
        yield top


def is_free(disk, name):
    try:
        with open_backend(disk).lock(name, 0):
            return True
    except ConflictError:
        return False


def die_holding(disk, names):
    if not (pid := os.fork()):
        try:
            with open_backend(disk).locks(names, 0):
                os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(pid, 0)[1] == 0


def test_each_is_held_and_none_stays(disk):
    with open_backend(disk).locks(NAMES, 0):
        assert [is_free(disk, name) for name in [*NAMES, "work/d"]] == [False] * 3 + [True]
    assert not os.listdir(disk / "work")


@pytest.mark.parametrize("taken", NAMES)
def test_one_that_another_holds_stays_with_that_other(disk, taken):
    with open_backend(disk).lock(taken, 0):
        with pytest.raises(ConflictError), open_backend(disk).locks(NAMES, 0):
            pass
        assert [name for name in NAMES if not is_free(disk, name)] == [taken]


def test_the_locks_of_a_dead_holder_are_free_and_apart(disk):
    die_holding(disk, NAMES)
    with open_backend(disk).lock(NAMES[0], 0):
        assert [is_free(disk, name) for name in NAMES] == [False, True, True]
    die_holding(disk, NAMES)
    with open_backend(disk).locks(NAMES, 0):
        assert not any(is_free(disk, name) for name in NAMES)
    assert not os.listdir(disk / "work")


@needs_root
def test_a_dead_colleagues_file_is_not_taken_for_the_lock_that_has_replaced_it(tmp_path):
    (open_to_all(tmp_path) / "work").mkdir()
    (tmp_path / "work").chmod(0o777)
    die_holding(tmp_path, NAMES)

    def contend():
        backend, flock, rivals = open_backend(tmp_path), fcntl.flock, ExitStack()
        with backend.lock("work/other", 0):
            pass

        def overtaken(*arguments):
            fcntl.flock = flock
            rivals.enter_context(backend.lock(NAMES[0], 0))
            flock(*arguments)

        fcntl.flock = overtaken
        with rivals, pytest.raises(ConflictError), backend.lock(NAMES[0], 0):
            pass

    as_user(contend)


def test_ctrl_c_amid_the_release_leaves_no_lock(tmp_path, monkeypatch):
    unlink = os.unlink

    def interrupted(path):
        monkeypatch.undo()
        unlink(path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), open_backend(tmp_path).locks(NAMES, 0):
        monkeypatch.setattr(os, "unlink", interrupted)
    assert not os.listdir(tmp_path / "work")


_TRY = """
import sys
from ocflstore import ConflictError
from ocflstore.backends.locate import open_backend
for name in sys.argv[2:]:
    try:
        with open_backend(sys.argv[1]).lock(name, 0):
            print(name)
    except ConflictError:
        pass
"""


@pytest.mark.slow
@pytest.mark.parametrize("release", ["released", "second_release"])
def test_earlier_releases_are_kept_out_too(tmp_path, request, release):
    environment = os.environ | request.getfixturevalue(release)
    command = [sys.executable, "-c", _TRY, tmp_path, *NAMES, "work/d"]
    with open_backend(tmp_path).locks(NAMES, 0):
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"work/d"], done.stderr.decode()
