"""Bad sectors, and other users."""

import errno
import os
import pkgutil
import traceback
from importlib import import_module

import pytest

import ocflstore

needs_root = pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root can act as other users"
)


def bad_sector(monkeypatch, file, code=errno.EIO):
    """Reading this file fails, until another takes its place."""
    status, real = file.stat(), os.read

    def read(descriptor, size):
        found = os.fstat(descriptor)
        if os.path.samestat(found, status) and found.st_ctime_ns == status.st_ctime_ns:
            raise OSError(code, os.strerror(code))
        return real(descriptor, size)

    monkeypatch.setattr(os, "read", read)


def open_to_all(folder):
    for above in (folder, *folder.parents):
        if "pytest" in str(above):
            above.chmod(0o755)
    return folder


def load_everything():
    """Another user may not be able to read the modules."""
    for module in pkgutil.walk_packages(ocflstore.__path__, "ocflstore."):
        if not module.name.endswith(("__main__", ".windows")):
            import_module(module.name)
    for name in ("orjson", "getpass", "platform", "fcntl", "ctypes", "encodings.utf_8_sig"):
        import_module(name)


def as_user(action, user=65534, groups=(), umask=0o022):
    """Permissions do not bind root, so run `action` in a child without its privileges."""
    load_everything()
    if pid := os.fork():
        assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 0, "see the output"
        return
    outcome = 1
    try:
        if os.geteuid() == 0:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
        os.umask(umask)
        action()
        outcome = 0
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(outcome)
