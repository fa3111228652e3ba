"""A root's journal with its index: reading the segments that are new, and saving new lines."""

import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Self

from ...backends.files import Entry
from ...journal import files, marker
from ...journal.chain import Chain, Part, in_gapless_order
from ...journal.files import DamagedFileError, Head, Origin, Packed
from ...journal.findings import JOURNAL_DAMAGED, plain_finding
from ...journal.lines import LineType, in_portions, key_of, parse_line
from ...journal.names import FileKind, FileName
from ...journal.shelf import RootShelf, Shelf, Top
from ...model.digests import digest_of
from ...model.errors import (
    AccessDeniedError,
    ArchivedError,
    MissingFileError,
    OcflStoreError,
    RefusedError,
    StorageError,
    UnreadableError,
    UsageError,
)
from ...model.findings import Finding
from ...model.inventory import JOURNAL_MARKER
from ...model.log import log
from ...model.versions import Metadata
from ...root.root import Root
from ..database import file_for
from . import inheritance
from .history import History
from .index import Index
from .local import LocalShelf, default_state
from .record_watch import RecordWatch

_MOST_LOOKS = 5
_UNUSABLE = (DamagedFileError, UnreadableError, AccessDeniedError, ArchivedError)
_ACCEPTED = "gap "
_NOTHING = Head({}, [])
_WRITTEN = ""
"""The stamp of a file that no listing has shown yet. On a disk it is then read back."""


