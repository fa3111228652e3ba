"""Whether a deposit brings back what was removed on purpose."""

from collections.abc import Callable, Collection, Iterator, Mapping

from ..model.digests import Digests
from ..model.errors import RefusedError
from ..model.findings import Finding
from ..model.inventory import Inventory
from ..model.removal import Removal, disguised
from ..root.removals import Record


class TakenDownError(RefusedError):
    """The source has material that is to stay down."""


class Takedowns:
    def __init__(self, record: Record, base: Inventory) -> None:
        self._record = record
        self._base = base
        self._lines = record.takedowns()
        self.algorithms = {line.algorithm for line in self._lines if line.algorithm}
        """Those in which the source's digests are needed."""

    def _broken_by(
        self, paths: Collection[str], digests: Callable[[str], Digests]
    ) -> Removal | None:
        """What the object has again was restored on purpose, and so does not count."""
        stored = self._base.content
        new = [digests(path) for path in paths]
        new = [found for found in new if found.get(self._base.algorithm) not in stored]
        for line in reversed(self._lines):
            material = set(line.material)
            if line.algorithm is None and not self._base.head:  # damage had hidden what it held
                return line
            if any(disguised(found.get(line.algorithm or "", "")) in material for found in new):
                return line
        return None

    def hold_back(self, digests: Callable[[Collection[str]], Mapping[str, Digests]]) -> None:
        """Before anything is staged. `digests` reads the source, for these algorithms."""
        self._record.require_sound("and may hide a takedown of this source")
        if self._lines:
            found = digests(self.algorithms | {self._base.algorithm})
            if line := self._broken_by(found, found.__getitem__):
                raise TakenDownError(f"it has material of {line.in_words()}; --restore stores it")

    def warnings(
        self, paths: Collection[str], digests: Callable[[str], Digests]
    ) -> Iterator[Finding]:
        last = next(reversed(self._record.own()), None)
        if self._lines and (line := self._broken_by(paths, digests)):
            yield Finding(
                "taken-down", "warning", f"this brings back material of {line.in_words()}"
            )
        elif last and last.ends_object and not self._base.head:
            yield Finding("stored-again", "warning", f"this is stored after {last.in_words()}")
