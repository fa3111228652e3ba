"""What takes long to work out about a large object, kept for as long as its inventory is."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ..model.changes import Change
from ..model.errors import ArchivedError, CorruptObjectError, LimitError
from ..model.inventory import Inventory
from ..root.open_object import OpenObject
from ..store.descriptions import ObjectInfo, PackageInfo
from ..store.stored import StoredObject

T = TypeVar("T")
_answers: WeakKeyDictionary[Inventory, dict[object, Any]] = WeakKeyDictionary()


class Remembered:
    def __init__(self, opened: OpenObject) -> None:
        self.opened = opened
        self.stored = StoredObject(opened)
        self._known = _answers.setdefault(opened.inventory, {})

    def _once(self, key: object, work: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = work()
        answer: T = self._known[key]
        return answer

    def info(self) -> ObjectInfo:
        return self._once("info", self.stored.info)

    def packages(self, version: str) -> tuple[PackageInfo, ...]:
        if version == self.stored.head:
            return self.info().packages
        with suppress(ArchivedError, CorruptObjectError, LimitError):
            return self._once(("packages", version), lambda: self.stored.packages(version))
        return ()

    def counts(self, version: str) -> Counter[str]:
        return self._once(
            version, lambda: Counter(c.change for c in self.stored.diff(None, version))
        )

    def changes(self, version: str) -> list[Change]:
        """Only the last one that was asked for is kept, since it may be long."""
        kept: tuple[str, list[Change]] = self._known.get("changes", ("", []))
        if kept[0] != version:
            kept = self._known["changes"] = version, self.stored.diff(None, version)
        return kept[1]
