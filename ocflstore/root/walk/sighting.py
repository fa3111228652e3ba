"""What a walk learns of an object without reading any file."""

from collections.abc import Mapping
from typing import NamedTuple

from ...backends.base import Backend
from ...backends.files import Entry
from ...model.digests import digest_of
from ...model.inventory import DRAFT_INVENTORY, INVENTORY
from ...model.paths import join


class Sighting(NamedTuple):
    path: str
    may_have_extensions: bool = True
    listed: Mapping[str, Entry] | None = None
    """Its files, if the walk is a flat one. Unless that is `whole`, the versions' may be absent."""
    known_seal: str | None = None
    """If the catalogue has just found the object unchanged, or has read it."""

    def inventory(self, backend: Backend) -> Entry | None:
        if self.listed is None:
            return backend.stat(join(self.path, INVENTORY))
        return self.listed.get(INVENTORY)

    def files(self, backend: Backend) -> Mapping[str, Entry]:
        """For a sighting of a `whole` walk."""
        if self.listed is None:
            return {entry.path: entry for entry in backend.walk(self.path) if entry.kind == "file"}
        return self.listed

    def stamp(self, backend: Backend) -> str:
        """Changes with the object's state. On S3 it does so with any file, since that is free."""
        if self.listed is not None:
            lines = (f"{name}\0{entry.stamp}\0" for name, entry in sorted(self.listed.items()))
            # A key that is written again with the same bytes keeps its stamp, but not its seal.
            text = "".join((*lines, self.seal(backend)))
            return digest_of("sha256", text.encode(errors="surrogatepass"))[:32]
        stamp = backend.stamp(f"{self.path}/{INVENTORY}")
        if self.may_have_extensions and stamp:
            stamp += " " + self.draft_stamp(backend)
        return stamp

    def seal(self, backend: Backend) -> str:
        """What a check is tied to. It changes with the root inventory and with the draft.

        It also differs in a copy of the object, and stays if the root is moved. It is empty if
        there is no inventory.
        """
        if self.known_seal:
            return self.known_seal
        names = (INVENTORY, DRAFT_INVENTORY) if self.may_have_extensions else (INVENTORY,)
        if self.listed is None:
            stamps = [backend.lasting_stamp(f"{self.path}/{name}") for name in names]
        else:
            stamps = [self.listed[x].lasting_stamp if x in self.listed else "" for x in names]
        return stamps[0] and digest_of("sha256", "".join(stamps).encode())[:8]

    def draft_stamp(self, backend: Backend) -> str:
        """Empty if there is no draft."""
        if self.listed is not None:
            return entry.stamp if (entry := self.listed.get(DRAFT_INVENTORY)) else ""
        return backend.stamp(f"{self.path}/{DRAFT_INVENTORY}") if self.may_have_extensions else ""
