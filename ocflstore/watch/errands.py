"""Work that may be slow, or never end. It runs in a thread, and its result is kept for a while."""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache
from math import inf
from time import perf_counter as now
from typing import Generic, TypeVar

T = TypeVar("T")

_SLICE_SECONDS = 0.5
_LIFETIMES, _LEAST_LIFETIMES, _LONG_SECONDS = 100, 20, 600


class Errand(Generic[T]):
    def __init__(self, call: Callable[[], T], grounds: object) -> None:
        self.grounds = grounds
        self.began, self.ended = now(), inf
        self.failure: Exception | None = None
        self._is_done = threading.Event()
        threading.Thread(target=self._run, args=[call], daemon=True).start()

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._result = call()
        except Exception as error:
            self.failure = error
        self.ended = now()
        self._is_done.set()

    def wait(self, seconds: float = 0) -> bool:
        return self._is_done.wait(max(0, seconds))

    def result(self) -> T:
        if self.failure:
            raise self.failure
        return self._result

    @property
    def seconds(self) -> float:
        return self.ended - self.began

    @property
    def is_young(self) -> bool:
        """A result is kept in proportion to what it has cost."""
        if not self.wait():
            return True
        lifetime = min(
            _LIFETIMES * self.seconds, max(_LONG_SECONDS, _LEAST_LIFETIMES * self.seconds)
        )
        return not self.failure and now() - self.ended < lifetime

    def serves(self, since: float, grounds: object) -> bool:
        is_kept = grounds is not None and grounds == self.grounds and self.is_young
        return self.began >= since or is_kept


class Errands(Generic[T]):
    """One kind of errand, of which no two run at once.

    An errand serves a caller if it began `since` the moment of asking. It also does while it is
    young, if it had the same `grounds`: a value that changes with all that its result rests on.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: Errand[T] | None = None
        self._previous: Errand[T] | None = None

    @property
    def last_ended(self) -> Errand[T] | None:
        with self._lock:
            return self._latest if self._latest and self._latest.wait() else self._previous

    def begin(self, call: Callable[[], T], since: float, grounds: object = None) -> Errand[T]:
        """One that serves, or else the one that must end first."""
        with self._lock:
            latest = self._latest
            if latest is None or (latest.wait() and not latest.serves(since, grounds)):
                self._previous, self._latest = latest, (latest := Errand(call, grounds))
            return latest

    def awaited(
        self,
        call: Callable[[], T],
        grounds: object = None,
        *,
        since: float | None = None,
        patience: float = inf,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Errand[T] | None:
        """None if it takes too long. `meanwhile` is called now and then, and may raise.

        The `patience` counts from the errand's beginning, so only its first callers wait.
        """
        since = now() if since is None else since
        while True:
            errand = self.begin(call, since, grounds)
            deadline = errand.began + patience
            while not errand.wait(min(_SLICE_SECONDS, deadline - now())):
                if now() >= deadline:
                    return None
                meanwhile()
            if errand.serves(since, grounds):
                return errand


class ErrandsBy(Generic[T]):
    """Errands of one kind for each key. Those of the keys that were asked for last are kept."""

    def __init__(self, most: int) -> None:
        self._lock = threading.Lock()
        self._of: Callable[[Hashable], Errands[T]] = lru_cache(most)(lambda _: Errands())

    def __getitem__(self, key: Hashable) -> Errands[T]:
        with self._lock:
            return self._of(key)
