"""The names that senders give to their lists of checksums and to sidecars."""

import re

from ...model.paths import base_name, parent

_ALGORITHM = r"md5|sha-?(?:1|2|224|256|384|512)?|b2|blake2b?"
_ENDING = rf"(?:(?:{_ALGORITHM})(?:sums?)?|hash|checksums?)"
_SIDECAR = re.compile(
    rf"(.*?)(?:\.{_ENDING}(?:\.txt)?|[-_]{_ENDING}\.txt)", re.IGNORECASE | re.DOTALL
)
_OF_A_TOOL = re.compile(rf"(?:{_ALGORITHM})sums?(?:\..*)?", re.IGNORECASE)
_TELLING_WORD = re.compile(
    rf"(?<![a-z])(?:{_ALGORITHM})(?:sums?|deep)?s?(?![a-z])|hash(?:es|list|deep|sums?)?(?![a-z])"
    r"|check[-_ ]?sum|fixity|summen",
    re.IGNORECASE,
)
_VAGUE_WORD = re.compile("manifest|inventory|file[-_ ]?list|digests?", re.IGNORECASE)
_TEXT_FILE = re.compile(
    r"[^.]*|.*\.(?:txt|csv|tsv|lst|list|log|out|chk|asc|sums?|[\d-]+)", re.IGNORECASE | re.DOTALL
)
_METADATA_FOLDER = re.compile(
    r"[._]?(?:meta(?:[-_ ]?dat(?:a|en))?|meta-inf|checksums?|fixity|manifests?|hashes|md5"
    r"|documentation|submission[-_ ]?documentation)",
    re.IGNORECASE,
)


def subject_of(name: str) -> str | None:
    """`a.pdf` for `a.pdf.md5`. None unless the name ends as that of a sidecar does."""
    match = _SIDECAR.fullmatch(name)
    return match[1] if match else None


def suggests_checksums(name: str) -> bool:
    """Whether a file's name says that it has checksums."""
    return bool(_SIDECAR.fullmatch(name) or _TELLING_WORD.search(name))


def is_list_at_any_depth(name: str) -> bool:
    """Only a tool gives such a name, and its list is about the folder that it lies in."""
    return bool(_SIDECAR.fullmatch(name) or _OF_A_TOOL.fullmatch(name))


def may_be_list(name: str) -> bool:
    # macOS writes a file `._NAME` beside each file on a foreign disk.
    if name.startswith("._"):
        return False
    if _TEXT_FILE.fullmatch(name) and (_TELLING_WORD.search(name) or _VAGUE_WORD.search(name)):
        return True
    return bool(_SIDECAR.fullmatch(name))


def is_metadata_folder(folder: str) -> bool:
    return bool(_METADATA_FOLDER.fullmatch(base_name(folder)))


def is_worth_listing(path: str) -> bool:
    """Whether to look at an excluded path, since a list is checked even if it is not stored."""
    return may_be_list(base_name(path)) or is_metadata_folder(path)


def top_above(folder: str) -> str:
    """The folder that a list in `folder` is about, which for a metadata folder lies higher."""
    while folder and is_metadata_folder(folder):
        folder = parent(folder)
    return folder
