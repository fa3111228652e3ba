"""Two roots are two copies only if neither is the other, or lies in it."""

import os

from ..model.errors import RefusedError
from ..model.paths import is_within
from .root import Root


def refuse_nesting(root: Root, name: str, identity: str) -> None:
    own = root.identity
    is_place = root.backend.has_lasting_address or os.path.isabs(own)
    if is_place and (is_within(own, identity) or is_within(identity, own)):
        raise RefusedError(f"{root.name} and {name} are the same root, or one is inside the other")


def refuse_overlap(first: Root, second: Root) -> None:
    refuse_nesting(first, second.name, second.identity)
