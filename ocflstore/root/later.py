"""Telling what a later OCFL has written from what is damaged.

The declaration decides. An inventory's type cannot, since one flipped bit makes 3.1 of 1.1.
"""

from ..backends.base import Backend
from ..model.inventory import OBJECT_DECLARATION, refuse_later


def refuse_later_object(backend: Backend, path: str) -> None:
    names = (entry.path for entry in backend.entries(path, OBJECT_DECLARATION))
    refuse_later(names, backend.describe(path))
