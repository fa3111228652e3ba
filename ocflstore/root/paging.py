"""A page of a root's identifiers. The layout says where it begins, so earlier ones are not read."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import dropwhile, islice, takewhile

from ..model.errors import LayoutError, Setbacks, UsageError
from ..model.log import log
from ..model.paths import is_utf8
from .root import Naming, Root
from .walk.pages import before, past


def page_of_ids(root: Root, prefix: str, after: str | None, limit: int | None) -> list[str]:
    if limit is not None and (not isinstance(limit, int) or limit < 0):
        raise UsageError(f"limit must be a whole number from 0, not {limit!r}")
    if not isinstance(prefix, str) or not is_utf8(prefix + (after or "")):
        raise UsageError("prefix and after must be text, like the identifiers")
    root.refresh()
    setbacks = Setbacks()
    layout = root.layout_file.layout
    if layout is None or root.layout_file.migrating:  # places say nothing, so all are read
        found = sorted(_named(root.objects(setbacks)))
        ids: Iterator[str] = (each for each in found if each > (after or ""))
    else:
        within = ""
        with suppress(ValueError):
            within = layout.path_prefix(prefix)
        start = before(within)
        if after:
            try:
                place = past(root.mapped(layout, after))
            except LayoutError as error:
                raise UsageError(
                    f"after must be an identifier of an earlier page: {error}"
                ) from None
            start = max(place, start)
        sightings = root.walk(setbacks, start=start)
        sightings = dropwhile(lambda seen: f"{seen.path}/" < within, sightings)
        sightings = takewhile(lambda seen: f"{seen.path}/".startswith(within), sightings)
        ids = _named(root.objects(setbacks, Naming.BY_PLACE, sightings=sightings))
    page = list(islice((each for each in ids if each.startswith(prefix)), limit))
    setbacks.raise_any()
    return page


def _named(objects: Iterator[tuple[str | None, str]]) -> Iterator[str]:
    """A nameless object is only logged, since an error would keep every later page out of reach."""
    for object_id, path in objects:
        if object_id is None:
            log.warning("the object at %s has no readable inventory, and is not listed", path)
        else:
            yield object_id
