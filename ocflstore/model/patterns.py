"""The patterns of `--exclude` and `--path`, read by the habits of git, rsync and Windows."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from fnmatch import translate
from itertools import product
from typing import NamedTuple, TypeVar
from unicodedata import normalize

from .paths import as_list, base_name, parent

_Listing = TypeVar("_Listing")
_ANY_FOLDERS = "**"


class _Fit(IntEnum):
    """How a pattern fits a path. It means only the paths that it fits in the closest way."""

    ITSELF = 0
    """The pattern is the very path or name."""
    SPELLED_OUT = 1
    """It names the path in another way, such as with a slash before it."""
    WILDCARD = 2
    FULL_PATH = 3
    """It fits only if its first folders are taken to be the source's own."""
    FULL_PATH_WITH_WILDCARD = 4


def composed(text: str) -> str:
    return text if text.isascii() else normalize("NFC", text)


def names_in(text: str) -> list[str]:
    """The names in a path as it was typed, with either slash."""
    return [name for name in re.split(r"[/\\]", composed(text)) if name not in ("", ".")]


class _Meaning:
    """One way to understand a pattern, as git would: name by name, from the source's top."""

    def __init__(self, names: Sequence[str]) -> None:
        # In git, `folder/**` is what the folder holds, and not a file of that name.
        self.names = [*names[:-1], "*" if names[-1] == _ANY_FOLDERS else names[-1]]
        self._globs = [re.compile(translate(name)).match for name in self.names]

    def fits(self, names: Sequence[str], *, with_wildcards: bool) -> bool:
        reached = {0}
        for wanted, glob in zip(self.names, self._globs, strict=True):
            if wanted == _ANY_FOLDERS:
                reached = set(range(min(reached), len(names)))
                continue
            reached = {
                at + 1
                for at in reached
                if at < len(names) and (names[at] == wanted or (with_wildcards and glob(names[at])))
            }
            if not reached:
                return False
        return len(names) in reached


def _spellings(text: str) -> set[str]:
    """A backslash divides folders on Windows, and guards the next sign in git and rsync."""
    guarded = re.sub(r"\\([*?[])|\\(.)", lambda m: f"[{m[1]}]" if m[1] else m[2], text)
    return {text, text.replace("\\", "/"), guarded}


def _below(names: list[str], place: list[str]) -> list[str]:
    """What follows `place` in a pattern that begins with it."""
    start, rest = names[: len(place)], names[len(place) :]
    # With a wildcard at its start, a pattern such as `*/*` would be about the source's top.
    if not rest or start[:1] != place[:1] or _ANY_FOLDERS in start or not place:
        return []
    return rest if _Meaning(start).fits(place, with_wildcards=True) else []


class Places(NamedTuple):
    """The ways in which a pattern may begin with the source itself."""

    paths: Sequence[str] = ()
    name: str = ""


def _own_meanings(text: str, anywhere: bool) -> Iterator[_Meaning]:
    for spelling in _spellings(composed(text)):
        names = [name for name in spelling.split("/") if name not in ("", ".")]
        if len(names) == 1 and anywhere and not spelling.startswith("/"):
            yield _Meaning([_ANY_FOLDERS, *names])
        elif names:
            yield _Meaning(names)


def _full_meanings(text: str, places: Places) -> Iterator[_Meaning]:
    # `logs/*.log` is a rule for all deliveries, and says nothing special of one named `logs`.
    starts = [*places.paths] if "*" in text else [*places.paths, places.name]
    for meaning, start in product(_own_meanings(text, False), starts):
        if rest := _below(meaning.names, names_in(start)):
            yield _Meaning(rest)


