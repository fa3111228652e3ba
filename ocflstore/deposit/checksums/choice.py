"""Which checksums a put is held to: a list that was named, those that are found, or none."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from ...backends.options import S3Options
from ...model.errors import Problems
from ...model.paths import ancestors
from ...transfer.pipeline import Pipeline
from ..inspection import Inspection
from ..options import FIND_LISTS, PutOptions
from .names import is_worth_listing

if TYPE_CHECKING:
    from .checking import Checksums
    from .lists import ChecksumList


class ListChoice:
    def __init__(
        self, options: PutOptions, s3: S3Options | None, beside: "Sequence[ChecksumList] | None"
    ) -> None:
        """`beside` is from `ingest`, which always searches, and has looked beside the source."""
        self._options = options
        self._s3 = s3
        self._beside = beside
        # A file that is really named `auto` is still meant, since `put` has always taken it.
        is_asked = options.checksums == FIND_LISTS and not os.path.isfile(FIND_LISTS)
        self._searches = is_asked or beside is not None
        self.named = None if self._searches else options.checksums

    @property
    def is_kept_in_view(self) -> Callable[[str], bool] | None:
        return is_worth_listing if self._searches else None

    def checksums_for(
        self, inspection: Inspection, problems: Problems, pipeline: Pipeline
    ) -> "Checksums | None":
        if self.named is None and not self._searches:
            return None
        from .checking import FoundLists, NamedList
        from .claims import Resolver
        from .search import Neighbours

        source, tree = inspection.source, inspection.members
        left_out = problems.paths | {item.path for item in tree.findings if item.code == "link"}

        def is_left_out(path: str) -> bool:
            return source.excluded(path) or not left_out.isdisjoint((path, *ancestors(path)))

        resolver = Resolver(tree, is_left_out)
        if self.named is not None:
            return NamedList(self.named, source, resolver)
        beside = self._beside
        if beside is None:
            beside = Neighbours(self._s3, is_for_one=True).lists_beside(self._options.source)
        refuses = self._options.checksums is not None
        return FoundLists(source, resolver, beside, pipeline, refuses=refuses)
