"""Manage OCFL storage roots on disks, on S3 and on Azure.

The names in `__all__` are the public interface. So are those of `storage` and `testing`, for the
authors of backends. The other submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._version import __version__
    from .backends.base import Backend
    from .backends.files import Entry
    from .backends.options import S3Options
    from .catalogue.answers import (
        ChangePage,
        FormatSurvey,
        FormatTotal,
        FoundFile,
        LoggedVersion,
        ObjectChange,
        ObjectSummary,
    )
    from .custody.results import Hold, Release, RemovedFile, RewriteResult
    from .deposit.edit import Edit
    from .deposit.uploads.upload import Upload
    from .health.advice import Concern
    from .health.standing import Checks
    from .health.status import CopyStatus, Status, status
    from .jobs.account.figures import Account, CopyCare, Incident, MonthTotal, NightGap
    from .jobs.account.job import report
    from .jobs.audit.job import audit
    from .jobs.events import events
    from .jobs.get_all import get_all
    from .jobs.ingest.job import ingest
    from .jobs.migrate import migrate
    from .jobs.night.job import night
    from .jobs.night.summary import NightResult, NightStep
    from .jobs.repair import repair
    from .jobs.report import JobItem, JobSummary
    from .jobs.sync.job import sync
    from .model.changes import Change
    from .model.errors import (
        AccessDeniedError,
        ArchivedError,
        BucketNotFoundError,
        ConflictError,
        CorruptObjectError,
        CredentialsError,
        DivergedError,
        HeldError,
        InvalidPackageError,
        LayoutError,
        LimitError,
        MissingFileError,
        NotFoundError,
        ObjectNotFoundError,
        OcflStoreError,
        PathNotFoundError,
        RefusedError,
        RootNotFoundError,
        SourceNotFoundError,
        StorageError,
        UnreachableError,
        UsageError,
        VersionNotFoundError,
    )
    from .model.findings import Finding
    from .model.results import (
        ChecksumCheck,
        DiscardResult,
        GetResult,
        PurgeResult,
        PutResult,
        Recovery,
        ThawResult,
    )
    from .model.versions import VersionInfo
    from .packages.eark.names import id_from_container_name
    from .root.event_log import Event
    from .store.descriptions import (
        FileInfo,
        FolderEntry,
        ObjectInfo,
        PackageCheck,
        PackageInfo,
        PackageLayer,
        RootInfo,
    )
    from .store.standalone import check_package, validate_object
    from .store.store import Store
    from .store.stored import StoredObject
    from .validation.report import Validation
    from .web import wsgi_application

__all__ = [
    "AccessDeniedError",
    "Account",
    "ArchivedError",
    "Backend",
    "BucketNotFoundError",
    "Change",
    "ChangePage",
    "Checks",
    "ChecksumCheck",
    "Concern",
    "ConflictError",
    "CopyCare",
    "CopyStatus",
    "CorruptObjectError",
    "CredentialsError",
    "DiscardResult",
    "DivergedError",
    "Edit",
    "Entry",
    "Event",
    "FileInfo",
    "Finding",
    "FolderEntry",
    "FormatSurvey",
    "FormatTotal",
    "FoundFile",
    "GetResult",
    "HeldError",
    "Hold",
    "Incident",
    "InvalidPackageError",
    "JobItem",
    "JobSummary",
    "LayoutError",
    "LimitError",
    "LoggedVersion",
    "MissingFileError",
    "MonthTotal",
    "NightGap",
    "NightResult",
    "NightStep",
    "NotFoundError",
    "ObjectChange",
    "ObjectInfo",
    "ObjectNotFoundError",
    "ObjectSummary",
    "OcflStoreError",
    "PackageCheck",
    "PackageInfo",
    "PackageLayer",
    "PathNotFoundError",
    "PurgeResult",
    "PutResult",
    "Recovery",
    "RefusedError",
    "Release",
    "RemovedFile",
    "RewriteResult",
    "RootInfo",
    "RootNotFoundError",
    "S3Options",
    "SourceNotFoundError",
    "Status",
    "StorageError",
    "Store",
    "StoredObject",
    "ThawResult",
    "UnreachableError",
    "Upload",
    "UsageError",
    "Validation",
    "VersionInfo",
    "VersionNotFoundError",
    "__version__",
    "audit",
    "check_package",
    "events",
    "get_all",
    "id_from_container_name",
    "ingest",
    "migrate",
    "night",
    "repair",
    "report",
    "status",
    "sync",
    "validate_object",
    "wsgi_application",
]

# Searched in this order at first use, so that a program pays only for what it needs.
_HOMES = (
    "_version",
    "model.errors",
    "store.store",
    "backends.base",
    "model.findings",
    "model.versions",
    "model.changes",
    "model.results",
    "store.descriptions",
    "store.stored",
    "validation.report",
    "deposit.uploads.upload",
    "deposit.edit",
    "store.standalone",
    "packages.eark.names",
    "catalogue.answers",
    "health.status",
    "custody.results",
    "jobs.events",
    "jobs.report",
    "jobs.sync.job",
    "jobs.repair",
    "jobs.migrate",
    "jobs.audit.job",
    "jobs.ingest.job",
    "jobs.night.summary",
    "jobs.night.job",
    "jobs.get_all",
    "jobs.account.figures",
    "jobs.account.job",
    "web",
)

if not TYPE_CHECKING:

    def __getattr__(name):
        for home in _HOMES if name in __all__ else ():
            if (value := vars(import_module(f".{home}", __name__)).get(name)) is not None:
                globals()[name] = value
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return __all__
