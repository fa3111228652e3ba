"""The last answer of `status --cached`, which holds until its grounds change or time outdates it.

It lies in a small file beside the catalogue, which may be deleted at any time.
"""

import json
import os
import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, TypeVar

from .._version import __version__
from ..catalogue.database import file_for
from ..catalogue.history.history import SCAN
from ..catalogue.history.journal import Journal
from ..catalogue.history.local import default_state
from ..catalogue.history.nights import last_night
from ..model.digests import digest_of
from ..model.errors import OcflStoreError
from ..model.inventory import JOURNAL_MARKER
from ..root.context import Context
from .codes import Code
from .facts import DAY, Policy
from .standing import AGES, CLOCK_SLACK

T = TypeVar("T")

LASTING = (Code.TOO_FEW_COPIES, Code.BEHIND, Code.UNCHECKED, Code.UNSCANNED, Code.COLD)
"""An answer with any other concern is not kept: it can name files, or rest on a look at them."""
_FINE_TICK_SECONDS, _COARSE_TICK_SECONDS = 0.02, 2
"""Two writes within one tick of a file system's clock can leave the same time on a file."""


class Grounds(NamedTuple):
    """What an answer is about to be made from."""

    journals: list[Journal]
    files: list[str]
    """The catalogues, the indexes and the state file."""
    stamp: str
    since: float


class Memory:
    def __init__(
        self,
        copies: list[Context],
        policies: list[Policy],
        state: str | None,
        min_copies: int | None,
    ) -> None:
        """The root comes first. Each question has a file of its own."""
        self._roots = [each.root for each in copies]
        self._policies = policies
        self._state = state
        names = [(each.name, each.root.name, each.root.identity) for each in copies]
        self._question = (names, state, os.path.realpath(state or default_state()), min_copies)
        catalogue = file_for(self._roots[0]).removesuffix(".db")
        self._file = catalogue and f"{catalogue}-status-{_hashed(self._question)[:8]}.json"

    def _stamp(self, files: list[str]) -> str:
        """The top of a root has its journal and its removal record."""
        tops = [
            (
                sorted(root.backend.entries("", "ocflstore-")),
                root.backend.lasting_stamp(JOURNAL_MARKER),
                root.layout_file.data,
                root.layout_file.config,
            )
            for root in self._roots
        ]
        stamps = list(map(stamp_of, files))
        return _hashed((__version__, self._question, self._policies, tops, stamps))

    def recall(self, rebuild: Callable[[Any], T]) -> T | None:
        """`rebuild` is given the answer as JSON has it."""
        with suppress(OSError, ValueError, TypeError, LookupError, AttributeError, RecursionError):
            with open(self._file, "rb") as file:
                check, _, text = file.read().partition(b"\n")
            if check != digest_of("sha256", text).encode():
                return None
            kept = json.loads(text)
            is_same = kept["stamp"] == self._stamp(kept["files"])
            if is_same and kept["since"] <= time.time() < kept["until"]:
                return rebuild(kept["answer"])
        return None

    def grounds(self, stack: ExitStack) -> Grounds | None:
        """None if they cannot be pinned down. The indexes catch up first, as that changes them."""
        catalogues = list(map(file_for, self._roots))
        if not all(catalogues):
            return None
        journals = [stack.enter_context(Journal(root, self._state)) for root in self._roots]
        files = [*catalogues, *(x.index.file_in_use for x in journals), journals[0].local.file]
        since, stamp = time.time(), self._stamp(files)
        if not all(files) or any(map(_may_change_unseen, files)):
            return None
        time.sleep(_FINE_TICK_SECONDS)  # Any later write then leaves another time.
        return Grounds(journals, files, stamp, since)

    def keep(self, answer: object, grounds: Grounds) -> None:
        """Only if nothing has changed while it was worked out. A failure here costs only time."""
        journals, files, stamp, since = grounds
        with suppress(OSError, OcflStoreError, sqlite3.Error):
            until = min(
                _next_change(journal, policy.check_every, since)
                for journal, policy in zip(journals, self._policies, strict=True)
            )
            if stamp == self._stamp(files):
                kept = {"files": files, "stamp": stamp, "since": since, "until": until}
                self._write(json.dumps({**kept, "answer": answer}, default=vars).encode())

    def _write(self, text: bytes) -> None:
        """The digest in the first line shows if it is torn, or if two runs wrote at once."""
        with open(self._file, "wb") as file:
            file.write(digest_of("sha256", text).encode() + b"\n" + text)


def _hashed(value: object) -> str:
    return digest_of("sha256", ascii(value).encode())


def stamp_of(file: str) -> tuple[int, ...]:
    with suppress(OSError):
        status = os.stat(file)
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return ()


def _may_change_unseen(file: str) -> bool:
    """Some file systems keep only whole seconds."""
    with suppress(OSError):
        modified = os.stat(file).st_mtime
        return modified.is_integer() and abs(time.time() - modified) <= _COARSE_TICK_SECONDS
    return False


def _next_change(journal: Journal, check_every: float, now: float) -> float:
    """The first moment from `now` on at which any time in the journal counts differently."""
    ages = [days * DAY for days in AGES.values() if days < float("inf")]
    # A time in the future begins to count when it is within the slack of the clocks.
    delays = {
        "checked": (-CLOCK_SLACK, check_every, *ages),
        "read": (check_every,),
        "ord / 1000.0": (-CLOCK_SLACK,),
    }
    pairs = [(column, delay) for column, each in delays.items() for delay in each]
    firsts = (f"min({x} + {delay}) FILTER (WHERE {x} + {delay} >= ?1)" for x, delay in pairs)
    moments = list(journal.index.ask(f"SELECT {', '.join(firsts)} FROM subjects", now)[0])
    if scan := journal.history.line(SCAN):
        moments += (scan.time - CLOCK_SLACK, scan.time + check_every)
    if last := last_night(journal.history):
        moments.append(last.overdue_at)
    return min((x for x in moments if x is not None and x >= now), default=float("inf"))
