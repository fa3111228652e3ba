"""The one exception tree. `code` is the stable name that `--json` prints."""

from collections.abc import Iterable

from .findings import Finding


class OcflStoreError(Exception):
    """The base of every error that the library raises."""

    code = "error"

    def __init__(self, *arguments: object, findings: Iterable[Finding] = ()) -> None:
        super().__init__(*arguments)
        self.findings = tuple(findings)


class UsageError(OcflStoreError, ValueError):
    """An argument or setting makes no sense."""

    code = "usage"


class RefusedError(OcflStoreError):
    """The data cannot be stored or delivered as it is."""

    code = "refused"


class LayoutError(RefusedError):
    """The root's layout is unusable, or cannot place this identifier."""

    code = "layout"


class LaterOcflError(RefusedError):
    """An object or a root may be sound, but follows rules that we do not know."""


class LimitError(RefusedError):
    """The input exceeds a limit, which an environment variable can raise."""

    code = "limit"


class InvalidPackageError(RefusedError):
    """A package failed its check. `findings` lists every fault."""

    code = "invalid_package"

    def __init__(self, message: str, findings: Iterable[Finding] = ()) -> None:
        super().__init__(message, findings=findings)


class DivergedError(RefusedError):
    """Two copies of an object have different histories."""

    code = "diverged"


class HeldError(RefusedError):
    """A hold keeps the object from being removed."""

    code = "held"


class DamagedArchiveError(RefusedError):
    """An archive is cut off or corrupt."""


class UnreadableArchiveError(RefusedError):
    """An archive may be sound, but its format, password or filter is beyond us."""


class CorruptObjectError(OcflStoreError):
    """What is stored is damaged."""

    code = "corrupt_object"


class DamagedContentError(CorruptObjectError):
    """One stored file is lost, or has other bytes than its inventory says."""

    digest = ""


class UnusableFileError(RefusedError):
    """A SQLite file outside the roots is damaged, and is not simply made anew."""

    file = ""

    @classmethod
    def of(cls, file: str, cause: Exception) -> "UnusableFileError":
        error = cls(f"{file} is unusable ({cause}); move it away to start anew")
        error.file = file
        return error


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


class MissingFileError(PathNotFoundError):
    """There is no file at that path."""


class SourceNotFoundError(NotFoundError):
    code = "source_not_found"


class ConflictError(OcflStoreError):
    """Another writer, an unexpected head or an existing destination is in the way."""

    code = "conflict"


class PreconditionError(ConflictError):
    """The path is taken, or no longer holds what the writer saw."""


class StorageError(OcflStoreError):
    """The storage failed. This says nothing about whether the data is sound."""

    code = "storage"


class UnreadableError(StorageError):
    """The medium cannot give a file back, so that file counts as damaged."""


class NoSpaceError(StorageError):
    """The disk is full, or a quota is used up."""


class InUseError(StorageError):
    """On Windows, another program keeps a file open."""


class OverloadedError(StorageError):
    """A failure that usually passes has outlasted every retry."""


class ThrottledError(OverloadedError):
    """The server has turned a request away for now, and has done nothing of it."""


class AccessDeniedError(StorageError):
    code = "access_denied"


class CredentialsError(StorageError):
    code = "credentials"


class UnreachableError(StorageError):
    code = "unreachable"


class ArchivedError(StorageError):
    """The file is in an archive tier, and must be restored before it can be read."""

    code = "archived"


PASSING = (OverloadedError, UnreachableError, CredentialsError)
"""After these, the same request may well succeed later, so finished work is worth keeping."""


class Problems:
    """All that is wrong with a source, so that one run names everything."""

    def __init__(self) -> None:
        self.errors: list[OcflStoreError] = []
        self.paths: set[str | None] = set()
        self._findings: list[Finding] = []

    def add(self, code: str, path: str | None, error: OcflStoreError) -> None:
        self.paths.add(path)
        self.errors.append(error)
        own = getattr(error, "findings", ())
        self._findings += own or [Finding(code, "error", str(error), path)]

    def raise_any(self, remarks: Iterable[Finding] = ()) -> None:
        if self.errors:
            first, findings = self.errors[0], [*self._findings, *remarks]
            number = sum(finding.severity == "error" for finding in findings)
            message = f"{first} ({number:,} problems in all)" if self.errors[1:] else str(first)
            is_all_said = len(findings) == 1 and not first.findings
            raise type(first)(message, findings=() if is_all_said else findings) from first


class Setbacks:
    """Failures that concern one file or object. They wait until the others have been done."""

    def __init__(self) -> None:
        self.errors: dict[str, OcflStoreError] = {}

    def add(self, subject: str, error: OcflStoreError) -> None:
        # With no connection or credentials, everything else would fail too.
        if isinstance(error, UnreachableError | CredentialsError):
            raise error
        self.errors.setdefault(subject, error)

    def raise_any(self, ending: str = "") -> None:
        """Raise the first failure, with all of them as its `findings` if there are several."""
        if not self.errors:
            return
        ordered = sorted(self.errors.items())
        first = ordered[0][1]
        others = f" ({len(ordered):,} failures in all)" if len(ordered) > 1 else ""
        findings = (Finding(error.code, "error", str(error), at) for at, error in ordered if others)
        raise type(first)(f"{first}{others}{ending}", findings=findings) from first
