"""Asking for an object's archived files to be made readable again."""

from collections.abc import Collection
from contextlib import suppress

from ..backends.capabilities import Coldness, ColdStorage
from ..model.errors import ArchivedError, CorruptObjectError, Setbacks, StorageError, UsageError
from ..model.inventory import Inventory
from ..model.paths import join
from ..model.results import ThawResult
from ..root.open_object import OpenObject
from ..root.root import Root
from ..transfer.concurrency import ordered_map

_TIERS = ("Standard", "Bulk", "Expedited")
_DAY = 86400
_NOT_WORTH_EXTENDING = 3600


def thaw(root: Root, object_id: str, version: str | int | None, days: int, tier: str) -> ThawResult:
    if tier.capitalize() not in _TIERS:
        raise UsageError(f"the tier must be one of {', '.join(_TIERS)}, not {tier!r}")
    if days < 1:
        raise UsageError("files must be thawed for at least one day")
    backend, content = root.backend, None
    path = root.locate(object_id)
    with suppress(ArchivedError):  # an archived inventory must itself be thawed first
        opened = OpenObject(root, object_id, version)
        inventory, path = opened.inventory, opened.path
        content = _content_of(inventory, version)
    if path is None:
        raise root.not_found(object_id)
    files = {entry.path for entry in backend.walk(path) if entry.kind == "file"}
    pending: Collection[str] = ()
    if cold := backend.cold_storage:
        names = [
            name
            for name in cold.may_be_archived(path)
            if version is None or name.count("/") < 2 or name in (content or ())
        ]
        pending = _request(cold, path, names, days, tier.capitalize(), root.jobs)
    if lost := sorted((content or set()) - files):
        raise CorruptObjectError(
            f"corrupt object: {len(lost):,} of its files are lost, such as "
            f"{backend.describe(join(path, lost[0]))}; any others that are archived were asked for"
        )
    ready = len((content or set()).difference(pending))
    return ThawResult(id=object_id, ready=ready, pending=len(pending))


def _content_of(inventory: Inventory, version: str | int | None) -> set[str]:
    if version is None:
        return {place for places in inventory.manifest.values() for place in places}
    digests = inventory.state(inventory.resolve(version)).values()
    return {inventory.content[digest] for digest in digests}


def _needs_request(found: Coldness, days: int) -> bool:
    """A new request replaces a restored copy's period, so it must never be for a shorter one."""
    if found.is_thawing:
        return False
    if found.expires and found.seconds_left is not None:
        return found.seconds_left < days * _DAY - _NOT_WORTH_EXTENDING
    return not found.is_readable


def _request(
    cold: ColdStorage, path: str, names: list[str], days: int, tier: str, jobs: int
) -> set[str]:
    """Returns those that cannot be read yet. Each request is charged, so none is in vain."""
    setbacks = Setbacks()

    def is_pending(name: str) -> bool:
        file = join(path, name)
        try:
            found = cold.coldness(file)
            if _needs_request(found, days):
                cold.thaw(file, days if found.expires else None, tier)
                found = cold.coldness(file)
        except StorageError as error:
            setbacks.add(name, error)
            return True
        return not found.is_readable

    answers = zip(names, ordered_map(is_pending, names, jobs), strict=True)
    pending = {name for name, answer in answers if answer}
    setbacks.raise_any("; the other files were asked for")
    return pending
