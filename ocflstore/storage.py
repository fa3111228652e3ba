"""What an object store must offer to hold a root. `docs/backends.md` shows how to write one.

A key is relative to the store's URL, and has `/` between its names. The store must show every
finished write in its reads and listings at once, and a file must appear whole or not at all.

Threads share a store. It sends each request once, and leaves all repeating to ocflstore, which
must know when a write may have arrived twice. It reports a failure with one of these errors:

- `MissingFileError`: there is no such key. Raise it only if that is certain.
- `PreconditionError`: the key does not have the stamp that a write expects.
- `ThrottledError`: the server has turned the request away for now. It is sent again.
- `OverloadedError`, `UnreachableError`: the request may or may not have arrived. It is sent again.
- `ArchivedError`, `AccessDeniedError`, `CredentialsError`, `BucketNotFoundError`, `UsageError`,
  or else `StorageError`: the request is given up.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO, ClassVar, Literal

from .model.errors import (
    AccessDeniedError,
    ArchivedError,
    BucketNotFoundError,
    CredentialsError,
    MissingFileError,
    OverloadedError,
    PreconditionError,
    StorageError,
    ThrottledError,
    UnreachableError,
    UsageError,
)

__all__ = [
    "AccessDeniedError",
    "ArchiveTier",
    "ArchivedError",
    "BucketNotFoundError",
    "CredentialsError",
    "Item",
    "KeyPage",
    "MissingFileError",
    "ObjectStore",
    "OldVersions",
    "OverloadedError",
    "Parts",
    "PreconditionError",
    "StorageError",
    "ThrottledError",
    "UnreachableError",
    "UsageError",
    "Write",
]


@dataclass(frozen=True)
class Item:
    """One state of one key. A store may add fields of its own in a subclass."""

    key: str
    size: int
    stamp: str
    """No other bytes ever get it, under any key or in any store. Every method spells it alike.

    A digest will do, or a random number, or a very exact time. A counter will not.
    """
    modified: float
    """When it was written, in seconds since 1970, by the server's clock."""
    note: str = ""
    """That of the `Write`. A listing may leave it out."""
    now: float | None = None
    """The server's time as it answered a `get`. Without it, the writers' clocks must be right."""
    tier: Literal["ready", "costly", "archived", "thawing"] = "ready"
    """A `costly` file can be read at once, but the provider charges extra for that."""
    md5: str | None = None
    """In hexadecimal, if the server keeps one of the whole file."""


@dataclass(frozen=True)
class KeyPage:
    items: Sequence[Item]
    folders: Sequence[str] = ()
    """Only in a shallow listing. Each is the beginning of some keys, and ends in `/`."""
    token: str | None = None
    """For the next page, if there may be one."""


@dataclass(frozen=True)
class Write:
    key: str
    expected: str | None
    """The stamp that the key must have, or None if it must be absent."""
    note: str
    """Up to 200 ASCII letters, digits and hyphens, to be kept with the file."""
    storage_class: str | None = None
    """The user's choice, as she typed it. It is given only for files that may be slow to read."""
    like: Item | None = None
    """From `head`: a file that is being moved, whose class, retention and hold must not be lost.

    If they cannot be kept, or the old file could not then be deleted, raise `AccessDeniedError`.
    """


class ObjectStore(ABC):
    """The keys below one URL. Making an instance must send no request."""

    setting_names: ClassVar[Sequence[str]] = ()
    """The keys that a named root may add. They travel to workers, so none may hold a secret."""
    max_key_bytes = 1024
    """In UTF-8, and without what the URL puts before each key."""

    def __init__(self, url: str, settings: Mapping[str, str]) -> None:
        self.url = url

    @abstractmethod
    def head(self, key: str) -> Item | None:
        """None if there is no such key."""

    @abstractmethod
    def get(self, key: str, start: int, length: int) -> tuple[Item, bytes]:
        """These bytes of the file, or as many as it has, and the state that they are from."""

    @abstractmethod
    def list(self, prefix: str, shallow: bool, token: str | None, limit: int) -> KeyPage:
        """The keys that begin with `prefix`, in order, or the page of them that `token` names.

        If `shallow`, the keys that have a `/` after the prefix are rolled up into `folders`.
        `limit` is how many are wanted. A page may have fewer, or more.
        """

    @abstractmethod
    def put(self, write: Write, body: BinaryIO, size: int) -> str:
        """Test `write.expected` and write the file, as one step. Returns the new stamp."""

    @abstractmethod
    def delete(self, key: str, expected: str | None) -> None:
        """With `expected`, spare a key that has another stamp, if the server can do that."""

    def refusal(self, key: str) -> str | None:
        """Why the server would refuse this key or alter it, if it would."""
        return None

    def address(self) -> str:
        """The same text for all URLs and settings that mean this place, and for no others.

        It holds no secret. That of a place below this one must go on from it with a `/`.
        """
        return self.url

    def close(self) -> None:  # noqa: B027 (optional for subclasses)
        """Release the connections."""


class Parts(ABC):
    """For an `ObjectStore` that takes files of over 8 MiB in parts, and not whole from a disk."""

    max_parts = 10_000

    @abstractmethod
    def begin(self, write: Write) -> str:
        """Returns a name for the upload."""

    @abstractmethod
    def put_part(self, key: str, upload: str, number: int, body: BinaryIO, size: int) -> str:
        """Parts count from 1, and come in any order. Returns what `complete` needs of this one."""

    @abstractmethod
    def complete(self, write: Write, upload: str, parts: Sequence[str]) -> str:
        """As `put`. The note may be longer than it was at `begin`, and either may be kept."""

    @abstractmethod
    def abort(self, key: str, upload: str) -> None:
        """Give up the parts. A file that has this key must stay."""


class ArchiveTier(ABC):
    """For an `ObjectStore` whose files may be `archived` or `costly`."""

    @abstractmethod
    def thaw(self, key: str, is_urgent: bool) -> None:
        """Ask for an archived file to be made readable for good."""

    @abstractmethod
    def is_costly(self, storage_class: str) -> bool:
        """Whether a file that is written to this class is `costly`."""


class OldVersions(ABC):
    """For an `ObjectStore` that can tell what it keeps. Otherwise a removal says it is unknown."""

    @abstractmethod
    def old_versions(self, prefix: str) -> Iterator[tuple[str, int]]:
        """The key and size of all that was deleted or overwritten, and can still be got back."""
