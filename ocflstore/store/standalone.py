"""The checks that need no storage root."""

import os
from collections.abc import Iterable

from ..backends.locate import Deposited, Place, default_jobs, open_backend
from ..backends.options import S3Options
from ..model.errors import MissingFileError, ObjectNotFoundError
from ..model.types import KindChoice, Progress, Symlinks
from ..transfer.pipeline import Pipeline
from ..transfer.trees.sources import Listing, open_source
from ..validation.report import Validation
from .descriptions import PackageCheck
from .store import checked_jobs


def validate_object(
    location: Place,
    *,
    fixity: bool = True,
    strict: bool = False,
    uncached: bool = False,
    s3: S3Options | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Validate an object that need not be in a root."""
    from ..root.validate import validate_alone

    try:
        backend = open_backend(location, s3)
    except MissingFileError as error:
        raise ObjectNotFoundError(f"there is no such object: {error}") from error
    try:
        pipeline = Pipeline(checked_jobs(jobs) or backend.default_jobs(), progress)
        return validate_alone(
            backend.uncached() if uncached else backend, pipeline if fixity else None, strict
        )
    finally:
        if backend is not location:
            backend.close()


def check_package(
    source: Deposited,
    *,
    kind: KindChoice = "auto",
    strict: bool = False,
    exclude: Iterable[str] = (),
    symlinks: Symlinks = "refuse",
    profile: str | os.PathLike[str] | None = None,
    allow_remote: bool = False,
    s3: S3Options | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> PackageCheck:
    """Check a folder, an archive, a URL, a stream, or a list of one package's containers."""
    from ..packages.policy import make_policy
    from ..packages.registry import AUTO, PLAIN, choose_kind
    from .checking import check_source

    chosen = choose_kind(kind, AUTO, PLAIN)
    policy = make_policy(profile, allow_remote)
    pipeline = Pipeline(checked_jobs(jobs) or default_jobs(source), progress)
    options = Listing(None, exclude, symlinks, s3=s3, needs_name=False)
    with open_source(source, options) as opened:
        return check_source(opened, chosen, strict, policy, pipeline)
