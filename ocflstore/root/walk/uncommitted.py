"""Objects that are being made on S3, where their files are in view before they are committed."""

from collections.abc import Collection
from functools import cache, partial

from ...backends.base import Backend
from ...backends.files import Entry
from ...model.inventory import INVENTORY
from ...model.paths import ancestors, base_name, join, parent
from ...model.versions import version_number
from ...validation.report import Report
from ..work_files import is_claimed

BUSY = "busy"


def is_object_folder(name: str) -> bool:
    """Whether an object root may have a folder of this name."""
    return name in ("extensions", "logs") or bool(version_number(name))


class UncommittedObjects:
    """For one walk, whose report is told of each such object."""

    def __init__(self, backend: Backend, report: Report | None) -> None:
        self._backend = backend
        self._report = report
        self._is_claimed = cache(partial(is_claimed, backend))
        self._has_inventory = cache(lambda path: bool(backend.stat(join(path, INVENTORY))))

    def is_at(self, path: str) -> bool:
        """For a folder that was listed without an inventory."""
        if self._backend.has_folders or not self._is_claimed(path):
            return False
        self._note(path)
        return True

    def explains(self, folder: str, files: Collection[Entry]) -> bool:
        """For files that were listed outside any object.

        Their writer may have ended since, either way, so that is looked into after the claims.
        """
        if self._backend.has_folders or not files:
            return False
        above = (*ancestors(folder), folder)
        places = [parent(at) for at in above if parent(at) and is_object_folder(base_name(at))]
        names = [entry.path for entry in files]
        # A new object's sidecar may arrive before its declaration.
        own = [folder] if any(name.startswith(INVENTORY) for name in names) else []
        if any(map(self.is_at, places + own)):
            return True
        for place in places if INVENTORY in names else places + own:
            if self._has_inventory(place):
                self._note(place)
                return True
        paths = (join(folder, name) for name in names)
        return bool(places or own) and not any(map(self._backend.stat, paths))

    def _note(self, path: str) -> None:
        if self._report:
            message = "an object is being written here and was not checked, or it needs 'recover'"
            self._report.note(BUSY, message, path)
