"""Names that every common file system can hold, those of Windows and macOS included."""

import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import partial
from itertools import chain, islice
from unicodedata import normalize

from .paths import folders_of, join

_CHARACTERS = r'[\x00-\x1f<>:"\\|?*\udc80-\udcff]'
_DEVICE = r"(?:con|prn|aux|nul|conin\$|conout\$|(?:com|lpt)[0-9\xb9\xb2\xb3])"
# Each of these is one character that must be replaced.
_REFUSED = re.compile(rf"{_CHARACTERS}|[. ]\Z|\A(?={_DEVICE} *(?:\.|\Z)).", re.IGNORECASE)
_IN_JOINED = re.compile(rf"/{_DEVICE} *[./]")
_ALIAS = re.compile(r"[^.]{1,6}~[0-9]+(\.[^.]{1,3})?")
_SIGNS = bytes(range(32)) + b'<>:"\\|?*'
_SEARCHED_AT_ONCE = 25_000


def folded(path: str) -> str:
    """Equal for names that a disk which ignores letter case and Unicode form takes for one."""
    return path.lower() if path.isascii() else normalize("NFD", path).upper().casefold()


def windows_refuses(path: str) -> bool:
    return any(map(_REFUSED.search, path.split("/")))


def _escaped(name: str) -> str:
    return _REFUSED.sub(lambda match: f"%{ord(match[0]) & 0xFF:02X}", name)


def _is_plain(names: Iterable[str], windows: bool) -> bool:
    """Whether no path needs a new name. Searching many at once is quick, and most trees pass."""
    rest = iter(names)
    # Names from different portions are compared by their hashes, which take little memory. They
    # are dealt into arrays, so that each set is small. A chance match only costs time.
    hashes: defaultdict[int, array[int]] = defaultdict(partial(array, "q"))
    while some := list(map(folded, islice(rest, _SEARCHED_AT_ONCE))):
        if (windows and not _suit_windows(f"/{'/'.join(some)}/")) or len(set(some)) < len(some):
            return False
        if not hashes and len(some) < _SEARCHED_AT_ONCE:
            return True  # This was the only portion.
        for each in map(hash, some):
            hashes[each % 64].append(each)
    return all(len(set(alike)) == len(alike) for alike in hashes.values())


def _suit_windows(joined: str) -> bool:
    raw = joined.encode(errors="replace")  # which makes a `?` of what is not text
    if len(raw.translate(None, _SIGNS)) < len(raw) or "./" in joined or " /" in joined:
        return False
    return "~" not in joined and not _IN_JOINED.search(joined)


def portable_paths(
    paths: Collection[str], *, windows: bool = True, aliases: bool = False
) -> dict[str, str]:
    """New paths for the files and folders that need one. No two then differ only in case.

    `windows` adds that system's rules. With `aliases`, no folder keeps a name like `REPORT~1`,
    which Windows may have given to its neighbour as a short one.
    """
    folders = folders_of(paths)
    if _is_plain(chain(folders, paths), windows):
        return {}
    children = defaultdict(list)
    for path in sorted(folders.union(paths)):
        folder, _, name = path.rpartition("/")
        children[folder].append(name)
    new = {"": ""}
    for folder in sorted(children):
        wanted = {name: _escaped(name) if windows else name for name in children[folder]}
        for name in wanted:
            if aliases and join(folder, name) in folders and _ALIAS.fullmatch(name):
                wanted[name] = wanted[name].replace("~", "%7E")
        # A file whose name needs no change has the first claim to it.
        owners: dict[str, str] = {}
        for name in sorted(wanted, key=lambda name: wanted[name] != name):
            owners.setdefault(folded(wanted[name]), name)
        for name, chosen in wanted.items():
            stem, dot, ending = chosen.rpartition(".") if "." in chosen[1:] else (chosen, "", "")
            number = 1
            while owners.setdefault(folded(chosen), name) != name:
                number += 1
                chosen = f"{stem} ({number}){dot}{ending}"
            new[join(folder, name)] = join(new[folder], chosen)
    return {path: chosen for path, chosen in new.items() if chosen != path}
