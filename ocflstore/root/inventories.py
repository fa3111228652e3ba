"""Reading an object's inventories, with no lock and no write."""

import json
from contextlib import suppress

from ..backends.base import Backend
from ..backends.inventory_files import read_text
from ..backends.oserrors import StaleError
from ..model import limits
from ..model.errors import (
    CorruptObjectError,
    LaterOcflError,
    LayoutError,
    LimitError,
    MissingFileError,
    PreconditionError,
    UnreadableError,
)
from ..model.inventory import (
    INVENTORY,
    OBJECT_DECLARATION,
    Inventory,
    sidecar_digest,
)
from ..model.inventory_text import Text
from ..model.paths import join
from .later import refuse_later_object
from .plan import fingerprint, read_plan
from .work_files import is_claimed

_REREADS = 5
_ADVICE = "'recover' restores it if the head version has a sound copy"


class OtherObjectError(LayoutError):
    """An identifier's path holds an object with another identifier."""


def _read_replaceable(backend: Backend, path: str) -> bytes | None:
    # A commit may replace the file between two ranges on S3, or two reads on NFS.
    for _ in range(_REREADS):
        with suppress(PreconditionError, StaleError):
            return backend.read_if_present(path, limits.INVENTORY_BYTES)
    return backend.read_if_present(path, limits.INVENTORY_BYTES)


def read_or_empty(backend: Backend, path: str) -> bytes | None:
    """A file that the medium cannot give back is as damaged as one that was cut to nothing."""
    try:
        return _read_replaceable(backend, path)
    except UnreadableError:
        return b""


def read_unverified(
    backend: Backend, folder: str, known: Inventory | None = None
) -> Inventory | None:
    path = join(folder, INVENTORY)
    try:
        text = _read_text(backend, path, known)
    except UnreadableError as error:
        raise CorruptObjectError(f"corrupt object: {error}; {_ADVICE}") from error
    if text is None:
        return None
    return known if known and known.text == text else Inventory.parse(text, backend.describe(path))


def _read_text(backend: Backend, path: str, known: Inventory | None) -> Text | None:
    with suppress(MissingFileError, StaleError):
        if backend.on_disk and (entry := backend.stat(path)) and entry.kind == "file":
            return read_text(backend, path, entry.size, known.text if known else None)
    return _read_replaceable(backend, path)


def stated_digest(backend: Backend, folder: str, inventory: Inventory) -> str | None:
    """What the sidecar in `folder` says, if there is a well-formed one."""
    path = join(folder, inventory.sidecar_name)
    if backend.remote and backend.is_known_to_hold(path, inventory.sidecar):
        return inventory.digest
    return sidecar_digest(read_or_empty(backend, path) or b"")


def read_sound_copy(
    backend: Backend, folder: str, known: Inventory | None = None
) -> Inventory | None:
    """The inventory in `folder`, if it is there, usable, and matches its sidecar."""
    try:
        inventory = read_unverified(backend, folder, known)
    except CorruptObjectError:
        return None
    if inventory and stated_digest(backend, folder, inventory) == inventory.digest:
        return inventory
    return None


def sidecar_lags(backend: Backend, path: str, inventory: Inventory, stated: str | None) -> bool:
    """Whether a commit has replaced the root inventory, and not yet its sidecar."""
    if stated is None or len(inventory.versions) < 2:
        return False
    if stated_digest(backend, join(path, inventory.head), inventory) != inventory.digest:
        return False
    return stated_digest(backend, join(path, inventory.versions[-2]), inventory) in (stated, None)


def read_committed(backend: Backend, path: str, data: bytes | None = None) -> Inventory | None:
    """The verified root inventory, or None if there is no object at `path`.

    `data` is what the caller has just read of it.
    """
    try:
        inventory = _read_verified(backend, path, data)
    except CorruptObjectError:
        refuse_later_object(backend, path)
        raise
    # On S3 this would cost every reader a request.
    if inventory and not backend.remote and not backend.stat(join(path, inventory.declaration)):
        refuse_later_object(backend, path)
    return inventory


def _read_verified(backend: Backend, path: str, data: bytes | None) -> Inventory | None:
    seen: list[object] = []
    inventory = None
    # What looks wrong may be a commit in passing. It is damage only if it stays the same.
    while len(seen) < 2 or seen[-1] != seen[-2]:
        if data is not None and not seen:
            inventory = Inventory.parse(data, backend.describe(join(path, INVENTORY)))
        else:
            inventory = read_unverified(backend, path, inventory)
        if inventory is None:
            if not any(backend.entries(path, OBJECT_DECLARATION)) or is_claimed(backend, path):
                return None
            seen.append(None)
            continue
        stated = stated_digest(backend, path, inventory)
        if stated == inventory.digest or sidecar_lags(backend, path, inventory, stated):
            return inventory
        if _is_being_installed(backend, path, inventory):
            return inventory
        seen.append((inventory.digest, stated))
    raise damaged_inventory(backend, path, missing=inventory is None)


def _is_being_installed(backend: Backend, path: str, inventory: Inventory) -> bool:
    """A rewrite's plan vouches for an inventory until its sidecar has followed."""
    plan = read_plan(backend, path)
    return plan is not None and fingerprint(inventory.data) in (plan.interim, plan.after)


def damaged_inventory(backend: Backend, path: str, *, missing: bool) -> CorruptObjectError:
    fault = "is missing" if missing else "does not match its sidecar"
    return CorruptObjectError(
        f"corrupt object: {backend.describe(join(path, INVENTORY))} {fault}; {_ADVICE}"
    )


def read_id(backend: Backend, path: str) -> str | None:
    """The identifier of the object at `path`, also if its root inventory is damaged."""
    for folder in (path, join(path, "v1")):
        try:
            if inventory := read_unverified(backend, folder):
                return inventory.id
        except (CorruptObjectError, LimitError):
            continue
    try:
        refuse_later_object(backend, path)
    except LaterOcflError:
        return stated_id(backend, path)
    return None


def stated_id(backend: Backend, path: str) -> str | None:
    """What the root inventory says, if it is JSON. This is quicker than judging all of it."""
    with suppress(ValueError, LookupError, TypeError, RecursionError, LimitError, UnreadableError):
        data = _read_replaceable(backend, f"{path}/{INVENTORY}") or b""
        found = json.loads(data.decode())["id"]
        return found if isinstance(found, str) else None
    return None


def check_identity(found: str | None, expected: str | None, where: str) -> None:
    if found is not None and expected is not None and found != expected:
        raise OtherObjectError(
            f"{where} is the place for {expected!r}, but it holds the object {found!r}"
        )
