"""What a backend may be able to do beyond reading and writing files. It needs none of these."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

from .files import Entry


class Page(NamedTuple):
    entries: list[Entry]
    token: str | None
    """For the next page, if there is one."""
    allows_jumps: bool = True
    """False if a page that is asked for by a key, and not by a token, may lack keys."""


class Paging(ABC):
    """Listing all files in the order of their paths, whatever folder they are in."""

    location: str

    @abstractmethod
    def page(self, after: str, limit: int = 1000, *, token: str | None = None) -> Page:
        """The first files that sort after `after`, or that follow another page, in one request."""


class Coldness(NamedTuple):
    is_readable: bool
    is_thawing: bool
    digests: dict[str, str]
    """What the server keeps beside the file, by algorithm. `size` is always there."""
    expires: bool
    """Whether a restored copy lasts only for some days."""
    seconds_left: float | None = None
    """How long the restored copy stays, if there is one."""


class ColdStorage(ABC):
    """An archive tier, whose files must be thawed before they can be read."""

    @abstractmethod
    def may_be_archived(self, folder: str) -> Iterator[str]:
        """The files below `folder` whose storage class has an archive tier."""

    @property
    @abstractmethod
    def charges_for_reading(self) -> bool:
        """Whether new content goes to a class that needs no thawing, but costs money to read."""

    @abstractmethod
    def coldness(self, path: str) -> Coldness: ...

    @abstractmethod
    def thaw(self, path: str, days: int | None, tier: str) -> None:
        """Ask for an archived file to be made readable."""


class OldVersion(NamedTuple):
    path: str
    size: int
    is_deleted: bool
    """False for the one that readers get."""


class Versioning(ABC):
    """Keeping what was overwritten or deleted."""

    @abstractmethod
    def old_versions(self, prefix: str) -> Iterator[OldVersion]:
        """What is kept of the paths that begin with `prefix`, deleted or not."""


class Retention(ABC):
    """Holds and periods of retention, which a copy of a file must keep."""

    @abstractmethod
    def check_locks_visible(self, path: str) -> None:
        """Raise if the file may be under retention or a hold that we are not allowed to see."""


class Uploads(ABC):
    """Writes in several parts, which take up room until they are ended or aborted."""

    @abstractmethod
    def unfinished_uploads(self, folder: str) -> Iterator[tuple[str, str]]:
        """The path and the id of each upload below `folder` that was begun and not ended."""

    @abstractmethod
    def abort_upload(self, path: str, upload_id: str) -> None: ...


class Links(ABC):
    """Links by which somebody without credentials can download a file for a while."""

    @abstractmethod
    def link_to(self, path: str, seconds: int, disposition: str) -> str | None: ...


class Original(NamedTuple):
    """A file for a server to copy, as it was when it was listed. Its path is from the top."""

    home: "Joining"
    entry: Entry


class Joining(ABC):
    """Making a file of others that lie on the same server, so that their bytes stay there."""

    least_piece: int
    """The size that all but the last of several originals must have."""

    @abstractmethod
    def can_join(self, originals: Sequence[Original]) -> bool: ...

    @abstractmethod
    def join(
        self, originals: Sequence[Original], target: str, sha512: str | None, *, content: bool
    ) -> bool:
        """Write new content, as `writer` would. False if the server would not do it."""


class Lack(Enum):
    """What a disk may be without. The value is the code of the finding."""

    LOCKS = "no-locks"
    SHARED_LOCKS = "local-locks"
    KNOWN_KIND = "not-local"
    REPLACING = "no-replace"
    FLUSHING = "no-flush"
    HARD_LINKS = "no-hard-links"
    FINE_TIMES = "coarse-times"
    TIMES_OF_CHANGE = "no-change-times"
    LASTING_INODES = "changing-inodes"
    LETTER_CASE = "ignores-case"
    ALL_NAMES = "refuses-names"
