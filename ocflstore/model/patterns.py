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
    """How a pattern fits a path, from the closest way to the loosest.

    A pattern selects only its closest fits: if there is a file `a[1].txt`, that pattern does not
    also match `a1.txt`.
    """

    ITSELF = 0
    """The pattern is the very path or name."""
    SPELLED_OUT = 1
    """It names the path in another way, such as with a slash before it."""
    WILDCARD = 2
    AFTER_SOURCE_PATH = 3
    """It fits only if its first folders are taken to be the source's own."""
    WILDCARD_AFTER_SOURCE_PATH = 4

    @property
    def needs_source_path(self) -> bool:
        return self >= _Fit.AFTER_SOURCE_PATH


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
        consumed = {0}  # These are the numbers of names that the pattern so far can have matched.
        for wanted, glob in zip(self.names, self._globs, strict=True):
            if wanted == _ANY_FOLDERS:
                consumed = set(range(min(consumed), len(names)))
                continue
            consumed = {
                at + 1
                for at in consumed
                if at < len(names) and (names[at] == wanted or (with_wildcards and glob(names[at])))
            }
            if not consumed:
                return False
        return len(names) in consumed


def _spellings(text: str) -> set[str]:
    """A backslash divides folders on Windows, and escapes the next character in git and rsync."""
    escaped = re.sub(r"\\([*?[])|\\(.)", lambda m: f"[{m[1]}]" if m[1] else m[2], text)
    return {text, text.replace("\\", "/"), escaped}


def _below(names: list[str], place: list[str]) -> list[str]:
    """What follows `place` in a pattern that begins with it."""
    start, rest = names[: len(place)], names[len(place) :]
    # With a wildcard at its start, a pattern such as `*/*` would be about the source's top.
    if not rest or start[:1] != place[:1] or _ANY_FOLDERS in start or not place:
        return []
    return rest if _Meaning(start).fits(place, with_wildcards=True) else []


class SourcePaths(NamedTuple):
    """The ways in which a pattern may begin with the source itself."""

    paths: Sequence[str] = ()
    name: str = ""


def _relative_meanings(text: str, anywhere: bool) -> Iterator[_Meaning]:
    for spelling in _spellings(composed(text)):
        names = [name for name in spelling.split("/") if name not in ("", ".")]
        if len(names) == 1 and anywhere and not spelling.startswith("/"):
            yield _Meaning([_ANY_FOLDERS, *names])
        elif names:
            yield _Meaning(names)


def _prefixed_meanings(text: str, places: SourcePaths) -> Iterator[_Meaning]:
    # `logs/*.log` is a rule for all deliveries, and says nothing special of one named `logs`.
    starts = [*places.paths] if "*" in text else [*places.paths, places.name]
    for meaning, start in product(_relative_meanings(text, False), starts):
        if rest := _below(meaning.names, names_in(start)):
            yield _Meaning(rest)


class _Pattern:
    def __init__(self, text: str, anywhere: bool, places: SourcePaths) -> None:
        self.text = text
        self._anywhere = anywhere
        self._bare = text.removeprefix("./").rstrip("/")
        self._relative = list(_relative_meanings(text, anywhere))
        self._prefixed = list(_prefixed_meanings(text, places))
        # In these globs a `*` also matches a slash, as it did in the first release.
        globs = {translate(self._bare), translate(composed(self._bare))}
        self._glob = re.compile("|".join(globs)).match
        last_names = {composed(base_name(self._bare)), *(each.names[-1] for each in self._relative)}
        self.prefilter = {*globs, *map(translate, last_names), *map(re.escape, last_names)}
        """Regular expressions, one of which matches every path or name that can fit."""

    def fit(self, path: str) -> _Fit | None:
        texts = [path, base_name(path)] if self._anywhere else [path]
        # `--path` must be able to choose between two files that differ only in their Unicode form.
        is_alike = self._anywhere and composed(self._bare) in map(composed, texts)
        if self._bare in texts or is_alike:
            return _Fit.ITSELF
        names = composed(path).split("/")
        if _any_fits(self._relative, names, with_wildcards=False):
            return _Fit.SPELLED_OUT
        is_globbed = any(self._glob(text) or self._glob(composed(text)) for text in texts)
        if is_globbed or _any_fits(self._relative, names, with_wildcards=True):
            return _Fit.WILDCARD
        if _any_fits(self._prefixed, names, with_wildcards=False):
            return _Fit.AFTER_SOURCE_PATH
        if _any_fits(self._prefixed, names, with_wildcards=True):
            return _Fit.WILDCARD_AFTER_SOURCE_PATH
        return None


def _any_fits(meanings: Iterable[_Meaning], names: list[str], *, with_wildcards: bool) -> bool:
    return any(meaning.fits(names, with_wildcards=with_wildcards) for meaning in meanings)


def is_about_source(text: str, places: SourcePaths) -> bool:
    """Whether the pattern matches the source itself, rather than anything in it."""
    meanings = list(_relative_meanings(text, True))
    own = map(names_in, filter(None, (*places.paths, places.name)))
    return any(_any_fits(meanings, names, with_wildcards=True) for names in own)


class Patterns:
    """A test for the paths that a pattern matches, and those in a folder that it matches.

    What a pattern means depends on the paths that there are, so use it through `applied_to`.
    """

    def __init__(
        self, texts: Iterable[str], *, anywhere: bool = True, places: SourcePaths | None = None
    ) -> None:
        """With `anywhere`, a name matches at any depth."""
        self.texts = list(dict.fromkeys(as_list(texts)))
        self.places = places or SourcePaths()
        self._patterns = [_Pattern(text, anywhere, self.places) for text in self.texts]
        globs = (glob for pattern in self._patterns for glob in pattern.prefilter)
        self._may_match = re.compile("|".join(globs)).match
        self._loosest_allowed = dict.fromkeys(self.texts, max(_Fit))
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
            if fit <= (allowed := self._loosest_allowed[pattern.text]):
                is_matched = True
            elif fit.needs_source_path and not allowed.needs_source_path:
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
                if len(fits) > 1 and min(fits) < self._loosest_allowed[text]
            }
            if not closer:
                return result
            self._loosest_allowed |= closer
            self._folders.clear()

    def matching(self, paths: Iterable[str]) -> set[str]:
        listed = list(paths)
        return self.applied_to(lambda: set(filter(self, listed)))

    @property
    def unmatched(self) -> list[str]:
        return [text for text in self.texts if text not in self._fits]
