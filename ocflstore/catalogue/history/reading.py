"""Every line of the journal, where the index has only the last ones."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ...journal.files import DamagedFileError, Origin, read_lines
from ...journal.lines import Line, parse_line
from ...journal.names import compact_time, time_in
from ...model.errors import MissingFileError, StorageError
from .journal import Journal

_MOST_LOOKS = 5


class Placed(NamedTuple):
    copy: str
    """The journal's name for the copy that the line is about."""
    origin: Origin
    line: Line


def lines_of(
    journal: Journal, since: float, containing: bytes, done: set[str] | None = None
) -> Iterator[Placed]:
    """Those that have the text `containing`, in no order. Some may be older than `since`.

    A file that turns out to be damaged is left out, and shows in the journal's gaps. So are the
    segments whose labels are `done`, a set that gains those which have been read.
    """
    start = compact_time(since) if since > 0 else ""
    done = set() if done is None else done
    for _ in range(_MOST_LOOKS):
        with suppress(MissingFileError):
            done.update(label for label in journal.chain.held if time_in(label) < start)
            yield from _in_files(journal, done, containing)
            break
        journal.catch_up()  # Another run has compacted it meanwhile.
    else:
        raise StorageError("the journal's files keep changing; try again")
    origin = journal.origin()
    for copy, last, _ in journal.index.unsaved_by_copy():
        texts = journal.index.unsaved(copy, last)
        yield from (Placed(copy, origin, parse_line(x)) for x in texts if containing in x)


def _in_files(journal: Journal, done: set[str], containing: bytes) -> Iterator[Placed]:
    for part in journal.chain.history:
        if part.head.holds.keys() <= done:
            continue
        for file in journal.fetch_all([part]):
            try:
                yield from (Placed(file.name.copy, *x) for x in read_lines(file, done, containing))
                done.update(file.head.holds)
            except DamagedFileError:
                journal.note_damage(part)
