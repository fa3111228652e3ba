"""The kinds of package, in the order in which they are recognised."""

from collections.abc import Collection

from ..model.errors import UsageError
from .bagit import BagIt
from .dataconservancy import DataConservancy
from .eark import EArk
from .iirds import IiRds
from .kind import Kind
from .mets import Mets
from .robundle import RoBundle
from .rocrate import RoCrate

KINDS: dict[str, Kind] = {
    kind.name: kind
    for kind in (IiRds(), RoBundle(), DataConservancy(), EArk(), RoCrate(), BagIt(), Mets())
}
AUTO, PLAIN = "auto", "plain"
MARKERS = {marker for kind in KINDS.values() for marker in kind.markers}


def choose_kind(name: str, *others: str) -> str:
    """The name of a kind, or one of `others`, for what a user typed."""
    chosen = str(name).lower().replace("-", "")
    if chosen not in (*others, *KINDS):
        choices = ", ".join((*others, *sorted(KINDS)))
        raise UsageError(f"{name!r} is not a kind of package; choose from {choices}")
    return chosen


def implied_folders(paths: Collection[str]) -> list[str]:
    return [folder for kind in KINDS.values() for folder in kind.implied_folders(paths)]
