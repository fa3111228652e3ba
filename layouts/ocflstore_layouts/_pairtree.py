"""The pairtree layout with an encapsulating folder."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from ._base import Layout, LayoutError, Parameter, tuples

_SWAPS = {"/": "=", ":": "+", ".": ","}
_UNSWAP = str.maketrans({after: before for before, after in _SWAPS.items()})
_CLEANED = [
    _SWAPS.get(chr(byte), chr(byte))
    if 0x21 <= byte <= 0x7E and chr(byte) not in '"*+,<=>?\\^|'
    else f"^{byte:02x}"
    for byte in range(256)
]


def pairtree_clean(identifier: str) -> str:
    """Turn an identifier into portable ASCII, reversibly."""
    return "".join([_CLEANED[byte] for byte in identifier.encode()])


def pairtree_unclean(cleaned: str) -> str:
    """The identifier that `pairtree_clean` turned into `cleaned`."""
    try:
        return re.sub(
            rb"\^([0-9a-fA-F]{2})",
            lambda match: bytes([int(match[1], 16)]),
            cleaned.translate(_UNSWAP).encode(),
        ).decode()
    except UnicodeError:
        raise LayoutError(f"{cleaned!r} is not a pairtree-cleaned identifier") from None


class Pairtree(Layout):
    name = "NNNN-pairtree-storage-layout-encapsulated"
    description = "Pairtree layout"
    parameters: ClassVar = {
        "encapsulation": Parameter(
            str,
            None,
            "The last folder: a number N (at least 3) for the cleaned id's last N characters, "
            "or a constant that cleans to at least 3 characters; 'obj' if absent",
        )
    }

    @classmethod
    def from_stored(cls, config: Mapping[str, object]) -> Self:
        # Existing roots open with any constant, also one that `check` would refuse.
        layout = cls()
        value = config.get("encapsulation")
        if value not in (None, ""):
            layout.config["encapsulation"] = layout._convert("encapsulation", value)
        if not isinstance(layout.config["encapsulation"], str):
            layout.check()
        return layout

    def _convert(self, key: str, value: Any) -> Any:
        # A root may keep this setting in a URL, which holds only text, so digits mean a length.
        if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,9}", value):
            return int(value)
        return value if type(value) is int else super()._convert(key, value)

    def check(self) -> None:
        value = self.config["encapsulation"]
        if isinstance(value, int):
            self.require(3 <= value <= 255, f"encapsulation must be from 3 to 255, not {value}")
        elif value is not None:
            self.require(
                len(value) <= 3 <= len(pairtree_clean(value)),
                "a constant encapsulation must have at most 3 characters and clean to at "
                f"least 3, and {value!r} does not",
            )

    @property
    def may_nest(self) -> bool:
        value = self.config["encapsulation"]
        return isinstance(value, str) and len(pairtree_clean(value)) < 3

    def identifier(self, path: str) -> str | None:
        return pairtree_unclean("".join(path.split("/")[:-1]))

    def path_prefix(self, prefix: str) -> str:
        cleaned = pairtree_clean(prefix)
        return "/".join(tuples(cleaned, 2, (len(cleaned) + 1) // 2))

    def path(self, object_id: str) -> str:
        self.require(object_id, "the identifier is empty")
        cleaned = pairtree_clean(object_id)
        value = self.config["encapsulation"]
        if isinstance(value, str):
            last = pairtree_clean(value)
        elif value is None or len(cleaned) < 3:
            last = "obj"
        else:
            last = cleaned[-value:]
        return "/".join([*tuples(cleaned, 2, (len(cleaned) + 1) // 2), last])
