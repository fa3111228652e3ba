"""All keys of a bucket in their order, with several pages on their way at once.

A page says only where the next begins, so later pages are asked for at places that are guessed.
Such a page is used only from a key that the page before has too. A wrong guess therefore costs a
request, and can never hide a key.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise, takewhile
from operator import eq
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ...backends.capabilities import Page, Paging
from ...backends.files import Entry
from ...model.errors import StorageError
from ...model.inventory import OBJECT_DECLARATION

_PAGES_BEFORE_GUESSING = 4
_STRIDE = 0.7
"""Guesses lie this share of a page apart, so pages overlap even if keys are spread unevenly."""
_LAST_CHARACTER = "\U0010ffff"
_can_seek: WeakKeyDictionary[Paging, bool] = WeakKeyDictionary()


def first_pages(paging: Paging) -> list[Page] | None:
    """None if the server has an order of its own. rclone's lists keys by their age."""
    first = paging.page("")
    if not first.token:
        return [Page(sorted(first.entries, key=lambda entry: entry.path), None)]
    if len(first.entries) < 2 or not first.allows_jumps:
        return [first]
    # A page may be in order by chance, but only sorted keys can start after one that is absent.
    second = paging.page(first.entries[-2].path + "!") if _is_in_order(first.entries) else first
    keys = [entry.path for entry in second.entries]
    return [first, second] if keys and first.entries[0].path not in keys else None


def past(folder: str) -> str:
    """What sorts after all the keys in a folder."""
    return f"{folder}/{_LAST_CHARACTER}"


def before(prefix: str) -> str:
    """What sorts just before these keys. SeaweedFS would skip a folder of the prefix's own name."""
    if not prefix or prefix[-1] <= "!":
        return ""
    last = "." if prefix[-1] == "0" else chr(ord(prefix[-1]) - 1)
    return prefix[:-1] + last + _LAST_CHARACTER


def pages_from(paging: Paging, start: str) -> list[Page] | None:
    """As `first_pages`, for the keys after `start`. None if the server cannot begin there."""
    if not _can_seek.get(paging):
        if (first := first_pages(paging)) is None or (first[0].token and len(first) < 2):
            return None
        if not first[0].token:
            return [Page([entry for entry in first[0].entries if entry.path > start], None)]
        _can_seek[paging] = True
    page = paging.page(start)
    parts = start.split("/")
    if any(entry.path < start and entry.path.split("/") < parts for entry in page.entries):
        return None
    return [page]


def _is_in_order(entries: list[Entry]) -> bool:
    """By bytes, folder by folder as SeaweedFS has it, or in UTF-16. Each keeps folders whole."""
    return all(
        a < b or a.split("/") < b.split("/") or a.encode("utf-16-be") < b.encode("utf-16-be")
        for a, b in pairwise(entry.path for entry in entries)
    )


class _Guess(NamedTuple):
    after: str
    """The key after which the page was asked for."""
    page: Future[Page]


class Pages:
    def __init__(self, paging: Paging, first: list[Page], jobs: int) -> None:
        self._paging = paging
        self._first = first[0]
        self._may_jump = self._first.allows_jumps
        self._jobs = jobs
        self._pool = ThreadPoolExecutor(jobs)
        self._guesses: deque[_Guess] = deque()
        for page in first[1:]:
            arrived: Future[Page] = Future()
            arrived.set_result(page)
            self._guesses.append(_Guess("", arrived))
        self._window = 1
        self._unwanted = ""
        self._last_jump = ""

    def leave(self, folder: str) -> None:
        """The rest of this folder's keys may be left out."""
        self._unwanted = f"{folder}/" if self._may_jump else ""

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def __iter__(self) -> Iterator[Entry]:
        page, first, count = self._first, 0, 1
        while True:
            if count >= _PAGES_BEFORE_GUESSING and self._jobs > 1 and page.token and self._may_jump:
                self._guess(page.entries)
            yield from page.entries[first:]
            if not page.token:
                return
            page, first = self._following(page)
            if not _is_in_order(page.entries):
                raise StorageError(f"{self._paging.location} lists its keys out of order")
            count += 1

    def _following(self, page: Page) -> tuple[Page, int]:
        """The next page, and the index of its first new key."""
        last = page.entries[-1].path if page.entries else ""
        # Only a folder that fills a page is worth a jump.
        ends = page.entries[:1] + page.entries[-1:]
        if ends and self._unwanted and all(end.path.startswith(self._unwanted) for end in ends):
            after, self._unwanted = self._unwanted + _LAST_CHARACTER, ""
            if after != self._last_jump:  # a server may take no notice of it
                self._last_jump = after
                return self._paging.page(after), 0
        while self._guesses and self._guesses[0].after < last:
            guessed = self._guesses.popleft().page.result()
            keys = [entry.path for entry in guessed.entries]
            if last in keys[:-1]:
                first = keys.index(last) + 1
                self._widen(1 if 4 * first < 3 * len(keys) else -1)
                return guessed, first
            self._widen(-1)
        return self._paging.page("", token=page.token), 0

    def _widen(self, change: int) -> None:
        self._window = max(1, min(self._jobs, self._window + change))

    def _guess(self, entries: list[Entry]) -> None:
        cuts = (entry.path.rpartition("/") for entry in entries)
        objects = [folder for folder, _, name in cuts if name.startswith(OBJECT_DECLARATION)]
        if len(objects) <= 2:
            return
        for earlier, after in _places_after(objects):
            if len(self._guesses) >= self._window:
                return
            if not self._guesses or self._guesses[-1].after < earlier:
                self._guesses.append(_Guess(after, self._pool.submit(self._paging.page, after)))


def _places_after(objects: list[str]) -> Iterator[tuple[str, str]]:
    """Where later pages may begin, each after a place that an earlier guess must lie before.

    It reads the paths as numbers, whose digits are the characters in which they differ.
    """
    first, last = objects[0], objects[-1]
    split = sum(1 for _ in takewhile(bool, map(eq, first, last)))
    spots = [at for at in range(split, len(last)) if last[at] != "/"][:5]
    digits = sorted({path[at] for path in objects for at in spots if at < len(path)} - {"/"})
    for at in reversed(range(split)):  # counting on may carry into the shared beginning
        if last[at] != "/":
            if last[at] not in digits or len(spots) > 8:
                break
            spots.insert(0, at)

    def number(path: str) -> int:
        value = 0
        for at in spots:
            value = value * len(digits) + bisect_left(digits, path[at : at + 1])
        return value

    def spelled(value: int) -> str:
        characters = list(last[: spots[-1] + 1])
        for at in reversed(spots):
            value, digit = divmod(value, len(digits))
            characters[at] = digits[digit]
        return "".join(characters)

    if spots and (span := number(last) - number(first)) > 0:
        step = max(1, int(span * _STRIDE))
        for value in range(number(last) - (span - step), len(digits) ** len(spots), step)[:64]:
            yield spelled(max(0, value - step * 3 // 4)), spelled(value)
