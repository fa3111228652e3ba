"""Tasks that make many objects, which share their flushes on a disk and some requests on S3."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import ceil

from ..commit.bucket.company import sharing_requests
from ..commit.disk.group import CommitGroup
from ..model.errors import OcflStoreError
from ..root.root import Root
from .runner import Batching, Item, Result, Task

# A smaller group would flush each of its folders alone.
_SMALLEST_GROUP = 50


class GroupingTask(Task[Item, Result]):
    """Whatever does not succeed in a group is tried again alone, which also words its error."""

    @abstractmethod
    def written_root(self) -> Root | None:
        """None for a dry run."""

    @abstractmethod
    def join(self, item: Item, group: CommitGroup) -> tuple[str, Callable[[], Result]] | None:
        """The object's id, and what gives the result once it is stored. None to go alone."""

    def total(self) -> int | None:
        """The number of items, if that is known beforehand."""
        return None

    def batching(self, workers: int) -> Batching:
        """Each flush holds up all the workers, so groups should be few, and should end together."""
        if not ((root := self.written_root()) and root.backend.renaming):
            return Batching()
        if not (total := self.total()):
            return Batching(_SMALLEST_GROUP)
        rounds = ceil(total / (workers * root.backend.renaming.most_locks()))
        share = max(ceil(total / (workers * rounds)), _SMALLEST_GROUP)
        return Batching(share, share, patience=3)

    def many(self, items: deque[Item], is_late: Callable[[], bool]) -> list[Result]:
        results: list[Result] = []
        root = group = None
        with suppress(OcflStoreError):  # if the root cannot be opened, each item will say so
            if (root := self.written_root()) and root.backend.renaming and len(items) > 1:
                group = CommitGroup(root, root.backend.renaming)
        if group:
            results = self._together(group, items, is_late)
        if not items or (results and is_late()):
            return results
        with sharing_requests(root):
            return results + super().many(items, is_late)

    def _together(
        self, group: CommitGroup, items: deque[Item], is_late: Callable[[], bool]
    ) -> list[Result]:
        """The items that are to be tried alone stay in `items`, in their order."""
        taken: list[Item] = []
        members: dict[int, tuple[str, Callable[[], Result]] | None] = {}
        with group:
            while items and not (taken and is_late()):
                taken.append(items.popleft())
                with suppress(Exception):
                    members[len(taken) - 1] = self.join(taken[-1], group)
            unstored = group.finish()
        results, alone = [], []
        for number, item in enumerate(taken):
            object_id, stored_result = members.get(number) or ("", None)
            if stored_result and object_id not in unstored:
                results.append(stored_result())
            elif error := unstored.get(object_id):
                results.append(self.failed(item, error))
            else:
                alone.append(item)
        items.extendleft(reversed(alone))
        return results
