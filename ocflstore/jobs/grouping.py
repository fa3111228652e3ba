"""Tasks that make many objects, which share their flushes on a disk and some requests on S3."""

import time
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress

from ..commit.bucket.company import sharing_requests
from ..commit.disk.group import CommitGroup
from ..model.errors import OcflStoreError
from ..root.root import Root
from .runner import Item, Result, Task

_GROUP_SECONDS = 2


class GroupingTask(Task[Item, Result]):
    """Whatever does not succeed in a group is tried again alone, which also words its error."""

    first_batch = 16  # A smaller group would flush each of its files alone.

    @abstractmethod
    def written_root(self) -> Root | None:
        """None for a dry run."""

    @abstractmethod
    def join(self, item: Item, group: CommitGroup) -> tuple[str, Callable[[], Result]] | None:
        """The object's id, and what gives the result once it is stored. None to go alone."""

    def many(self, items: list[Item]) -> list[Result]:
        results: list[Result] = []
        root = None
        with suppress(OcflStoreError):  # if the root cannot be opened, each item will say so
            root = self.written_root()
            while len(items) - len(results) > 1 and (done := self._together(items[len(results) :])):
                results += done
        with sharing_requests(root):
            return results + super().many(items[len(results) :])

    def _together(self, items: list[Item]) -> list[Result]:
        """The results of as many of the first items as fit into one group."""
        root = self.written_root()
        if not (root and (backend := root.backend.renaming)):
            return []
        joined: list[tuple[str, Callable[[], Result]] | None] = []
        started = time.monotonic()
        with CommitGroup(root, backend) as group:
            for item in items:
                joined.append(None)
                with suppress(Exception):
                    joined[-1] = self.join(item, group)
                if time.monotonic() - started > _GROUP_SECONDS:
                    break
            unstored = group.finish()
        results = []
        for item, member in zip(items, joined, strict=False):
            if member is None:
                results.append(self.attempt(item))
                continue
            object_id, stored_result = member
            if object_id not in unstored:
                results.append(stored_result())
            elif error := unstored[object_id]:
                results.append(self.failed(item, error))
            else:
                results.append(self.attempt(item))
        return results
