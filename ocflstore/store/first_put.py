"""A put that makes the root if there is none."""

import os
from contextlib import suppress
from typing import Any

from ..backends.local.system import system
from ..backends.locate import Location, is_local
from ..backends.s3.options import S3Options
from ..model.errors import RefusedError, RootNotFoundError, SourceNotFoundError
from ..model.paths import is_within
from ..model.results import PutResult
from ..transfer.trees.sources import Source
from .named_roots import resolve
from .store import Store


def put_making_root(
    location: Location,
    source: Source,
    s3: S3Options | None,
    jobs: int | None,
    options: dict[str, Any],
) -> PutResult:
    """A mistyped source, or a dry run, leaves no new root behind."""
    store, place = None, resolve(location, s3).location
    with suppress(RootNotFoundError):
        store = Store.open(location, s3=s3, jobs=jobs)
    if store is None and is_local(source):
        if not os.path.exists(source):
            raise SourceNotFoundError(f"there is no source {source}")
        if is_local(place) and is_within(system.real(place), system.real(source)):
            raise RefusedError(f"the source {source} would contain the storage root")
    if store is None and options.get("dry_run"):
        import tempfile

        with tempfile.TemporaryDirectory() as folder:
            return Store.create(folder, s3=s3, jobs=jobs).put(source, **options)
    with store or Store.create(location, exist_ok=True, s3=s3, jobs=jobs) as store:
        return store.put(source, **options)
