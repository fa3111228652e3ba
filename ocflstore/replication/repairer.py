"""Replacing an object's damaged files with bytes that are proved to be the right ones."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import chain

from ..backends.base import Backend
from ..commit.transaction import Transaction
from ..model.digests import digest_of
from ..model.errors import (
    AccessDeniedError,
    ArchivedError,
    CorruptObjectError,
    DivergedError,
    StorageError,
)
from ..model.inventory import (
    DRAFT_FOLDER,
    INVENTORY,
    OBJECT_DECLARATION,
    SPECS,
    Inventory,
    declaration_text,
)
from ..model.paths import join
from ..model.removal import short
from ..model.versions import version_number
from ..root.drafts import Draft
from ..root.event_log import Healing
from ..root.inventories import (
    check_identity,
    read_or_empty,
    read_sound_copy,
    read_unverified,
    stated_digest,
)
from ..transfer.pipeline import Pipeline
from ..upkeep.copies import Copy
from .damage import is_bad_medium
from .draft_copies import lacking_files, repairable_inventory

_HEAD = re.compile(rb'"head"\s*:\s*"v([0-9]{1,9})"')


class Repairer:
    """With no transaction, everything is worked out and nothing is written."""

    def __init__(
        self,
        backend: Backend,
        path: str,
        object_id: str,
        transaction: Transaction | None,
        pipeline: Pipeline,
    ) -> None:
        self._backend = backend
        self._path = path
        self._id = object_id
        self._transaction = transaction
        self._pipeline = pipeline
        self._drafted: dict[str, str] = {}
        self.restored: list[str] = []
        self.problems: list[str] = []

    def find_head(self, replica: Copy | None, barred: Collection[str] = ()) -> None:
        """This comes first. The replica's inventories stand in for lost ones, unless `barred`."""
        self._replica, self._barred = replica, barred
        self._head = self._find_head()
        check_identity(self._head.id, self._id, self._backend.describe(self._path))
        self._refuse_rivals()

    def _read(self, name: str) -> bytes | None:
        return read_or_empty(self._backend, join(self._path, name))

    def _stated(self, folder: str, inventory: Inventory) -> str | None:
        return stated_digest(self._backend, join(self._path, folder), inventory)

    def _is_attested(self, folder: str, inventory: Inventory) -> bool:
        """Whether the sidecar or the inventory that is left in `folder` is this one's."""
        return self._stated(folder, inventory) == inventory.digest or (
            self._read(join(folder, INVENTORY)) == inventory.data
        )

    def _from_replica(self, version: str) -> Inventory | None:
        replica = self._replica
        if replica is None or version not in replica.inventory.versions:
            return None
        found = replica.inventory if version == replica.inventory.head else None
        with suppress(CorruptObjectError):
            found = replica.stored_inventory(version) or found
        return None if found and short(found.digest) in self._barred else found

    def _find_head(self) -> Inventory:
        """The inventory that the object had. An earlier one would quietly lose versions."""
        names = (entry.path for entry in self._backend.entries(self._path))
        folders = sorted(filter(version_number, names), key=lambda name: int(name[1:]))
        last = folders[-1] if folders else ""
        if own := read_sound_copy(self._backend, self._path):
            return own
        versions = self._replica.inventory.versions if self._replica else []
        candidates = filter(
            None,
            chain(
                [read_sound_copy(self._backend, join(self._path, last)) if last else None],
                map(self._from_replica, versions[max(0, (version_number(last) or 1) - 1) :]),
            ),
        )
        fallback = None
        for candidate in candidates:
            if self._root_names_later(candidate):
                continue
            if self._is_attested("", candidate):
                return candidate
            if fallback is None and self._stated("", candidate) is None:
                fallback = candidate
        if fallback and (self._is_attested(fallback.head, fallback) or self._fits(fallback)):
            return fallback
        raise CorruptObjectError(
            f"corrupt object: neither {self._backend.describe(self._path)} nor the replica has "
            "an inventory that matches what is left of it"
        )

    def _root_names_later(self, candidate: Inventory) -> bool:
        """A damaged root inventory may be the last trace of a version, even if it is cut short."""
        with suppress(CorruptObjectError):
            if damaged := read_unverified(self._backend, self._path):
                return len(damaged.versions) > len(candidate.versions)
        match = _HEAD.search(self._read(INVENTORY) or b"")
        is_stated = self._stated("", candidate) == candidate.digest
        return bool(match and int(match[1]) > len(candidate.versions) and not is_stated)

    def _refuse_rivals(self) -> None:
        """A sound version of another history is no damage, and may be the only copy."""
        head = self._head
        for version in head.versions:
            own = read_sound_copy(self._backend, join(self._path, version))
            if not own or (own.id, own.head) != (head.id, version) or head.continues(own):
                continue
            copy = self._from_replica(version)
            if not (copy and head.continues(copy)) or self._has_own_content(own):
                raise DivergedError(
                    f"{self._backend.describe(join(self._path, version))} is of another history "
                    "than the root inventory; examine both, and move one away"
                )

    def _has_own_content(self, rival: Inventory) -> bool:
        here = Copy(self._backend, self._path, rival)
        agreed = self._head.content_added_in(rival.head)
        for name, digest in rival.content_added_in(rival.head).items() - agreed.items():
            with suppress(CorruptObjectError):
                here.pass_on(name, digest, self._pipeline, None)
                return True
        return False

    def _fits(self, inventory: Inventory) -> bool:
        """With no digest of the inventory left, all content that is left must agree with it."""
        if self._stated(inventory.head, inventory):
            return False
        here = Copy(self._backend, self._path, inventory)
        try:
            for digest, names in inventory.manifest.items():
                for name in names:
                    if self._backend.stat(join(self._path, name)):
                        here.pass_on(name, digest.lower(), self._pipeline, None)
        except CorruptObjectError:
            return False
        return True

    def _write(self, name: str, data: bytes) -> None:
        if self._read(name) != data:
            if self._transaction:
                self._transaction.write_file(name, data)
            self.restored.append(name)

    def _write_inventory(self, folder: str, inventory: Inventory) -> None:
        self._write(join(folder, INVENTORY), inventory.data)
        if self._stated(folder, inventory) != inventory.digest:
            self._write(join(folder, inventory.sidecar_name), inventory.sidecar)

    def repair_metadata(self) -> None:
        head = self._head
        for version in head.versions:
            own = read_sound_copy(self._backend, join(self._path, version))
            if own and own.head == version and head.continues(own):
                continue
            copy = self._from_replica(version)
            if version == head.head and (copy or self._read(join(version, INVENTORY)) is not None):
                self._write_inventory(version, head)
            elif copy and head.continues(copy) and self._may_replace(version, copy):
                self._write_inventory(version, copy)
        self._write_inventory("", head)
        # Another tool's declaration of another OCFL is no damage that we could undo.
        declared = {entry.path for entry in self._backend.entries(self._path, OBJECT_DECLARATION)}
        if head.declaration in declared or not declared & {OBJECT_DECLARATION + s for s in SPECS}:
            self._write(head.declaration, declaration_text(head.declaration))

    def repair_draft(self) -> None:
        """Repair its inventory and markers. `repair_content` then looks at its content too."""
        own = Draft(self._backend, self._path, self._head)
        if not own.files or own.is_spent:
            return
        try:
            inventory = repairable_inventory(own, self._replica)
        except CorruptObjectError as error:
            self.problems.append(str(error))
            return
        self._drafted = inventory.content_added_in(DRAFT_FOLDER)
        for name, data in lacking_files(own, inventory).items():
            self._write(name, data)

    def _may_replace(self, version: str, copy: Inventory) -> bool:
        stated, data = self._stated(version, copy), self._read(join(version, INVENTORY))
        is_consistent = data is not None and digest_of(copy.algorithm, data) == stated
        is_alike = copy.info(version) == self._head.info(version)
        return self._is_attested(version, copy) or (is_alike and (stated is None or is_consistent))

    def repair_content(self, suspects: Iterable[str] | None, donors: Sequence[Copy]) -> None:
        """With no `suspects`, every file is read."""
        digests = self._head.places | self._drafted
        here = Copy(self._backend, self._path, self._head)
        for name in sorted(digests if suspects is None else digests.keys() & suspects):
            if self._is_intact(here, name, digests[name]):
                continue  # an older inventory may be the one that is wrong
            try:
                self._restore(name, digests[name], donors)
                self.restored.append(name)
            except (CorruptObjectError, AccessDeniedError, ArchivedError) as error:
                self.problems.append(str(error))

    def _is_intact(self, here: Copy, name: str, digest: str) -> bool:
        try:
            here.pass_on(name, digest, self._pipeline, None)
        except CorruptObjectError:
            return False
        except StorageError as error:
            if isinstance(error, AccessDeniedError | ArchivedError):
                self.problems.append(str(error))
                return True  # as far as is known
            if not is_bad_medium(self._backend, error):
                raise
            return False
        return True

    def _restore(self, name: str, digest: str, donors: Sequence[Copy]) -> None:
        """Take it from the first donor that has it sound.

        A donor with another digest algorithm does not list it, but may have it at the same path.
        """
        listing = [donor for donor in donors if digest in donor.inventory.content]
        others = (donor for donor in donors if donor not in listing)
        errors: list[CorruptObjectError | AccessDeniedError | ArchivedError] = []
        for backend, path, inventory in (*listing, *others):
            there = inventory.content.get(digest, name)
            try:
                return self._take(Copy(backend, path, self._head), there, name, digest)
            except (CorruptObjectError, AccessDeniedError, ArchivedError) as error:
                errors.append(error)
        absence = CorruptObjectError(f"the replica has no sound copy of the object, for {name}")
        raise errors[0] if errors else absence

    def _take(self, source: Copy, there: str, name: str, digest: str) -> None:
        if self._transaction is None:
            source.pass_on(there, digest, self._pipeline, None)
            return
        entry = source.backend.stat(join(source.path, there))
        size = entry.size if entry else 0
        is_content = name not in self._drafted
        with self._transaction.replacing(name, size, content=is_content) as writer:
            source.pass_on(there, digest, self._pipeline, writer.write)

    def log_healing(self) -> None:
        if self._transaction and self.restored:
            healing = Healing(len(self.restored), by_sync=True)
            self._transaction.log_event(healing, not self.problems)
