"""Where a new version's files wait for the commit."""

from collections.abc import Collection, Mapping, Sequence

from ..backends.base import WritableBackend
from ..backends.capabilities import Original
from ..backends.files import Entry, Writer
from ..model.errors import StorageError
from ..model.paths import is_too_long


class Stage:
    """Paths are those in the object, such as `v2/content/a`. Threads may share a stage."""

    adopts_anywhere = False
    """Whether what a dead writer has staged can be given any content path."""

    def __init__(self, backend: WritableBackend, folder: str) -> None:
        self.backend = backend
        self.folder = folder
        """Stands for the object root."""

    def accepts(self, path: str) -> bool:
        """Whether new content can be staged at this content path."""
        room = self.backend.max_path_bytes - len(self.folder.encode()) - 1
        return not is_too_long(path.encode(), room, self.backend.max_name_bytes)

    def create(self, path: str, data: bytes, sha512: str | None) -> None:
        self.backend.create(f"{self.folder}/{path}", data, sha512)

    def writer(self, path: str, size: int | None) -> Writer:
        return self.backend.writer(f"{self.folder}/{path}", size)

    def duplicate(self, source: str, path: str, size: int, stamp: str = "") -> None:
        """Stage a file that the root has already. One that we wrote may come with its `stamp`."""
        with self.writer(path, size).finishing() as writer:
            for chunk in self.backend.chunks(source):
                writer.write(chunk)

    def can_join(self, originals: Sequence[Original]) -> bool:
        return False

    def join(self, originals: Sequence[Original], path: str, sha512: str | None) -> bool:
        """Have the server make a file of others. False if the bytes must be sent after all."""
        return False

    def take_back(self, path: str) -> None:
        """For a staged file that the version does not need after all."""
        self.backend.delete([f"{self.folder}/{path}"])

    def adoptable(self, algorithm: str) -> dict[str, Entry]:
        """By digest, the content that a dead writer had finished staging for this version."""
        return {}

    def adopt(self, found: str, wanted: str) -> str | None:
        """Take an `adoptable` file, if possible as `wanted`. Returns its content path."""
        return found

    def clear_unused(self, content: Collection[str], algorithm: str) -> dict[str, tuple[str, int]]:
        """Remove all but `content`. Returns the digest and size of what may not be deleted."""
        return {}

    def on_disk(self) -> str | None:
        """The stage as a folder of this machine, if workers may write there directly."""
        return None


def compare_sizes(expected: Mapping[str, int], found: Mapping[str, int], where: str) -> None:
    """A cleaner of temporary files, or a person, may have been at the staged files."""
    if found != expected and (lost := sorted(p for p, _ in expected.items() - found.items())):
        raise StorageError(
            f"{len(lost)} staged files vanished or changed before the commit, such as "
            f"{where}/{lost[0]}; nothing was stored, so try again"
        )
