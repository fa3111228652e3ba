"""A put that makes the root if there is none."""

import os
import tempfile
from contextlib import suppress

from ..backends.local.system import system
from ..backends.locate import Location, is_local
from ..backends.options import S3Options
from ..deposit.options import PutOptions
from ..deposit.put import put
from ..model.errors import RefusedError, RootNotFoundError, SourceNotFoundError
from ..model.paths import is_within
from ..model.results import PutResult
from .named_roots import resolve
from .store import Store, context_of


def put_making_root(
    location: Location, s3: S3Options | None, jobs: int | None, options: PutOptions
) -> PutResult:
    """A mistyped source, or a dry run, leaves no new root behind."""
    source = options.source
    place = resolve(location, s3).location
    store = None
    with suppress(RootNotFoundError):
        store = Store.open(location, s3=s3, jobs=jobs)
    if store is None and isinstance(source, str) and is_local(source):
        if not os.path.exists(source):
            raise SourceNotFoundError(f"there is no source {source}")
        if is_local(place) and is_within(system.real(place), system.real(source)):
            raise RefusedError(f"the source {source} would contain the storage root")
    if store is None and options.dry_run:
        with tempfile.TemporaryDirectory() as folder:
            return put(context_of(Store.create(folder, s3=s3, jobs=jobs)), options)
    with store or Store.create(location, exist_ok=True, s3=s3, jobs=jobs) as store:
        return put(context_of(store), options)
