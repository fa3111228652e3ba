"""Moving a delivery out of its drop folder, whole or not at all.

A move has a *work folder* in the drop folder and an *arrival folder* in the target. Both are
hidden. It takes these steps, under the drop folder's lock:

1. Make `held` in the work folder, write the plan there, and make the arrival folder.
2. If the target is on another file system, copy the delivery to `entries` in the arrival folder.
3. Rename the delivery into `held`, where no sender or run finds it, and see that it is unchanged.
4. Commit: rename `held` to `entries`, or if that is a copy, to `spent` in the work folder.
5. Remove from `spent` what the copy has, and give the entries their names in the target.

So a move that still has `held` is undone, and any other is finished.
"""

import errno
import json
import os
import re
import stat
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import NamedTuple

from ...backends.local.lock import best_lock
from ...backends.local.system import system
from ...backends.oserrors import storage_error
from ...model.errors import ConflictError, StorageError
from .copying import copy_verified, discard_copy, flush, native, remove_copied
from .names import numbered
from .stamps import Stamp, is_as_stamped, is_folder, stamp_of

OWN_PREFIX = ".ocflstore-"
LOCK = f"{OWN_PREFIX}lock"
_WORK = f"{OWN_PREFIX}moving"
OWN_NAMES = (LOCK, _WORK)
LEFT_BEHIND = f"{OWN_PREFIX}left-"
_LOCK_SECONDS = 5
_MOST_PLAN_BYTES = 1 << 24


class NotNowError(ConflictError):
    """The delivery stays where it is, and a later run may well move it."""


class GoneError(NotNowError):
    """The delivery has left the drop folder."""


def left_behind(path: str) -> ConflictError:
    return ConflictError(
        f"{path} has files that a sender wrote, or whose name was used again, while their "
        "delivery was moved; they may not be stored, so look at them and take that folder away"
    )


def _changed() -> NotNowError:
    return NotNowError("it has changed since it was read")


class _Plan(NamedTuple):
    names: list[str]
    target: str
    token: str

    @property
    def arrival(self) -> str:
        return f"{self.target}/{OWN_PREFIX}arriving-{self.token}"

    @property
    def entries(self) -> str:
        return f"{self.arrival}/entries"


def _read_plan(path: str) -> _Plan | None:
    """None if there is none, or its writer died before it was whole."""
    with suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError, RecursionError):
        with open(system.open_to_read(native(path)), "rb") as file:
            plan = _Plan(**json.loads(file.read(_MOST_PLAN_BYTES)))
        has_names = plan.names and all(os.path.basename(name) == name for name in plan.names)
        if has_names and os.path.isabs(plan.target) and re.fullmatch("[0-9a-f]+", plan.token):
            return plan
    return None


def names_on_the_move(folder: str) -> Sequence[str]:
    """The entries of a drop folder that a move, whether alive or dead, has not done with."""
    try:
        if not os.access(native(f"{folder}/{_WORK}"), os.F_OK):  # This is the quick test.
            return ()
        plan = _read_plan(f"{folder}/{_WORK}/plan")
    except OSError as error:
        raise storage_error(error, "read", f"{folder}/{_WORK}/plan") from error
    return plan.names if plan else ()


