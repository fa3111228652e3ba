"""Which of a list's columns means what."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from unicodedata import normalize

from ...model.errors import UsageError
from ...model.findings import Finding
from ...model.versions import time_of

FIELDS = ("source", "id", "message", "user", "address", "created")
_ALIASES = {"identifier": "id", "object id": "id", "email": "address", "e mail": "address"}


def _plain(label: str) -> str:
    return re.sub(r"[\s_-]+", " ", normalize("NFC", label).strip().casefold())


class Columns:
    def __init__(self, chosen: Mapping[str, str]) -> None:
        """`chosen` has the list's own heading for some fields; an empty one means "none"."""
        self.chosen = {_plain(field): label for field, label in chosen.items()}
        if unknown := self.chosen.keys() - set(FIELDS):
            raise UsageError(
                f"{min(unknown)!r} is no field of a list; choose from {', '.join(FIELDS)}"
            )
        usual = {**{field: field for field in FIELDS}, **_ALIASES}
        kept = {label: (field,) for label, field in usual.items() if field not in self.chosen}
        mapped: dict[str, tuple[str, ...]] = {}
        for field, label in self.chosen.items():
            mapped[_plain(label)] = (*mapped.get(_plain(label), ()), field)
        mapped.pop("", None)
        self._meanings = {**kept, **mapped}

    def fields(self, labels: Iterable[str]) -> list[str]:
        return [field for label in labels for field in self._meanings.get(_plain(label), ())]

    def cells(self, row: Iterable[tuple[str, object]]) -> dict[str, object]:
        return {field: value for label, value in row for field in self.fields([label])}

    def absent(self, labels: Iterable[str]) -> list[str]:
        """The headings that were chosen, and are not among these."""
        present = set(self.fields(labels))
        return [label for field, label in self.chosen.items() if label and field not in present]

    def ignored(self, labels: Iterable[str]) -> list[Finding]:
        names = [label.strip() for label in labels if label.strip() and not self.fields([label])]
        if not names:
            return []
        message = (
            f"ignored the list's columns {', '.join(map(repr, names))}; "
            f"an option such as --column 'id={names[0]}' gives one a meaning"
        )
        return [Finding("list-columns", "note", message)]


def time_of_creation(text: str) -> str:
    with suppress(ValueError):
        return time_of(text)
    raise ValueError(
        f"its time of creation, {text!r}, is unclear; write it as 2030-01-31 or 2030-01-31T09:30Z, "
        "or ignore that column with --column created="
    )
