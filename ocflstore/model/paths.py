"""Rules for identifiers and for `/`-separated relative paths."""

import os
import re
from bisect import bisect_left
from collections.abc import Collection, Iterable, Iterator, Sequence
from unicodedata import normalize

from . import limits
from .errors import RefusedError, UsageError
from .findings import Finding

_URI = re.compile(r'[A-Za-z][A-Za-z0-9+.-]*:[^\s\x00-\x1f\x7f"<>\\^`{|}]+')
_BAD_ESCAPE = re.compile("%(?![0-9A-Fa-f]{2})")


def join(*parts: str) -> str:
    return "/".join(filter(None, parts))


def parent(path: str) -> str:
    return path.rpartition("/")[0]


def base_name(path: str) -> str:
    return path.rpartition("/")[2]


def ancestors(path: str) -> Iterator[str]:
    """The folders above `path`, nearest first, without the top."""
    while path := parent(path):
        yield path


def folders_of(paths: Iterable[str]) -> set[str]:
    """Every folder that holds one of `paths`, at any depth."""
    folders: set[str] = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in folders:
            folders.add(path)
    return folders


def common_folder(paths: Collection[str]) -> str:
    """The deepest folder that holds all of `paths`."""
    return parent(os.path.commonprefix([min(paths), max(paths)]))  # noqa: RUF071 (cut at a slash)


def count_below(paths: Sequence[str], folder: str) -> int:
    """`paths` are sorted. `0` is the character that follows `/`."""
    return bisect_left(paths, f"{folder}0") - bisect_left(paths, f"{folder}/")


def children_of(paths: Sequence[str], folder: str, after: str | None) -> Iterator[str]:
    """Out of sorted paths, the files and folders in `folder` that follow the name `after`."""
    start = f"{folder}/" if folder else ""
    at = bisect_left(paths, start)
    if after:
        is_folder = count_below(paths, start + after)
        at = bisect_left(paths, start + after + ("0" if is_folder else "\0"))
    while at < len(paths) and paths[at].startswith(start):
        name, slash, _ = paths[at][len(start) :].partition("/")
        yield start + name
        at = bisect_left(paths, f"{start}{name}0") if slash else at + 1


def is_within(path: str, folder: str) -> bool:
    """Whether `path` is `folder` or lies below it."""
    return not folder or path == folder or path.startswith(folder + "/")


def is_utf8(text: str) -> bool:
    """False for text with lone surrogates, which is how Python holds undecodable names."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True


def is_safe(path: str) -> bool:
    """Whether `path` stays below its base: no empty, `.` or `..` part, and storable text."""
    framed = f"/{path}/"
    return not ("//" in framed or "/./" in framed or "/../" in framed or "\0" in path) and (
        path.isascii() or is_utf8(path)
    )


def is_too_long(path: bytes, longest_path: int, longest_name: int) -> bool:
    return len(path) > longest_path or (
        len(path) > longest_name and max(map(len, path.split(b"/"))) > longest_name
    )


def first_unsafe(paths: Collection[str]) -> str | None:
    # Joined, the paths are safe exactly if each one is, and one search is much faster.
    if not paths or is_safe("/".join(paths)):
        return None
    return next(path for path in paths if not is_safe(path))


def shown(name: str) -> str:
    """A name in quotes, with the bytes of an undecodable one written as `\\xNN`."""
    return re.sub(r"\\udc([89a-f][0-9a-f])", r"\\x\1", repr(name))


def check_logical_paths(paths: Collection[str]) -> None:
    """Refuse paths that OCFL cannot hold, alone or together."""
    if (unsafe := first_unsafe(paths)) is not None:
        if not is_utf8(unsafe):
            raise RefusedError(f"the name {shown(unsafe)} is not valid UTF-8; rename it")
        raise RefusedError(
            f"{shown(unsafe)} cannot be a path in an object: it must be relative, "
            "with no empty, '.' or '..' part"
        )
    longest = max(paths, key=len, default="")
    limits.PATH_BYTES.check(len(longest.encode()), f"the path {longest[:60]!r}")
    if clashes := folders_of(paths).intersection(paths):
        raise RefusedError(f"{min(clashes)!r} would be both a file and a folder")


def as_list(texts: Iterable[str]) -> list[str]:
    """A caller may give one text for several."""
    return [texts] if isinstance(texts, str) else list(texts)


def as_text(path: str | os.PathLike[str]) -> str:
    """A path in an object, which a caller may have built with pathlib."""
    text = os.fspath(path).replace(os.sep, "/") if isinstance(path, os.PathLike) else path
    if not isinstance(text, str):
        raise UsageError(f"a path must be text, unlike {path!r}")
    return text


def stored_spelling(path: str, paths: Collection[str]) -> str:
    """`path`; or if no file or folder has it, the only one that differs in its Unicode form."""
    if os.sep != "/" and os.sep in path and not any(is_within(name, path) for name in paths):
        path = path.replace(os.sep, "/").rstrip("/")
    if path.isascii() or path in paths:
        return path
    accented = [name for name in paths if not name.isascii()]
    names, wanted = folders_of(accented).union(accented), normalize("NFC", path)
    found = [name for name in names if normalize("NFC", name) == wanted]
    return found[0] if len(found) == 1 else path


def respelled(path: str) -> Finding:
    message = "this name is stored in another Unicode form than the one asked for"
    return Finding("unicode-form", "note", message, path)


def check_id(object_id: str) -> None:
    if not isinstance(object_id, str) or not object_id:
        raise UsageError(f"an identifier must be text and not empty, unlike {object_id!r}")
    if not is_utf8(object_id):
        raise RefusedError(f"the identifier {shown(object_id)} is not valid UTF-8")
    limits.ID_BYTES.check(len(object_id.encode()), f"the identifier {object_id[:60]!r}")


def is_uri(text: str) -> bool:
    """By RFC 3986, except that letters beyond ASCII pass, as in an IRI."""
    return bool(_URI.fullmatch(text)) and not ("%" in text and _BAD_ESCAPE.search(text))