class Journal:
    """Opening one writes nothing but the index."""

    def __init__(self, root: Root, state: str | None = None) -> None:
        """`state` is the file that keeps what the root cannot."""
        self.root = root
        self.shelf = RootShelf(root.backend)
        self.local = LocalShelf(state or default_state(), root.identity)
        self.top = Top(None, {}, {}, [])
        self.chain = Chain(())
        self._causes: dict[FileName, str] = {}
        # What the index knows depends on the state file, so each of those has its own.
        ending = digest_of("sha256", os.fsencode(os.path.realpath(self.local.file)))[:8]
        self.index = Index(file_for(root, f"-journal-{ending}"))
        try:
            name = self._name_by_marker()
            self.has_marker = name is not None
            self.copy = name or marker.name_without_marker(root.identity)
            self.history = History(self.index, self.copy, root)
            self.record = RecordWatch(self.index, self.history, self.copy, root.backend)
            self._open()
        except BaseException:
            self.index.close()
            raise

    def _name_by_marker(self) -> str | None:
        """A server's stamp vouches for the marker's bytes, which spares a request."""
        backend = self.root.backend
        stamp = backend.lasting_stamp(JOURNAL_MARKER)
        if not (stamp and backend.remote):
            return marker.name_of_copy(backend, stamp) if stamp else None
        with suppress(sqlite3.Error, UnicodeError):
            known, _, name = (self.index.note("marker") or "").rpartition(" ")
            if known == stamp:
                return name
        if found := marker.name_of_copy(backend, stamp):
            with suppress(sqlite3.Error, UnicodeError):
                self.index.set_note("marker", f"{stamp} {found}")
        return found

    def look_again(self) -> None:
        """For a journal that has been open for a while."""
        self.catch_up()
        self.record.look(self.top.record)

    def _open(self) -> None:
        while True:
            try:
                self.catch_up()
                self._succeed()
                inheritance.take_over(self.index, self.history, self.copy, self.local, self.root)
                return self.record.look(self.top.record)
            except (sqlite3.Error, UnicodeError) as error:
                self.index.discard(error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, sqlite3.Error):
            with closing(self.index):
                self.index.discard(error)
            raise StorageError(f"the journal's index has failed ({error}); try again") from error
        self.index.close()

    def _succeed(self) -> None:
        """A copy that is new here begins with what is known of the one that it came from."""
        former = self.index.note("copy")
        inheritance.inherit(self.index, self.copy, former, self.chain, self.root)
        if former and former != self.copy:
            self._part_from(former)
        self.index.set_note("copy", self.copy)

    def _part_from(self, former: str) -> None:
        """The index is found by the root's place, where another root may have lain before."""
        listed = Chain(part for part in self.chain.parts if part.is_listed)
        is_relative = marker.family_of(former) == marker.family_of(self.copy)
        if is_relative and self.copy not in listed.copies:
            return  # It was restored from a backup, and has lost what was written since.
        self.forget_parts([part for part in self.chain.parts if not part.is_listed])
        have_markers = self.has_marker and not marker.is_without_marker(former)
        if have_markers and not is_relative and former not in listed.copies:
            inheritance.forget_strangers(self.index, {self.copy, *listed.copies})

    # Reading.

    def catch_up(self) -> None:
        """Read the files that the index lacks.

        A listing can miss both a merged file and its parts, so a new gap gets a second look.
        """
        gaps: set[str] = set()
        for looks_left in reversed(range(_MOST_LOOKS)):
            try:
                self._read_news()
            except MissingFileError:
                if looks_left:
                    continue
                raise StorageError("the journal's files keep changing; try again") from None
            if self.chain.missing <= gaps:
                return
            gaps = self.chain.missing

    def _read_news(self) -> None:
        # The index is read first, so that all that it knows is older than the listings.
        known = {part.name: part for part in self.index.parts()}
        local, self.top = self.local.look(), self.shelf.look()
        listed = {name: _unread(name, local[name], True) for name in self._own(local)}
        listed |= {name: _unread(name, entry, False) for name, entry in self.top.files.items()}
        applied = {label for part in known.values() for label in part.head.holds}
        parts = []
        # The newest snapshot comes first, and spares reading most other files.
        for new in sorted(listed.values(), key=lambda p: (p.is_snapshot, p.name), reverse=True):
            part = known.get(new.name)
            if part and self._has_arrived(part, new):
                self.index.keep_part(part := part._replace(stamp=new.stamp))
            elif not (part and part.stamp == new.stamp):
                part = self._read(new._replace(head=(part or new).head), applied)
            parts.append(part)
        held = Chain(parts).held
        gone = [
            part._replace(is_listed=False) for part in known.values() if part.name not in listed
        ]
        lost = [part for part in gone if not part.head.holds.keys() <= held]
        if any(part.is_local and part.name not in local for part in lost):
            self.index.clear()  # The state file was deleted or replaced.
            return self._read_news()
        self.index.drop_parts(part for part in gone if part not in lost)
        self.chain = Chain([*parts, *lost])

    def _has_arrived(self, known: Part, listed: Part) -> bool:
        """A server has checked what it was sent, so our own file need not be read back."""
        is_same = (known.size, known.is_local) == (listed.size, listed.is_local)
        return self.root.backend.remote and known.stamp == _WRITTEN and is_same

    def _own(self, local: Iterable[FileName]) -> list[FileName]:
        """The state file goes by the root's place, so it may have files that wait for another."""
        families = {marker.family_of(name.copy) for name in self.top.files}
        families.add(marker.family_of(self.copy))
        return [
            name
            for name in local
            if marker.is_without_marker(name.copy) or marker.family_of(name.copy) in families
        ]

    def _read(self, part: Part, applied: set[str]) -> Part:
        """Only the head is read of a file that is new, and whose lines the index has."""
        name = part.name
        try:
            head = None
            if not part.head.holds and (name.kind is not FileKind.SEGMENT or name.label in applied):
                with closing(chunk for chunk in self.shelf_of(part).chunks(name)) as chunks:
                    head = files.read_head(name, part.size, chunks)
            if head and head.holds.keys() <= applied:
                part = part._replace(head=head)
            else:
                file = files.verified(name, self.shelf_of(part).chunks(name))
                with file.data:
                    is_new = not file.head.holds.keys() <= applied
                    lines = files.read_lines(file, applied) if is_new else ()
                    for portion in in_portions(line for _, line in lines):
                        self.index.apply(name.copy, portion)
                part = part._replace(head=file.head, verified=time.time())
        except _UNUSABLE as error:
            log.warning("%s", error)
            self._causes[name] = str(error)
            part = part._replace(is_damaged=True)
        applied.update(part.head.holds)
        self.index.keep_part(part)
        return part

    def shelf_of(self, part: Part) -> Shelf:
        return self.local if part.is_local else self.shelf

    def fetch(self, part: Part) -> Packed | None:
        """The whole file, held against its digest. None if it is damaged, which is then noted."""
        file = None
        with suppress(*_UNUSABLE):
            file = files.verified(part.name, self.shelf_of(part).chunks(part.name))
        self._note(part._replace(is_damaged=file is None, verified=time.time()))
        return file

    def _note(self, part: Part) -> None:
        self.index.keep_part(part)
        self.chain = Chain([*(x for x in self.chain.parts if x.name != part.name), part])

    def note_damage(self, part: Part) -> None:
        self._note(part._replace(is_damaged=True))

    def forget_parts(self, deleted: list[Part]) -> None:
        self.index.drop_parts(deleted)
        names = {part.name for part in deleted}
        self.chain = Chain(part for part in self.chain.parts if part.name not in names)

    def verify(self, checked_before: float) -> None:
        """Read the files that are due, as an audit reads objects."""
        for part in self.chain.parts:
            now = time.time()
            is_due = not checked_before <= part.verified <= now
            if part.is_listed and part.is_damaged:
                with suppress(MissingFileError):
                    self._note(self._read(part._replace(is_damaged=False), set()))
            elif part.is_listed and is_due:
                # Another run may have merged it, and the merged file is then as new.
                with suppress(MissingFileError):
                    self._note(part._replace(is_damaged=not self._matches(part), verified=now))

    def _matches(self, part: Part) -> bool:
        with suppress(*_UNUSABLE):
            return files.matches(part.name.label, self.shelf_of(part).chunks(part.name))
        return False

    def gaps(self) -> dict[str, FileName]:
        """What is missing or damaged, and has not been accepted as lost."""
        if not (gaps := self.chain.gaps()):
            return {}
        query = "SELECT line FROM subjects WHERE key BETWEEN ? AND ?"
        lines = self.index.ask(query, f"k{_ACCEPTED}".encode(), f"k{_ACCEPTED}~".encode())
        accepted = {parse_line(text).fields["key"].removeprefix(_ACCEPTED) for (text,) in lines}
        return {label: name for label, name in gaps.items() if label not in accepted}

    def findings(self) -> list[Finding]:
        """One for each gap, with its cause if this run has met that."""
        found = []
        for name in sorted(self.gaps().values()):
            finding = plain_finding(JOURNAL_DAMAGED, str(name))
            found.append(finding._replace(message=self._causes.get(name, finding.message)))
        return found

    def accept_gaps(self) -> None:
        for label, name in self.gaps().items():
            self.history.write(LineType.ACCEPT, f"{_ACCEPTED}{label}", detail=str(name))
        self.record.accept_losses()

    @property
    def has_lost_marker(self) -> bool:
        return not self.has_marker and bool(self.top.files or self.top.marker)

    @property
    def local_file(self) -> str | None:
        """The state file, if the root does not keep all of its own journal."""
        is_used = any(part.is_local and part.is_listed for part in self.chain.parts)
        return self.local.file if is_used or not self.has_marker else None

    def knows(self, object_id: str) -> bool:
        return bool(self.index.ask("SELECT 1 FROM subjects WHERE key = ?", key_of(object_id)))

    def place_of(self, copy: str) -> str:
        """Where that copy lay when it last wrote."""
        origin = self.chain.last_origin(copy)
        return origin.root if origin else copy

    # Writing.

    def origin(self) -> Origin:
        """A name or an address that a deposit would refuse must not cost an audit its checks."""
        with suppress(UsageError):
            return Origin(self.root.name, Metadata(address="none:none").block("")["user"]["name"])
        return Origin(self.root.name)

    def may_write(self) -> bool:
        """The last listing shows whether the root is still there, and not a bare mount point."""
        with suppress(RefusedError):
            self.root.refuse_later()
            return self.has_marker and bool(self.top.marker and self.root.backend.writable)
        return False

    def save(self) -> None:
        """Put the new lines into a segment. It goes to the state file if the root cannot take it.

        Raises only if neither can.
        """
        unsaved = self.index.unsaved_by_copy()
        if not (unsaved or (self.has_marker and self.local_file)):
            return
        try:
            self.catch_up()
            may_write = self.may_write() and self._bring_home()
        except StorageError as error:
            log.warning("cannot reach the journal in %s: %s", self.root.name, error)
            may_write = False
        for copy, last, latest in unsaved:
            after, lines = self.chain.of(copy).latest(), self.index.unsaved(copy, last)
            file = files.new_segment(copy, self.origin(), after, max(latest, time.time()), lines)
            with file.data:
                if not (may_write and self._try_root(file)):
                    self.put(file, is_local=True)
            self.index.change("DELETE FROM unsaved WHERE copy = ? AND number <= ?", copy, last)

    def _try_root(self, file: Packed) -> bool:
        try:
            self.put(file, is_local=False)
        except OcflStoreError as error:
            log.warning("cannot write the journal in %s: %s", self.root.name, error)
            return False
        return True

    def _bring_home(self) -> bool:
        """Move into the root what had to wait in the state file. False if the root takes none."""
        waiting = Chain(part for part in self.chain.parts if part.is_local and part.is_sound)
        parts = [x for group in in_gapless_order(waiting.history, waiting.held) for x in group]
        parts += (part for part in waiting.parts if part.is_snapshot)
        for file in self.fetch_all(parts):
            if not self._try_root(file):
                return False
        in_root = {part.name for part in self.chain.parts if part.is_sound and not part.is_local}
        if arrived := self.local.look().keys() & in_root:
            with suppress(OcflStoreError):
                self.local.delete(arrived)
        return True

    def fetch_all(self, parts: list[Part]) -> Iterator[Packed]:
        """The sound ones. Each is closed when the next is asked for."""
        for part in parts:
            if file := self.fetch(part):
                with file.data:
                    yield file

    @contextmanager
    def fetched(self, parts: list[Part]) -> Iterator[list[Packed]]:
        """The sound ones, all at once."""
        with ExitStack() as stack:
            sound = []
            for file in filter(None, map(self.fetch, parts)):
                stack.enter_context(file.data)
                sound.append(file)
            yield sound

    def put(self, file: Packed, *, is_local: bool) -> Part:
        """For a file whose lines the index has."""
        (self.local if is_local else self.shelf).put(file)
        part = Part(file.name, _WRITTEN, file.size, file.head, is_local, verified=time.time())
        self._note(part)
        return part


def _unread(name: FileName, entry: Entry, is_local: bool) -> Part:
    return Part(name, entry.lasting_stamp, entry.size, _NOTHING, is_local)
