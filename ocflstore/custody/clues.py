"""Finding the names and digests of erased files in a text."""

import re
from collections.abc import Collection
from itertools import groupby
from os.path import commonprefix
from urllib.parse import quote

_MOST_NESTED_GROUPS = 50


class Clues:
    def __init__(self, names: Collection[str], digests: Collection[str]) -> None:
        spellings = {*names, *(quote(name, errors="replace") for name in names)}
        # A name that would change its length in lower case stays, and `IGNORECASE` finds it.
        folded = {text.lower() if len(text.lower()) == len(text) else text for text in spellings}
        # `(?!)` matches nothing. A full stop may follow a name, at the end of a sentence.
        choice = _any_of(sorted(folded), 0) if folded else "(?!)"
        self._names = re.compile(rf"(?<![\w.-]){choice}(?![\w-])", re.IGNORECASE)
        self._digests = set(digests)

    def are_in(self, text: str) -> bool:
        words = re.findall("[0-9a-f]{32,}", text.lower())
        return bool(self._names.search(text)) or not self._digests.isdisjoint(words)

    def redact(self, reason: str | None) -> str | None:
        """Replace the names and digests in a reason, since the removal record keeps it for good.

        A name of up to three letters stays, because it may be an ordinary word.
        """

        def struck(match: re.Match[str]) -> str:
            is_word = len(match[0]) < 4 and match[0].isalpha()
            return match[0] if is_word else "[erased]"

        text = self._names.sub(struck, reason or "")
        return re.sub("[0-9a-fA-F]{32,}", lambda m: "[erased]" if self.are_in(m[0]) else m[0], text)


def _any_of(texts: list[str], depth: int) -> str:
    """A regular expression that matches the longest of the `texts`, which must be sorted.

    It branches where they do, since a plain list would be tried whole at every word of a file.
    """
    start = commonprefix(texts)  # noqa: RUF071 (these are no paths)
    if len(texts) == 1:
        return re.escape(start)
    rests = [text[len(start) :] for text in texts]
    if depth < _MOST_NESTED_GROUPS:
        groups = [list(group) for _, group in groupby(rests, lambda rest: rest[:1])]
    else:
        groups = [[rest] for rest in rests]
    return f"{re.escape(start)}(?:{'|'.join(_any_of(each, depth + 1) for each in groups[::-1])})"
