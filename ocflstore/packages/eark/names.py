"""Container names: a pairtree-cleaned identifier, then suffixes such as `_v1_b2_d1`."""

import re
from typing import NamedTuple

from ocflstore_layouts import pairtree_clean, pairtree_unclean

TAG_FILES = "bags"
"""Where the tag files of bagged parts are kept, each bag's in a folder of its own."""
_EXTENSION = re.compile(r"\.(?:tar(?:\.gz|\.bz2|\.xz)?|tgz|tbz2?|txz|zip)\Z", re.IGNORECASE)
_FURTHER_EXTENSION = re.compile(r"\.(?:tar\.zstd?|tzst|7z|eln)\Z", re.IGNORECASE)
_NUMBER = "([0-9]{1,9})"
_SUFFIXES = re.compile(rf"(.+?)(?:_v{_NUMBER})?(?:_b{_NUMBER})?(?:_d{_NUMBER})?", re.DOTALL)


class ContainerName(NamedTuple):
    stem: str
    version: int | None
    part: int | None
    differential: int | None

    @property
    def is_piece(self) -> bool:
        """Whether the container is not meant to hold the whole package."""
        return self.part is not None or self.differential is not None

    @property
    def has_suffix(self) -> bool:
        return self.is_piece or self.version is not None

    @property
    def order(self) -> tuple[int, int]:
        """All parts come before the differences that apply to them."""
        return (-1 if self.differential is None else self.differential, self.part or 0)

    @property
    def id(self) -> str:
        try:
            return pairtree_unclean(self.stem)
        except ValueError:
            return self.stem


def without_extension(name: str) -> str:
    """`ingest` makes ids with this, so a new extension here would change stored objects' ids."""
    return _EXTENSION.sub("", name)


def without_any_extension(name: str) -> str:
    further = _FURTHER_EXTENSION.sub("", name)
    return further if further != name else without_extension(name)


def parse_container_name(name: str) -> ContainerName | None:
    stem = without_extension(name)
    if stem == name or not (match := _SUFFIXES.fullmatch(stem)):
        return None
    version, part, differential = (int(text) if text else None for text in match.groups()[1:])
    return ContainerName(match[1], version, part, differential)


def name_for(identifier: str) -> str:
    """If the identifier ends like a suffix, its underscore is escaped so that it reads back."""
    return re.sub(r"_(?=[vbd][0-9]+\Z)", "^5f", pairtree_clean(identifier))


def id_from_container_name(name: str) -> str:
    """`urn:uuid:1` for `urn+uuid+1_v2_b1.tar`, and for the folder in it."""
    parsed = parse_container_name(name) or parse_container_name(name + ".tar")
    return parsed.id if parsed else name


def spellings_of(identifier: str) -> list[str]:
    """The ids that a related package may be stored under."""
    bare = identifier.removeprefix("urn:uuid:")
    return [name for name in dict.fromkeys((identifier, bare, f"urn:uuid:{bare}")) if name]
