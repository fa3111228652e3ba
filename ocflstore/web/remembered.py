"""What takes long to work out about a large object, kept for as long as its inventory is."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from ..model.changes import Change
from ..model.errors import ArchivedError, CorruptObjectError, LimitError
from ..model.inventory import Inventory
from ..model.paths import base_name, check_id, children_of, parent
from ..root.open_object import OpenObject
from ..root.root import Root
from ..store.descriptions import ObjectInfo, PackageInfo
from ..store.stored import StoredObject
from .asking import given, needed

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

    def _last(self, kind: str, key: object, work: Callable[[], T]) -> T:
        """Only the last one of its kind is kept, since it may be long."""
        kept: tuple[object, T] | None = self._known.get(kind)
        if kept is None or kept[0] != key:
            kept = self._known[kind] = key, work()
        return kept[1]

    def changes(self, version: str) -> list[Change]:
        return self._last("changes", version, lambda: self.stored.diff(None, version))

    def names_in(self, folder: str, version: str) -> list[str]:
        def names() -> list[str]:
            first = self.stored.entries(folder, version, limit=1)
            spelling = parent(first[0].path) if first else ""
            paths = children_of(self.opened.current.paths(version), spelling, None)
            return list(map(base_name, paths))

        return self._last("names", (folder, version), names)

    def is_draft(self, version: str) -> bool:
        return self.stored.mutable_head and version == self.stored.head


def asked_object(root: Root) -> tuple[Remembered, str]:
    """The object that the address names, and the name of the version that it asks for."""
    check_id(object_id := needed("id"))
    found = Remembered(OpenObject(root, object_id, given("version")))
    return found, found.stored.resolve(given("version"))