class _Pattern:
    def __init__(self, text: str, anywhere: bool, places: Places) -> None:
        self.text = text
        self._anywhere = anywhere
        self._bare = text.removeprefix("./").rstrip("/")
        self._own = list(_own_meanings(text, anywhere))
        self._full = list(_full_meanings(text, places))
        # In these globs a `*` also matches a slash, as it did in the first release.
        self.globs = {translate(self._bare), translate(composed(self._bare))}
        self._glob = re.compile("|".join(self.globs)).match
        last_names = {composed(base_name(self._bare)), *(each.names[-1] for each in self._own)}
        self.globs |= {form for name in last_names for form in (translate(name), re.escape(name))}

    def fit(self, path: str) -> _Fit | None:
        texts = [path, base_name(path)] if self._anywhere else [path]
        # Two files may differ only in their Unicode form. One who asks for either gets that one.
        same = composed if self._anywhere else str
        if same(self._bare) in map(same, texts):
            return _Fit.ITSELF
        names = composed(path).split("/")
        if _any_fits(self._own, names, with_wildcards=False):
            return _Fit.SPELLED_OUT
        is_globbed = any(self._glob(text) or self._glob(composed(text)) for text in texts)
        if is_globbed or _any_fits(self._own, names, with_wildcards=True):
            return _Fit.WILDCARD
        if _any_fits(self._full, names, with_wildcards=False):
            return _Fit.FULL_PATH
        if _any_fits(self._full, names, with_wildcards=True):
            return _Fit.FULL_PATH_WITH_WILDCARD
        return None


def _any_fits(meanings: Iterable[_Meaning], names: list[str], *, with_wildcards: bool) -> bool:
    return any(meaning.fits(names, with_wildcards=with_wildcards) for meaning in meanings)


def is_about_source(text: str, places: Places) -> bool:
    """Whether the pattern matches the source itself, rather than anything in it."""
    meanings = list(_own_meanings(text, True))
    own = map(names_in, filter(None, (*places.paths, places.name)))
    return any(_any_fits(meanings, names, with_wildcards=True) for names in own)


class Patterns:
    """A test for the paths that a pattern matches, and those in a folder that it matches.

    What a pattern means depends on the paths that there are, so use it through `applied_to`.
    """

    def __init__(
        self, texts: Iterable[str], *, anywhere: bool = True, places: Places | None = None
    ) -> None:
        """With `anywhere`, a name matches at any depth."""
        self.texts = list(dict.fromkeys(as_list(texts)))
        self.places = places or Places()
        self._patterns = [_Pattern(text, anywhere, self.places) for text in self.texts]
        globs = (glob for pattern in self._patterns for glob in pattern.globs)
        self._may_match = re.compile("|".join(globs)).match
        self._closest = dict.fromkeys(self.texts, max(_Fit))
        self._fits: dict[str, set[_Fit]] = defaultdict(set)
        self._folders: dict[str, bool] = {}
        self.spared: dict[str, str] = {}
        """By pattern, a path that its wildcards match, though it is taken to be a file's name."""
        self.ambiguous: dict[str, str] = {}
        """By pattern, a path that it would match if it began with the source's own folder."""

    def __bool__(self) -> bool:
        return bool(self.texts)

    def __call__(self, path: str) -> bool:
        if not (path and self.texts):
            return False
        return self._is_matched_folder(parent(path)) or self._matches(path)

    def _is_matched_folder(self, folder: str) -> bool:
        unknown = []
        while folder and folder not in self._folders:
            unknown.append(folder)
            folder = parent(folder)
        is_matched = self._folders.get(folder, False)
        for inner in reversed(unknown):
            is_matched = self._folders[inner] = is_matched or self._matches(inner)
        return is_matched

    def _matches(self, path: str) -> bool:
        forms = (path, base_name(path))
        if not any(
            map(self._may_match, forms if path.isascii() else (*forms, *map(composed, forms)))
        ):
            return False
        is_matched = False
        for pattern in self._patterns:
            if (fit := pattern.fit(path)) is None:
                continue
            self._fits[pattern.text].add(fit)
            if fit <= self._closest[pattern.text]:
                is_matched = True
            elif fit >= _Fit.FULL_PATH > self._closest[pattern.text]:
                self.ambiguous.setdefault(pattern.text, path)
            else:
                self.spared.setdefault(pattern.text, path)
        return is_matched

    def applied_to(self, listing: Callable[[], _Listing]) -> _Listing:
        """`listing` asks about each path. It runs again if a pattern proves to be a file's name."""
        while True:
            result = listing()
            closer = {
                text: min(fits)
                for text, fits in self._fits.items()
                if len(fits) > 1 and min(fits) < self._closest[text]
            }
            if not closer:
                return result
            self._closest |= closer
            self._folders.clear()

    def matching(self, paths: Iterable[str]) -> set[str]:
        listed = list(paths)
        return self.applied_to(lambda: set(filter(self, listed)))

    @property
    def unmatched(self) -> list[str]:
        return [text for text in self.texts if text not in self._fits]
