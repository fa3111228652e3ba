"""Whether some files are what a takedown removed, or merely have something in common with it."""

import re
from collections.abc import Mapping

from .paths import base_name
from .removal import Removal

Files = Mapping[str, str]
"""Paths, by the `disguised` digests of their bytes. A path may have one in each algorithm."""

BAG_DECLARATION = "bagit.txt"
"""Unrelated bags have the very same declaration, so it shows nothing."""
_COMMONPLACE = re.compile(
    r"(licen[cs]e|copying|copyright|notice|readme|rights)([-_. ].*)?|.*\.(xsd|dtd)"
    r"|\.ds_store|thumbs\.db|desktop\.ini|mimetype|bag-?(it|info)\.txt|(tag)?manifest-.*\.txt",
    re.IGNORECASE,
)


def is_commonplace(path: str) -> bool:
    """Whether unrelated deliveries often have the very same file under this name."""
    return bool(_COMMONPLACE.fullmatch(base_name(path)))


def taken_down(
    line: Removal, files: Files, *, is_same_object: bool, sizes: Mapping[str, int] | None = None
) -> list[str]:
    """The paths by which these files would undo the takedown; none if they would not.

    An erasure has named each of its files. A purge has named an object, which may have had a
    licence or a logo like many others.
    """
    material = set(line.material)
    found = {files[digest] for digest in material.intersection(files)}
    if line.action == "erasure":
        return sorted(p for p in found if is_same_object or base_name(p) != BAG_DECLARATION)
    telling = {path for path in files.values() if not is_commonplace(path)}
    shared = found & telling
    if is_same_object:
        is_undone = bool(shared) or material <= files.keys()
    else:
        has_most_of_purged = 2 * len(material.intersection(files)) > len(material)
        if sizes:
            is_mostly_purged = 2 * len(shared) > len(telling)
            shared_bytes = sum(sizes.get(path, 0) for path in shared)
            is_weighty = 2 * shared_bytes > sum(sizes.get(path, 0) for path in telling)
        else:
            # Between copies no sizes are known, and half of an object is then enough.
            is_mostly_purged = bool(shared) and 2 * len(shared) >= len(telling)
            is_weighty = bool(shared)
        is_undone = is_mostly_purged or (has_most_of_purged and is_weighty)
    return sorted(shared or found) if is_undone else []