class Mover:
    """Moves entries out of one drop folder."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._work = work = f"{folder}/{_WORK}"
        self._held, self._spent = f"{work}/held", f"{work}/spent"
        self._plan, self._old_plan = f"{work}/plan", f"{work}/finished"
        self._patience = _LOCK_SECONDS

    def settle(self) -> None:
        """Finish or undo the move of a run that has died."""
        if os.path.lexists(self._work):
            with suppress(NotNowError), self._locked(0, f"finish the move in {self._work}"):
                self._settle_foreign()

    def move(self, sources: Mapping[str, Stamp], lists: Mapping[str, Stamp], target: str) -> str:
        """Move a delivery with its lists of checksums, unless it has changed. Say where it is."""
        first = next(iter(sources))
        with self._locked(self._patience, f"move {first} to {target}"):
            self._settle_foreign()
            if not os.path.lexists(first):
                raise GoneError("it has left the drop folder")
            if not is_as_stamped({**sources, **lists}):
                raise _changed()
            names = [os.path.basename(path) for path in (*sources, *lists)]
            plan = _Plan(names, system.real(target), os.urandom(8).hex())
            try:
                self._begin(plan)
                self._commit(plan, sources, lists)
            except BaseException:
                self._settle()
                raise
            return self._finish(plan)

    @contextmanager
    def _locked(self, seconds: float, purpose: str) -> Iterator[None]:
        try:
            with best_lock(native(f"{self._folder}/{LOCK}"), seconds) as is_ours:
                if not is_ours:
                    # The other run may be copying for hours, so the rest do not wait for it.
                    self._patience = self._patience if not seconds else 0
                    raise NotNowError("another run is moving deliveries")
                yield
        except OSError as error:
            kind = type(storage_error(error, "write", self._folder))
            raise kind(f"cannot {purpose}: {error.strerror or error}") from error

    def _begin(self, plan: _Plan) -> None:
        os.makedirs(plan.target, exist_ok=True)
        os.mkdir(self._work, 0o755)
        os.mkdir(self._held)
        with open(self._plan, "x", encoding="ascii") as file:
            json.dump(plan._asdict(), file)
        flush(self._plan, self._work, self._folder)
        os.mkdir(plan.arrival)
        flush(plan.target)

    def _commit(
        self, plan: _Plan, sources: Mapping[str, Stamp], lists: Mapping[str, Stamp]
    ) -> None:
        is_copied = not self._can_rename_to(plan.entries)
        if is_copied:
            self._copy(plan, {**sources, **lists})
        for path in sources:
            self._hold(path)
        for path, stamp in sources.items():
            if stamp_of(f"{self._held}/{os.path.basename(path)}").contents != stamp.contents:
                raise _changed()
        # The lists go last, so that no other run finds the delivery without them.
        for path in lists:
            self._hold(path)
        flush(self._held, self._folder)
        system.rename(native(self._held), native(self._spent if is_copied else plan.entries))

    def _can_rename_to(self, place: str) -> bool:
        """Only a trial shows this, since two mounts of one disk have the same device."""
        os.mkdir(probe := f"{self._work}/probe")
        try:
            system.rename(native(probe), native(place))
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            return False
        return True

    def _copy(self, plan: _Plan, stamps: Mapping[str, Stamp]) -> None:
        os.mkdir(plan.entries)
        try:
            for name in plan.names:
                copy_verified(f"{self._folder}/{name}", f"{plan.entries}/{name}")
        except OSError:
            if is_as_stamped(stamps):
                raise
        flush(plan.entries, plan.arrival)
        if not is_as_stamped(stamps):
            raise _changed()

    def _hold(self, path: str) -> None:
        with _movable(path, place := f"{self._held}/{os.path.basename(path)}"):
            system.rename(native(path), native(place))

    def _settle_foreign(self) -> None:
        """Senders can write to the drop folder, so a plan is followed only if it is this user's."""
        if not os.path.lexists(self._work):
            return
        with tempfile.NamedTemporaryFile(dir=self._folder, prefix=OWN_PREFIX) as ours:
            user = os.fstat(ours.fileno()).st_uid  # A share may give our files another owner.
        status = os.lstat(self._work)
        if not is_folder(status) or status.st_uid != user:
            raise StorageError(
                f"{self._work} is not this user's; if another user's run has died, run it again"
            )
        self._settle()

    def _settle(self) -> None:
        if not os.path.lexists(self._work):
            return
        plan = _read_plan(self._plan)
        if plan and not os.path.lexists(self._held):
            self._finish(plan)
        elif plan:
            self._undo(plan)
        else:
            self._clear()

    def _undo(self, plan: _Plan) -> None:
        for name in reversed(plan.names):
            if os.path.lexists(held := f"{self._held}/{name}"):
                with suppress(FileExistsError):
                    _rename_new(held, f"{self._folder}/{name}")
        flush(self._folder, self._held)
        if os.path.lexists(plan.arrival):
            discard_copy(plan.arrival)
        os.unlink(self._plan)
        self._clear()

    def _finish(self, plan: _Plan) -> str:
        if not os.path.isdir(plan.arrival):
            raise StorageError(
                f"the move in {self._work} cannot be finished without {plan.arrival}; "
                "mount its disk"
            )
        flush(self._work, plan.arrival)
        if os.path.lexists(self._spent):
            remove_copied(self._spent, plan.entries)
            self._set_aside(self._spent)
            flush(self._work)
        place = _publish(plan)
        flush(plan.target)
        system.rename(native(self._plan), native(self._old_plan))
        flush(self._work)
        self._clear()
        return place

    def _clear(self) -> None:
        """Remove the work folder of a move that has ended. No file of a sender's goes with it."""
        if plan := _read_plan(self._old_plan):
            for folder in (plan.entries, plan.arrival):
                with suppress(FileNotFoundError):
                    os.rmdir(folder)
        for folder in (self._held, self._spent, f"{self._work}/probe"):
            self._set_aside(folder)
        for path in (self._plan, self._old_plan):
            with suppress(FileNotFoundError):
                os.unlink(path)
        os.rmdir(self._work)

    def _set_aside(self, folder: str) -> None:
        """Under its own name, the remnant of a delivery would be stored as its next version."""
        if not os.path.lexists(folder):
            return
        if os.listdir(folder):
            _rename_new(folder, f"{self._folder}/{LEFT_BEHIND}{os.urandom(4).hex()}")
        else:
            os.rmdir(folder)

    def leftovers(self) -> list[str]:
        with suppress(OSError):
            names = sorted(os.listdir(self._folder))
            return [f"{self._folder}/{name}" for name in names if name.startswith(LEFT_BEHIND)]
        return []


def _publish(plan: _Plan) -> str:
    """If a name is taken, the entries keep theirs in a folder of their own, such as `NAME~2`."""
    names = [name for name in plan.names if os.path.lexists(f"{plan.entries}/{name}")]
    if not any(os.path.lexists(f"{plan.target}/{name}") for name in names):
        with suppress(FileExistsError):
            for name in names:
                _rename_new(f"{plan.entries}/{name}", f"{plan.target}/{name}")
            return f"{plan.target}/{plan.names[0]}"
    others = islice(numbered(plan.names[0]), 1, None)
    while True:
        with suppress(FileExistsError):
            _rename_new(plan.entries, place := f"{plan.target}/{next(others)}")
            return f"{place}/{plan.names[0]}"


def _rename_new(source: str, target: str) -> None:
    with _movable(source, target):
        system.rename_new(native(source), native(target))


@contextmanager
def _movable(source: str, target: str) -> Iterator[None]:
    """A folder that is read-only, as a copy of a CD is, cannot be given another parent."""
    status = os.lstat(source)
    if not is_folder(status) or os.access(source, os.W_OK):
        yield
        return
    mode = stat.S_IMODE(status.st_mode)
    os.chmod(source, mode | stat.S_IWUSR)
    try:
        yield
    except OSError:
        os.chmod(source, mode)
        raise
    os.chmod(target, mode)
