"""Who may read and write what is made on a local disk."""

import os
import stat
import sys
from contextlib import suppress
from typing import NamedTuple

_ACL = "system.posix_acl_access"


class Sharing(NamedTuple):
    """The modes and the group of a setgid root, which hold whatever a writer's umask says."""

    folder_mode: int
    group: int

    @classmethod
    def of(cls, folder: bytes) -> "Sharing | None":
        if sys.platform == "win32":  # there, a folder passes its access list on by itself
            return None
        with suppress(OSError):
            status = os.stat(folder)
            # A change of mode by someone outside the group would cost a folder its setgid bit.
            if status.st_mode & stat.S_ISGID and (
                not os.geteuid() or status.st_gid in (os.getegid(), *os.getgroups())
            ):
                return cls(status.st_mode & 0o2777 | stat.S_IRWXU, status.st_gid)
        return None

    def apply(self, made: int | bytes, dir_fd: int | None = None) -> None:
        """Give them to a new file or folder. Some disks have no modes, so a refusal is ignored."""
        with suppress(OSError):
            status = os.stat(made, dir_fd=dir_fd)
            mode = self.folder_mode if stat.S_ISDIR(status.st_mode) else self.folder_mode & 0o664
            if sys.platform != "win32" and status.st_gid != self.group:
                with suppress(OSError):
                    os.chown(made, -1, self.group, dir_fd=dir_fd)
            if stat.S_IMODE(status.st_mode) != mode:
                os.chmod(made, mode, dir_fd=dir_fd)


def copy_access(source: str | bytes, target: str | bytes) -> None:
    """Give `target` the owners, mode and access list of the file that it is about to replace."""
    if sys.platform == "win32":
        return
    try:
        status = os.lstat(source)
    except FileNotFoundError:
        return
    if not stat.S_ISREG(status.st_mode):
        return
    mode = status.st_mode & 0o777
    with suppress(OSError):
        os.chown(target, status.st_uid, -1)
    with suppress(OSError):
        os.chown(target, -1, status.st_gid)
    if os.stat(target).st_gid != status.st_gid:
        mode &= ~0o070 | mode << 3  # Another group must get no more than everybody had.
    else:
        with suppress(OSError, AttributeError):
            os.setxattr(target, _ACL, os.getxattr(source, _ACL))
    with suppress(PermissionError):  # as on a file system without modes
        os.chmod(target, mode)


def lift_protection(folder: bytes) -> bool:
    """Let us list a folder and remove its entries, if we may. Say whether we now can."""
    needed = os.R_OK | os.W_OK | os.X_OK
    effective = os.access in os.supports_effective_ids
    if os.access(folder, needed, effective_ids=effective):
        return True
    try:
        os.chmod(folder, stat.S_IMODE(os.lstat(folder).st_mode) | stat.S_IRWXU)
    except OSError as error:
        return isinstance(error, FileNotFoundError)  # another writer has just removed it
    return os.access(folder, needed, effective_ids=effective) or not os.path.lexists(folder)
