"""The one description of a deposit's options. The fields are the keywords of the public calls.

Each group is what several calls share. The command line's options have the same names.
"""

import os
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from typing import TYPE_CHECKING

from ..backends.locate import Deposited
from ..model.digests import (
    CONTENT_ALGORITHMS,
    DEFAULT_ALGORITHM,
    FIXITY_ALGORITHMS,
    choose_algorithm,
)
from ..model.errors import UsageError
from ..model.paths import as_list
from ..model.types import ContentAlgorithm, FixityAlgorithm, KindChoice, Progress, Symlinks
from ..model.versions import Metadata

if TYPE_CHECKING:
    from .uploads.upload import Upload

FIND_LISTS = "auto"
"""The value of `checksums` that asks for whatever lists the sender has added."""
ANY_REVISION = "any"
"""The value of `expect_revision` that expects nothing. None expects that there is no draft."""


@dataclass(kw_only=True, eq=False, repr=False)
class VersionOptions:
    """For every new version: those of `put`, of `ingest` and of edits."""

    message: str | None = None
    user: str | None = None
    address: str | None = None
    fixity: Iterable[FixityAlgorithm] | FixityAlgorithm = ()
    verify: bool | None = None
    strict: bool = False

    def __post_init__(self) -> None:
        # A caller's iterator could be read only once.
        self.fixity = self.fixity if isinstance(self.fixity, str) else tuple(self.fixity)
        self.fixity_algorithms = [
            choose_algorithm(name, FIXITY_ALGORITHMS) for name in as_list(self.fixity)
        ]


@dataclass(kw_only=True, eq=False, repr=False)
class ObjectOptions(VersionOptions):
    """For a change to one object: those of `put` and of edits."""

    created: str | datetime | None = None
    expect_head: str | int | None = None
    expect_revision: str | None = ANY_REVISION
    reseal: bool = False
    draft: bool = False
    retries: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.expect_head, bool):
            raise UsageError("expect_head is a version or 'none'")
        if not isinstance(self.retries, int) or self.retries < 0:
            raise UsageError(f"retries must be a whole number from 0, not {self.retries!r}")

    @property
    def metadata(self) -> Metadata:
        return Metadata(self.message, self.user, self.address, self.created)


@dataclass(kw_only=True, eq=False, repr=False)
class SourceOptions(VersionOptions):
    """For reading and checking a source: those of `put` and of `ingest`."""

    digest: ContentAlgorithm = DEFAULT_ALGORITHM
    exclude: Iterable[str] = ()
    symlinks: Symlinks = "refuse"
    unpack: bool = False
    preserve: bool = False
    allow_empty: bool = False
    checksums: str | os.PathLike[str] | None = None
    kind: KindChoice = "auto"
    profile: str | os.PathLike[str] | None = None
    allow_invalid: bool = False
    allow_remote: bool = False
    dry_run: bool = False
    check_with: str | Sequence[str] | None = None
    check_within: float = 3600
    virus_check: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.exclude = as_list(self.exclude)
        self.algorithm = choose_algorithm(self.digest, CONTENT_ALGORITHMS)
        self.check_command = () if self.check_with is None else words_of(self.check_with)
        if self.virus_check and not self.check_command:
            raise UsageError("--virus-check only says what --check-with is, so give that too")
        if not self.check_within > 0:
            raise UsageError("--check-within must be longer than no time at all")


def words_of(command: str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(command, str):
        lexer = shlex.shlex(command, posix=True)
        lexer.whitespace_split, lexer.commenters = True, ""
        if os.sep == "\\":  # It is a part of every path there.
            lexer.escape = ""
        try:
            command = list(lexer)
        except ValueError as error:
            raise UsageError(f"--check-with cannot be split into words: {error}") from error
    words = tuple(map(os.fspath, command))
    if not (words and words[0]) or "\0" in "".join(words):
        raise UsageError("--check-with needs a program, and perhaps its arguments")
    return words


@dataclass(eq=False, repr=False)
class PutOptions(SourceOptions, ObjectOptions):
    """The arguments of `Store.put`."""

    source: "Deposited | Upload"
    id: str | None = None
    _: KW_ONLY
    merge: bool = False
    prefix: str | None = None
    name: str | None = None
    prune: bool = False
    progress: Progress | None = None


@dataclass(eq=False, repr=False)
class EditOptions(ObjectOptions):
    """The arguments of `Store.edit`."""

    id: str
    _: KW_ONLY
    create: bool = True
