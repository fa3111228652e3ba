"""Giving files on this machine their recorded times, modes and links."""

import os
from collections.abc import Collection, Iterable

from ..backends.local.names import encode_name
from ..backends.local.system import system
from ..model.file_facts import SAFE_MODES, FactsByPath
from ..model.findings import Finding

_HELD_EVERYWHERE = range(316_000_000 * 10**9, (2**31 - 1) * 10**9)
"""Every disk holds the dates from 1980, where FAT begins, to the end of 32-bit time in 2038."""
_COARSEST = 2 * 10**9
"""FAT rounds a time to two seconds."""


class Restorer:
    """The facts must have passed `fitting`, and be keyed by true paths. No link is followed."""

    def __init__(self, top: str, facts: FactsByPath) -> None:
        self._top = top
        self._facts = facts
        self.links = [path for path, each in facts.items() if each.kind == "link"]
        self.findings: list[Finding] = []

    def _full(self, *parts: str) -> bytes:
        return system.native(encode_name(self._top + "/".join(filter(None, parts))))

    def in_stage(self, stage: str, files: Iterable[str]) -> None:
        """Call this when the stage is complete, so that nothing is written through a link."""
        for path in files:
            if path in self._facts:
                self._apply(self._full(stage, path), path, with_mode=True)
        for path in self.links:
            try:
                os.symlink(encode_name(self._facts[path].target or ""), self._full(stage, path))
                os.lstat(self._full(stage, path))  # some systems report a link that they never made
                self._apply(self._full(stage, path), path, with_mode=False)
            except (OSError, ValueError) as error:
                self._note(path, "this link", error)

    def in_place(self, existing: Collection[str]) -> None:
        """Folders come last, as each file changes their time. `existing` ones keep their mode."""
        folders = (path for path, each in self._facts.items() if each.kind == "folder")
        for path in sorted(folders, reverse=True):
            if not os.path.islink(full := self._full(path)):
                self._apply(full, path, with_mode=path not in existing)

    def _apply(self, full: bytes, path: str, *, with_mode: bool) -> None:
        mtime, mode = self._facts[path].mtime_ns, self._facts[path].mode
        if mtime is not None:
            self._set_time(full, path, mtime)
        try:
            if mode is not None and with_mode:
                os.chmod(full, mode & SAFE_MODES)
        except (OSError, NotImplementedError) as error:
            self._note(path, "its mode", error)

    def _set_time(self, full: bytes, path: str, mtime: int) -> None:
        # Windows cannot set the time of a link itself.
        follow = system.IS_WINDOWS and self._facts[path].kind != "link"
        try:
            os.utime(full, ns=(mtime, mtime), follow_symlinks=follow)
            # A disk silently takes the nearest date that it can hold.
            if (
                mtime not in _HELD_EVERYWHERE
                and abs(os.lstat(full).st_mtime_ns - mtime) > _COARSEST
            ):
                raise OverflowError("this disk cannot hold that date; --format tar keeps it")
        except (OSError, OverflowError, ValueError, NotImplementedError) as error:
            self._note(path, "its time", error)

    def _note(self, path: str, what: str, error: Exception) -> None:
        message = f"{what} could not be restored: {getattr(error, 'strerror', None) or error}"
        self.findings.append(Finding("not-restored", "warning", message, path or "."))
