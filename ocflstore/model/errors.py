"""The one exception tree. `code` is the stable name that `--json` prints."""

from collections.abc import Iterable

from .findings import Finding


class OcflStoreError(Exception):
    """The base of every error that the library raises."""

    code = "error"


class UsageError(OcflStoreError, ValueError):
    """An argument or setting makes no sense."""

    code = "usage"


class RefusedError(OcflStoreError):
    """The data cannot be stored or delivered as it is."""

    code = "refused"


class LayoutError(RefusedError):
    """The root's layout is unusable, or cannot place this identifier."""

    code = "layout"


class LimitError(RefusedError):
    """The input exceeds a limit, which an environment variable can raise."""

    code = "limit"


class InvalidPackageError(RefusedError):
    """A package failed its check. `findings` lists every fault."""

    code = "invalid_package"

    def __init__(self, message: str, findings: Iterable[Finding] = ()) -> None:
        super().__init__(message)
        self.findings = tuple(findings)


class DivergedError(RefusedError):
    """Two copies of an object have different histories."""

    code = "diverged"


class DamagedArchiveError(RefusedError):
    """A tar or ZIP file is cut off or corrupt."""


class CorruptObjectError(OcflStoreError):
    """What is stored is damaged."""

    code = "corrupt_object"


class NotFoundError(OcflStoreError):
    """Something that was named does not exist."""

    code = "not_found"


class RootNotFoundError(NotFoundError):
    code = "root_not_found"


class BucketNotFoundError(RootNotFoundError):
    code = "bucket_not_found"


class ObjectNotFoundError(NotFoundError):
    code = "object_not_found"


class VersionNotFoundError(NotFoundError):
    code = "version_not_found"


class PathNotFoundError(NotFoundError):
    code = "path_not_found"


class SourceNotFoundError(NotFoundError):
    code = "source_not_found"


class ConflictError(OcflStoreError):
    """Another writer, an unexpected head or an existing destination is in the way."""

    code = "conflict"


class StorageError(OcflStoreError):
    """The storage failed. This says nothing about whether the data is sound."""

    code = "storage"


class AccessDeniedError(StorageError):
    code = "access_denied"


class CredentialsError(StorageError):
    code = "credentials"


class UnreachableError(StorageError):
    code = "unreachable"


class ArchivedError(StorageError):
    """The file is in an archive tier, and must be restored before it can be read."""

    code = "archived"
