"""Disks that lack something: imitated in this process and its forks, or mounted through FUSE."""

import errno
import fcntl
import itertools
import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from ocflstore.backends.local.system import system

_PATH_CALLS = ("open", "mkdir", "stat", "lstat", "unlink", "rmdir", "rename", "link", "scandir")


def _failing(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


def _change_status(patch, change):
    """`change` gets the fields by name, and returns those that differ."""

    def wrap(original):
        def call(*arguments, **keywords):
            status = original(*arguments, **keywords)
            fields = {name: getattr(status, name) for name in dir(status) if name[:3] == "st_"}
            fields |= change(fields)
            first = [fields.pop(f"st_{x}") for x in ("mode", "ino", "dev", "nlink", "uid", "gid")]
            return os.stat_result((*first, fields.pop("st_size"), *status[7:]), fields)

        return call

    for name in ("stat", "lstat", "fstat"):
        patch(os, name, wrap(getattr(os, name)))
    scandir = system.scandir

    @contextmanager
    def listing(path):
        with scandir(path) as items:
            yield (
                SimpleNamespace(
                    name=x.name, is_dir=x.is_dir, is_symlink=x.is_symlink, stat=wrap(x.stat)
                )
                for x in items
            )

    patch(system, "scandir", listing)


def _coarse(fields):
    seconds = int(fields["st_mtime"]) // 2 * 2
    exact = dict.fromkeys(("st_mtime_ns", "st_ctime_ns"), seconds * 10**9)
    return exact | {"st_mtime": float(seconds), "st_ctime": float(seconds), "st_ino": 0}


def _change_paths(patch, top, change):
    """`change` gets the folder as it really is and one name, and returns the real name."""
    start = os.fsencode(top) + b"/"

    def real(path):
        if isinstance(path, int) or not (raw := os.fsencode(path)).startswith(start):
            return path
        found = start[:-1]
        for name in filter(None, raw[len(start) :].split(b"/")):
            found += b"/" + change(found, name)
        return found if isinstance(path, bytes) else os.fsdecode(found)

    def wrap(original, count):
        return lambda *a, **k: original(*map(real, a[:count]), *a[count:], **k)

    for name in _PATH_CALLS:
        patch(os, name, wrap(getattr(os, name), 2 if name in ("rename", "link") else 1))


def _in_any_case(folder, name):
    try:
        return next((x for x in os.listdir(folder) if x.lower() == name.lower()), name)
    except OSError:
        return name


def _as_exfat(folder, name):
    if set(name) & set(b'"*:<>?\\|'):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
    return _in_any_case(folder, name.rstrip(b".") or name)


def _as_smb(descriptor, flags, flock=fcntl.flock):
    try:
        flock(descriptor, flags)
    except BlockingIOError:
        raise OSError(errno.EACCES, os.strerror(errno.EACCES)) from None


def imitate(lack, top, patch):
    numbers = itertools.count(1)
    {
        "refused locks": lambda: patch(fcntl, "flock", _failing(errno.ENOLCK)),
        "empty locks": lambda: patch(fcntl, "flock", lambda *_: None),
        "as smb": lambda: patch(fcntl, "flock", _as_smb),
        "one inode": lambda: _change_status(patch, lambda _: {"st_ino": 1}),
        "no links": lambda: patch(os, "link", _failing(errno.EPERM)),
        "coarse times": lambda: _change_status(patch, _coarse),
        "changing inodes": lambda: _change_status(patch, lambda _: {"st_ino": next(numbers)}),
        "any case": lambda: _change_paths(patch, top, _in_any_case),
        "exfat names": lambda: _change_paths(patch, top, _as_exfat),
    }[lack]()


@contextmanager
def bindfs(source, target):
    if not (shutil.which("bindfs") and os.access("/dev/fuse", os.R_OK | os.W_OK)):
        pytest.skip("this needs bindfs, and the right to use FUSE")
    process = subprocess.Popen(["bindfs", "-f", "--no-allow-other", source, target])
    try:
        while not os.path.ismount(target):
            if process.poll() is not None:
                pytest.skip("this machine allows no FUSE mount")
            time.sleep(0.02)
        yield target
    finally:
        process.terminate()  # It unmounts as it ends.
        process.wait()
