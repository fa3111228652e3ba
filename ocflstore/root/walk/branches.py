"""The walk in pieces of bounded size, which any process or machine can take."""

from itertools import islice
from typing import NamedTuple

from ...backends.base import Backend
from ...model.errors import OcflStoreError, Setbacks
from ...model.findings import Finding
from ...validation.report import Report
from .folders import FolderWalk
from .keys import sightings_in
from .sighting import Sighting
from .uncommitted import UncommittedObjects

_MOST_FOLDERS = 2000
_MOST_KEYS = 5000


class Branch(NamedTuple):
    sightings: list[Sighting]
    rest: list[str]
    """The folders below it that are still to be walked."""
    findings: tuple[Finding, ...]
    unlisted: dict[str, OcflStoreError]


def walk_branch(backend: Backend, folder: str, report: Report, whole: bool) -> Branch:
    is_flat = backend.paging is not None
    if is_flat and len(keys := list(islice(backend.walk(folder), _MOST_KEYS))) < _MOST_KEYS:
        entries = sorted(key._replace(path=f"{folder}/{key.path}") for key in keys)
        found = list(
            sightings_in(
                entries, lambda _: None, UncommittedObjects(backend, report), report, whole
            )
        )
        return Branch(found, [], report.findings, {})
    # A bucket's folder that has too many keys is split into its own folders.
    setbacks = Setbacks()
    walk = FolderWalk(backend, 1, setbacks, report)
    found = list(walk.sightings(folder, most=1 if is_flat else _MOST_FOLDERS))
    if is_flat and whole:
        found = [each._replace(listed=each.files(backend)) for each in found]
    return Branch(found, walk.pending, report.findings, setbacks.errors)
