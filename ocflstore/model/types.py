"""The choices and the shapes that the public signatures name, so that mistakes show early."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

Spec = Literal["1.0", "1.1"]
ContentAlgorithm = Literal["sha512", "sha256"]
FixityAlgorithm = Literal[
    "md5",
    "sha1",
    "sha256",
    "sha512",
    "blake2b-512",
    "blake2b-160",
    "blake2b-256",
    "blake2b-384",
    "sha512/256",
    "size",
]
Symlinks = Literal["refuse", "follow", "skip"]
Format = Literal["dir", "tar", "zip"]
PackageKind = Literal["bagit", "eark", "dataconservancy", "robundle", "iirds", "rocrate", "mets"]
KindChoice = Literal["auto", "plain", PackageKind]
BagitVersion = Literal["1.0", "0.97"]
IfExists = Literal["replace", "merge", "skip", "fail"]
IdFrom = Literal["package", "template"]
Tier = Literal["Standard", "Bulk", "Expedited"]
Concurrency = Literal["safe", "advisory"]
JobStatus = Literal[
    "failed",
    "unchanged",
    "removed",
    "stored",
    "skipped",
    "waiting",
    "ignored",
    "valid",
    "invalid",
    "cold",
    "vanished",
    "unchecked",
    "busy",
    "copied",
    "ahead",
    "extra",
    "pending",
    "sound",
    "repaired",
    "reconciled",
    "moved",
    "released",
]
Progress = Callable[[int, int | None], None]
"""Called from any thread with the bytes done and, if it is known, their total."""
Json: TypeAlias = "str | int | float | bool | Sequence[Json] | Mapping[str, Json] | None"


class Readable(Protocol):
    """A binary stream, such as an open file or the body of a request."""

    def read(self, size: int, /) -> bytes | None: ...


class Writable(Protocol):
    def write(self, data: bytes, /) -> object: ...


class FileSystem(Protocol):
    """An `fs.base.FS` of PyFilesystem2."""

    def hassyspath(self, path: str) -> bool: ...
